defaults:
  - default
  - _self_

stretch: 0.0
