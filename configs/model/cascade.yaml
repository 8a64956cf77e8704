# The cascade at a size for a CPU. It works at 31.25 Hz, which holds the whole filtered band.
name: cascade
_target_: ppg2abp.models.cascade.Cascade
widths: [24, 32, 64]
refiner_widths: [8, 16]
alpha: 2.5
kernel: 7
convolutions: 1 # at each level
stride: 4
derivatives: 3
separate_level: true
calibrated: true # uses cuff readings when there are any
heads: [] # sine, sech or both
level_width: 64
dropout: 0.2
decoded_share: 0.125
detach_decoder: true # the encoder learns from the pressures alone
fs_hz: ${preprocess.fs_hz}
