# PPG2ABP (Ibtehaz et al.) at its published size.
name: cascade_paper
_target_: ppg2abp.models.cascade.Cascade
widths: [64, 128, 256, 512, 1024]
refiner_widths: [32, 64, 128, 256, 512]
alpha: 2.5
kernel: 3
heads: []
fs_hz: ${preprocess.fs_hz}
