# @package _global_
# Every kind of model that needs only a PPG, on the same folds of VitalDB's train and val subjects.
# Each network has the same steps; those with a wave cost more. The tracker calibrates every model but
# siamese and ridge_calibrated, which take the readings themselves. experiment=ecg has `pat`.
defaults:
  - override /data: vitaldb

models:
  - cascade
  - {model: resnet, calibrated: true}
  - unet
  - xresnet
  - inception
  - cnn_gru
  - transformer
  - siamese
  - trees
  - ridge
  - ridge_calibrated
folds: 3
calibration: [none, first, every_30min]
training:
  steps_per_epoch: 400
  patience: null
  val_windows: 500
trainer:
  max_epochs: 1
