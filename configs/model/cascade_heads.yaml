# The cascade of the default checkpoint: both pulse heads, and a wave that learns from every window.
# Its results are named `cascade` too.
defaults:
  - cascade
  - _self_

_target_: ppg2abp.models.cascade.Cascade
heads: [sine, sech]
decoded_share: 1.0
