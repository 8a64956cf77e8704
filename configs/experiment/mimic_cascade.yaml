# @package _global_
# The small cascade on one tree of WFDB records. It is brief on purpose: with a few hundred
# patients, further steps only memorise them. Raise steps_per_epoch for more patients.
defaults:
  - override /data: mimic3
  - override /model: cascade

training:
  steps_per_epoch: 100
trainer:
  max_epochs: 8
