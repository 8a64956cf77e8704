# @package _global_
# How the default was chosen: each bedside set is left out in turn, with three seeds, under the
# recipe of experiment=shipped. The four choices of heads decode few windows, to save time.
defaults:
  - override /data: open
  - override /loss: beats

models:
  - {model: cascade_heads, name: default}
  - {model: cascade, name: shared_encoder, shape_encoder: false, decoded_share: 0.125, loss: default}
  - {model: cascade, name: no_head, decoded_share: 0.125, heads: []}
  - {model: cascade, name: sine_head, decoded_share: 0.125, heads: [sine]}
  - {model: cascade, name: sech_head, decoded_share: 0.125, heads: [sech]}
  - {model: cascade, name: both_heads, decoded_share: 0.125, heads: [sine, sech]}
validation: leave_dataset_out
seeds: 3
calibration: [none, first]
max_scored_windows: 100
training:
  steps_per_epoch: 700
  patience: null
  val_windows: 128
augment: {device: 0.15, frame_rate: 0.15, wander: 0.03, noise: 0.01}
trainer:
  max_epochs: 1
