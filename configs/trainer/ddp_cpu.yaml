# Two processes on the CPU, to try a distributed run without a GPU.
defaults:
  - cpu
  - _self_

devices: 2
strategy: ddp
