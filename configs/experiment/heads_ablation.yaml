# @package _global_
# The cascade with each choice of pulse heads, over three folds of subjects: twelve trainings.
defaults:
  - override /data: mimic3

models:
  - {model: cascade, name: no_head, heads: []}
  - {model: cascade, name: sine_head, heads: [sine]}
  - {model: cascade, name: sech_head, heads: [sech]}
  - {model: cascade, name: both_heads, heads: [sine, sech]}
validation: leave_subject_out
folds: 3
calibration: [none, first]
training:
  steps_per_epoch: 100
trainer:
  max_epochs: 5
