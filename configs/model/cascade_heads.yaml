# The cascade of the default checkpoint: both pulse heads, and a wave that learns from every window.
defaults:
  - cascade
  - _self_

heads: [sine, sech]
decoded_share: 1.0
