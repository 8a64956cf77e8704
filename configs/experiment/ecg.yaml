# @package _global_
# What an ECG adds, on WFDB records with one: the same ResNet with and without it, and the pulse
# arrival time. Windows without an ECG are scored too.
defaults:
  - override /data: mimic3

models:
  - {model: resnet, calibrated: true}
  - {model: fusion, name: with_ecg, extra_inputs: [ecg]}
  - pat
folds: 3
calibration: [none, first]
training:
  steps_per_epoch: 300
  patience: null
  val_windows: 500
trainer:
  max_epochs: 1
