defaults:
  - run
  - store
  - scoring
  - fitting
  - _self_
  - data: simulated
  - preprocess: default
  - quality: default
  - trainer: cpu
  - corruptions: null
  - experiment: null

# Fitted in each fold: names of model configs, or {model: cascade, name: LABEL, heads: [sine]}.
# One may have its own recipe too: {model: resnet, training: {lr: 0.001}, preprocess: {high_hz: 9}}.
models: [ridge]
checkpoints: [] # scored as they are: paths or shipped names
# One or a list. Across subjects: leave_subject_out. Within each: time_series, blocked,
# left_one_out; as in the sech paper: left_one_out_pooled, left_one_out_optimistic, training.
# Across the sets of data=combined or data=open: cross_dataset, leave_dataset_out.
validation: leave_subject_out
folds: null # null: one a subject, 5 in time, or 3 within each of several data sets
calibration: null # first, or a period such as every_30min; a list scores the same fits under each
part: train_val # the subjects compared: all but the test split. Or test, all
max_scored_windows: null # across data sets: score about this many a subject, in evenly spaced runs
seeds: 1 # train each network so many times, with seed, seed + 1, ...
learning_curve: null # such as [5,10,20]: also fit on only so many subjects of each fold
keep_folds: false # true keeps the checkpoint of each network in each fold
figures: null # svg or pdf: also write the figures as files
paper: null # published figures to show beside ours; see experiment=sech_paper
benchmark: null # the version of the protocol, which experiment=benchmark sets
runs: null # a folder of finished runs to rank instead
