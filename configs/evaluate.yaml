defaults:
  - run
  - store
  - scoring
  - _self_
  - data: simulated
  - preprocess: null
  - quality: null
  - corruptions: null

checkpoint: default # a path or a shipped name
predictions: null # score this table of record, start_s, sbp and dbp in place of a checkpoint
waveforms: null # a .npy file with a wave in mmHg for each row of the predictions
waves: false # write the estimated and the arterial wave of each row of windows.csv as .npy files
calibrate: false # true: calibrate the predictions by cuff_method; false: they have used the readings
calibration: null # first, first_of_subject, or a period such as every_30min
part: auto # auto: the declared test split, else all. Or train, val, test, all
beside: null # further checkpoints, as a list; null: the shipped Ridge when calibrated
device: cpu # where the network runs: cpu, cuda, cuda:1, mps
device_fs_hz: null # first reduce the PPG to this rate, as a camera would
