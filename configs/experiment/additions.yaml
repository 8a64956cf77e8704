# @package _global_
# What demographics, the half minute before a window, and pretraining each add to one ResNet.
# Pretraining is done anew in each fold, on that fold's training subjects.
defaults:
  - override /data: vitaldb

models:
  - {model: resnet, calibrated: true}
  - {model: fusion, name: with_person, extra_inputs: [age, male, height_cm, weight_kg]}
  - {model: fusion, name: with_past, extra_inputs: [past_ppg], past_windows: 3}
  - {model: fusion, name: pretrained, training: {pretrain_epochs: 1}}
folds: 3
calibration: [none, first, every_30min]
training:
  steps_per_epoch: 400
  patience: null
  val_windows: 500
trainer:
  max_epochs: 1
