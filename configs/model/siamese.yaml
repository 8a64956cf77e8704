# One encoder on this window and on that of the latest cuff reading.
name: siamese
_target_: ppg2abp.models.rivals.siamese.Siamese
widths: [16, 24, 48]
kernel: 7
stride: 4
derivatives: 3
dropout: 0.2
