# The default's terms, with a wave that is judged by its beats' shapes and peaks.
_target_: ppg2abp.training.losses.PressureLoss
max_shift_samples: 6 # 48 ms
peak_weight: 1.0
squared_refiner: false
