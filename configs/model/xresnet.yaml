# XResNet1d. XResNet1d50 has blocks [3, 4, 6, 3], width 64 and expansion 4.
# The authors' has strided convolutions in its stem and stages; this one averages instead.
name: xresnet
_target_: ppg2abp.models.rivals.xresnet.XResNet1d
blocks: [1, 1, 1, 1]
width: 32
expansion: 2
kernel: 5
stride: 4
derivatives: 3
dropout: 0.2
calibrated: true # adds the cascade's output for change within a person
