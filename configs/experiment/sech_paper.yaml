# @package _global_
# The sech decomposition paper, on its own recordings. See docs/compare.md.
defaults:
  - override /data: manifest
  - override /preprocess: sech_paper

models:
  - sech
  - gaussian
  - {model: amplitude_ratio, name: sech_ratio, basis: sech}
  - {model: amplitude_ratio, name: gaussian_ratio, basis: gaussian}
validation:
  - left_one_out
  - left_one_out_optimistic
  - training
  - left_one_out_pooled
  - blocked
  - leave_subject_out
part: all
paper:
  source: Nagasawa et al. (2022)
  published: # copied from the paper, not measured
    training:
      sbp:
        sech: {r2: 0.81}
        gaussian: {r2: 0.77}
        sech_ratio: {r_within: 0.26}
        gaussian_ratio: {r_within: 0.20}
    left_one_out_optimistic:
      sbp:
        sech: {r2: 0.76}
        gaussian: {r2: 0.58}
