# Absolute errors, weighted by training.level_weight and training.change_weight.
_target_: ppg2abp.training.losses.PressureLoss
