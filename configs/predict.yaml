defaults:
  - run
  - _self_
  - quality: null

input: null # a recording or a folder of them; `input=` may be left off
fs: null # the rate in Hz, for files with no rate or timestamps
column: null # the PPG's name, or its position from 0
polarity: auto # up or down: the way the file's values go in systole
timezone: null # the wearer's, as Europe/Berlin or +02:00, for files whose clock is UTC
checkpoint: default # a path or a shipped name
cuff: null # 120/80, a file of time,sbp,dbp, or `beside` for each recording's NAME_cuff.csv
cuff_method: auto # model, offset or scaling; auto: model where the checkpoint has one
abp: true # write the waveform to abp.csv, about 100 MB a day at 64 Hz
beats: false # write each beat's pulse features to beats.csv
