# Every GPU of the machine, a process each. training.batch_size counts for each process.
defaults:
  - gpu
  - _self_

devices: auto
strategy: ddp
