# One GPU, in mixed precision. For a GPU without bfloat16, use precision=16-mixed.
defaults:
  - cpu
  - _self_

accelerator: gpu
precision: bf16-mixed
