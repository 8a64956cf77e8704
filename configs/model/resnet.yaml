# A 1D ResNet with the small cascade's inputs and widths.
name: resnet
_target_: ppg2abp.models.resnet.ResNet
widths: [24, 32, 64]
kernel: 7
stride: 4
derivatives: 3
dropout: 0.2
calibrated: false # true adds the cascade's output for change within a person
