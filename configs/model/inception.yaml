# InceptionTime. Its authors' has 2 blocks, width 32 and kernels [40, 20, 10].
name: inception
_target_: ppg2abp.models.rivals.inception.InceptionTime
blocks: 1
width: 8
kernels: [23, 11, 5]
stride: 4
derivatives: 3
dropout: 0.2
calibrated: true # adds the cascade's output for change within a person
