# @package _global_
# Half a minute on the simulator.
defaults:
  - override /data: simulated

training:
  batch_size: 64
  steps_per_epoch: 50
trainer:
  max_epochs: 4
