# @package _global_
# The published cascade's depth, losses and two stages at a quarter of its width, for a CPU.
# Each stage trains until its val error stops falling. scripts/train_cascade_paper.py runs it.
defaults:
  - override /data: mimic3
  - override /model: cascade_paper
  - override /quality: stft_paper
  - override /augment: none
  - override /scheduler: plateau

model:
  widths: [16, 32, 64, 128, 256]
  refiner_widths: [8, 16, 32, 64, 128]
training:
  stages: two
  batch_size: 32
  group: 1
  subject_balance: 0.0
  lr: 0.001
  weight_decay: 0.0 # which makes AdamW plain Adam
  patience: 7 # long enough for the rate to drop twice
  crop_samples: 512
trainer:
  max_epochs: 100
  precision: bf16-mixed # on a CPU without bfloat16, 32-true is faster
