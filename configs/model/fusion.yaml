# A ResNet with further inputs.
name: fusion
_target_: ppg2abp.models.fusion.Fusion
extra_inputs: [] # of ecg, acc, red, green, blue, ir, age, male, height_cm, weight_kg and past_ppg
past_windows: 4 # in past_ppg
widths: [24, 32, 64]
kernel: 7
stride: 4
derivatives: 3
dropout: 0.2
calibrated: true # adds the cascade's output for change within a person
