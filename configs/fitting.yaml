defaults:
  - loss: default
  - optimizer: adamw
  - scheduler: cosine
  - augment: default
  - callbacks: none
  - _self_

seed: 0
training:
  stages: joint # two: the U-Net, then the refiner on its frozen output
  batch_size: 128
  group: 4 # windows drawn together from one record
  steps_per_epoch: null # null: as many windows as the train split has, and 10 steps or more
  lr: 0.004
  weight_decay: 0.05
  schedule: cosine # or constant
  patience: 5 # epochs without a better val error; null keeps the last epoch
  crop_samples: 512 # train on this much of each window; null: all of it
  subject_balance: 0.5 # 0 draws windows evenly, 1 subjects
  source_weights: {} # by the labels in data.sets
  level_weight: 0.5
  change_weight: 2.0
  head_weight: 1.0
  folds: 0 # 2 or more: an ensemble of one network a fold of the train and val subjects
  val_windows: 4000 # the most that each epoch is validated on
  encoder: null # the submodule that the next two mean; null: all that the embedding comes from
  encoder_from: null # start it from this run, checkpoint or file of weights
  freeze_encoder: false
  pretrain_epochs: 0 # self-supervised epochs first, on the training subjects' PPG alone
