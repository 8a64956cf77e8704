# A 1D ResNet with the small cascade's inputs and widths.
name: resnet
_target_: ppg2abp.models.resnet.ResNet
widths: [16, 32, 32, 48]
kernel: 5
stride: 4
derivatives: 2
dropout: 0.2
