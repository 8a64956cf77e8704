defaults:
  - run
  - _self_
  - quality: null

input: null # a recording, a folder of them, or a study's table; `input=` may be left off
fs: null # the rate in Hz, for files with no rate or timestamps
column: null # the PPG's name, or its position from 0
polarity: auto # up or down: the way the file's values go in systole
time_column: null # a table's clock, or `none` to switch it off
time_unit: null # that clock's unit, such as ms, 2.5ms or 32768Hz
timezone: null # the wearer's, as Europe/Berlin or +02:00, for files whose clock is UTC
start: null # the time of the first sample, as 2025-03-14 06:10
encoding: null # of tables that are not Unicode, if it is guessed wrongly: cp1252, cp1251, gbk...
checkpoint: null # a path or a shipped name; null: default, or the one that made the calibration
cuff: null # 120/80, a file of readings, a calibration.json, or `beside` for each NAME_cuff.csv
# An earlier calibration.json, to use together with new readings in cuff=. For a study, the readings
# that calibrate: all (null), none, first, first_of_subject, every_2h... The others are scored.
calibration: null
reading_span_s: 120 # a scored cuff reading is compared with the mean estimate in this span around it
subject: null # whose readings to take from a cuff file of several people, or whom to run of a study
cuff_method: auto # or model: the checkpoint's own choice. Or tracker, offset, scaling
population: auto # awake (at rest), ambulatory (up and about) or bedside; auto: by the file
age: null # in years
sex: null # F or M
height_cm: null
weight_kg: null
phases: null # a table of phase, start_s and end_s, or names for the stretches between tags: rest,,stress
exclude: null # stretches to leave out, in seconds, as [[100,300],[900,960]]
corrections: null # a table of action (exclude, remove_beat or add_beat), start_s, end_s and reason
workers: null # processes for a folder or a study; null: one a core. A GPU takes only one
device: cpu # where the network runs: cpu, cuda, cuda:1, mps
abp: true # write the waveform to abp.csv, about 100 MB a day at 64 Hz
embeddings: false # write each window's embedding to embeddings.csv
beats: false # write each beat's interval, landmarks, pressures and fits to beats.csv
zoom: false # write signal.html, on which up to 30 hours can be zoomed to a beat; needs the zoom extra
