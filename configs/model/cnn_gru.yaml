# Convolutions, each of which halves the rate, then a bidirectional GRU.
name: cnn_gru
_target_: ppg2abp.models.rivals.cnn_gru.CnnGru
widths: [24, 32, 64]
kernel: 7
hidden: 48
stride: 4
derivatives: 3
dropout: 0.2
calibrated: true # adds the cascade's output for change within a person
