# @package _global_
# The recipe of the shipped checkpoints: five folds of the three open bedside sets. Two open sets of
# awake people give those people's level, and do not train the network.
defaults:
  - override /data: open
  - override /model: cascade_heads
  - override /loss: beats

data:
  sets:
    ppg-bp: {name: smartphone, root: "${data.root}/ppg-bp", optional: true}
    phone-cuff: {name: smartphone, root: "${data.root}/phone-cuff", optional: true}
training:
  folds: 5
  steps_per_epoch: 175
  val_windows: 1000
  source_weights: {ppg-bp: 0, phone-cuff: 0}
augment: {device: 0.15, frame_rate: 0.15, wander: 0.03, noise: 0.01}
trainer:
  max_epochs: 4
cross_validate: [none, first, every_30min]
