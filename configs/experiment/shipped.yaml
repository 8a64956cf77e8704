# @package _global_
# The recipe of the shipped checkpoints: five folds of the three open data sets.
defaults:
  - override /data: open
  - override /model: cascade

training:
  folds: 5
  steps_per_epoch: 175
  val_windows: 1000
augment: {device: 0.15, frame_rate: 0.15, wander: 0.03, noise: 0.01}
trainer:
  max_epochs: 4
cross_validate: [none, first, every_30min]
