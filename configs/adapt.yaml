defaults:
  - run
  - store
  - scoring
  - fitting
  - data: simulated
  - quality: null
  - trainer: cpu
  - _self_

checkpoint: default # the one to fine-tune: a path or a shipped name
folds: 4 # of people. split.by=session adapts on each person's earlier sessions instead
calibration: auto # as in evaluate; auto: first_of_subject, or none with one reading a person
keep: true # also adapt on the whole study, and save that as model.ckpt
# These replace the defaults below: a study is small, and the weights start near their goal.
split:
  val_fraction: 0.0 # above 0, these people choose the epoch; 10 or more also refit the calibration
training:
  lr: 0.0005
  batch_size: 32
  steps_per_epoch: 20
trainer:
  max_epochs: 3
