# Each corruption spoils the raw PPG at each of its levels, and is scored with the gate on and off.
# Level 0 is the clean signal. null turns one off. See docs/own_model.md for your own.
max_hours: 6 # of signal; past that, the start of each of fewer people is used. null: all of it
seed: 0
noise: # Gaussian, up to 10 Hz
  _target_: ppg2abp.data.corruptions.noise
  unit: SD, in pulse heights
  levels: [0.05, 0.1, 0.2, 0.6]
wander: # of the baseline, up to 0.6 Hz
  _target_: ppg2abp.data.corruptions.wander
  unit: SD, in pulse heights
  levels: [0.25, 1, 2, 8]
arm_swing: # at a walk; no accelerometer shows it, so the gate may take a far larger one for a pulse
  _target_: ppg2abp.data.corruptions.arm_swing
  unit: pulse heights
  levels: [0.25, 0.5, 1, 2]
frame_rate: # a camera at 30, 15, 8 and 2 frames a second
  _target_: ppg2abp.data.corruptions.frame_rate
  unit: ms a frame
  levels: [33, 67, 125, 500]
jitter: # of the frames of a camera that takes 30 a second
  _target_: ppg2abp.data.corruptions.jitter
  unit: SD, ms
  levels: [10, 30, 100, 300]
wristband: # a high-pass at 0.25 Hz times the level, and low-passes at 8 and 12 Hz over it
  _target_: ppg2abp.data.corruptions.wristband
  unit: narrowing of the band
  levels: [1, 2, 4, 8, 32]
gain_step: # halfway through each record, and for good; no level is rejected
  _target_: ppg2abp.data.corruptions.gain_step
  unit: halvings
  levels: [1, 2, 4]
clipping:
  _target_: ppg2abp.data.corruptions.clipping
  unit: share of samples
  levels: [0.02, 0.1, 0.3, 0.8]
dropouts: # for a second each, the last value is held
  _target_: ppg2abp.data.corruptions.dropouts
  unit: share of time
  levels: [0.02, 0.1, 0.3, 0.9]
artefacts: # the windows that the default gate rejects in a recording of yours
  _target_: ppg2abp.data.corruptions.Artefacts
  recording: null # its file; null leaves this corruption out
  unit: pulse heights
  levels: [0.5, 1, 2, 8]
