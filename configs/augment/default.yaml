# docs/training.md explains each.
_target_: ppg2abp.data.augment.Augment
device: 0.0
frame_rate: 0.0
wander: 0.0
noise: 0.0
stretch: 0.1
shape: 0.0
