# Weights & Biases. docs/scaling.md lists what is sent.
name: wandb
mode: online # as far as wandb has a key and is not set to offline or disabled. Or offline
project: ppg2abp
entity: null
group: null # null in a sweep: the sweep's folder name
tags: []
weights: true # send model.ckpt
waveforms: false # true also sends a plot of three windows of recorded signal, with record names
