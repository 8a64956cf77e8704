# A plain U-Net. Its SBP and DBP are measured on its waveform.
name: unet
_target_: ppg2abp.models.rivals.unet.PlainUNet
widths: [16, 24, 32, 48]
kernel: 7
convolutions: 1 # at each level
stride: 4
derivatives: 3
