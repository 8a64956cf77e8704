defaults:
  - run
  - store
  - scoring
  - fitting
  - _self_
  - data: simulated
  - preprocess: default
  - quality: default
  - model: cascade
  - trainer: cpu
  - logger: csv
  - search: null
  - experiment: null

init_from: null # a checkpoint to fine-tune; it brings its model, preprocess and quality
resume_from: null # a finished run to train for longer: with its --config, raise trainer.max_epochs
calibration: null # for the final table: first, every_30min, ...
cross_validate: null # with training.folds: the calibrations to cross-validate, as [none,first]
score_test: true # false leaves the test split unread, for choosing settings
