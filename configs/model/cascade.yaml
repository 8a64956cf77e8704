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
heads_read: encoder # or decoder, which must then run on every window
level_width: 64
dropout: 0.2
shape_encoder: true # the wave has an encoder of its own, trained through random sensors
decoded_share: 0.25 # of each training batch
detach_decoder: true # without shape_encoder: the one encoder learns from the pressures alone
fs_hz: ${preprocess.fs_hz}
