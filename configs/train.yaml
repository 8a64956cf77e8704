defaults:
  - run
  - store
  - fitting
  - _self_
  - data: simulated
  - preprocess: default
  - quality: default
  - model: cascade
  - trainer: cpu
  - experiment: null

init_from: null # a checkpoint to fine-tune; it brings its model, preprocess and quality
calibration: null # for the final table: first, every_30min, ...
cross_validate: null # with training.folds: the calibrations to cross-validate, as [none,first]
