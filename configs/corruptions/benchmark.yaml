# Those of experiment=benchmark, for each data set. `default` says what each does.
max_hours: 1
seed: 0
noise: {_target_: ppg2abp.data.corruptions.noise, unit: "SD, in pulse heights", levels: [0.1]}
arm_swing: {_target_: ppg2abp.data.corruptions.arm_swing, unit: pulse heights, levels: [0.5]}
frame_rate: {_target_: ppg2abp.data.corruptions.frame_rate, unit: ms a frame, levels: [67]}
wristband: {_target_: ppg2abp.data.corruptions.wristband, unit: narrowing of the band, levels: [2]}
gain_step: {_target_: ppg2abp.data.corruptions.gain_step, unit: halvings, levels: [2]}
