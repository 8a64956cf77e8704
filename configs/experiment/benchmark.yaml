# @package _global_
# A fixed protocol, so that two laboratories' figures can be compared; see docs/compare.md. It runs
# on those of its data sets that are folders of data.root. Raise `benchmark` with any change to it.
defaults:
  - override /data: combined
  - override /corruptions: benchmark

benchmark: 1
data:
  root: ???
  sets:
    mimic-uci: {name: mimic3, root: "${data.root}/mimic-uci", optional: true}
    vitaldb: {name: vitaldb, root: "${data.root}/vitaldb", optional: true}
    icu-alarms: {name: mimic3, root: "${data.root}/icu-alarms", optional: true}
    wrist-month: {name: manifest, root: "${data.root}/wrist-month", optional: true}
    finger-cuff: {name: manifest, root: "${data.root}/finger-cuff", optional: true}
    finger-rest: {name: manifest, root: "${data.root}/finger-rest", optional: true}
    finger-finapres: {name: manifest, root: "${data.root}/finger-finapres", optional: true}
    phone-cuff: {name: smartphone, root: "${data.root}/phone-cuff", optional: true}
    ppg-bp: {name: smartphone, root: "${data.root}/ppg-bp", optional: true}
validation: cross_dataset
part: all
folds: 3
max_scored_windows: 60
calibration: [none, first]
seed: 0
seeds: 1

# The entrants and their recipe are no part of the protocol. This one is small enough for one core.
models: [cascade, resnet, ridge]
training:
  batch_size: 64
  patience: null
  val_windows: 128
trainer:
  max_epochs: 8
  max_steps: 300
