# @package _global_
# The recipe of Ibtehaz et al., PPG2ABP, but with folds of whole subjects. It needs a GPU in practice.
defaults:
  - override /data: mimic3
  - override /model: cascade_paper

training:
  stages: two
  folds: 10
  batch_size: 256
  group: 1
  subject_balance: 0.0
  lr: 0.001
  weight_decay: 0.0 # which makes AdamW plain Adam
  schedule: constant
  patience: null
  crop_samples: null
augment: {device: 0.0, frame_rate: 0.0, wander: 0.0, noise: 0.0, stretch: 0.0, shape: 0.0}
trainer:
  max_epochs: 100
