# A linear layer on an encoder. Use it with training.encoder_from and training.freeze_encoder.
name: probe
_target_: ppg2abp.models.probe.Probe
encoder:
  _target_: ppg2abp.models.resnet.ResNet
  widths: [24, 32, 64]
  kernel: 7
  stride: 4
  derivatives: 3
  dropout: 0.0
standardise: false # true gives the encoder windows of mean 0 and spread 1, not 0..1
calibrated: true # adds the cascade's output for change within a person
window_samples: ${preprocess.window_samples}
