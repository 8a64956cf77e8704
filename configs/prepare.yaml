defaults:
  - run
  - store
  - _self_
  - data: simulated
  - preprocess: default
  - quality: default

channels: [] # the further signals that a model will take, as [ecg]
shards: 1 # jobs that share the work
shard: 0 # this job's number, from 0
export: false # true writes the accepted windows, their splits and their signals to output_dir
