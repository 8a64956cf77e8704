# @package _global_
# The asymmetric sine paper, on recordings reduced to 30 frames a second. See docs/compare.md.
defaults:
  - override /data: manifest
  - override /preprocess: sinbp_paper

models:
  - {model: rtbp, paper_beats: true}
  - {model: sinbp_m, paper_beats: true}
  - {model: sinbp_d, paper_beats: true}
validation: [time_series, leave_subject_out]
part: all
paper:
  source: Nakazawa, Nagumo and Nozawa, on their own phone recordings of five other people
  published: # copied from the paper, not measured
    time_series:
      sbp:
        rtbp: {mae: 20.66, rmse: 28.02, mape: 17.82, r: -0.06}
        sinbp_m: {mae: 19.47, rmse: 24.70, mape: 16.92, r: 0.17}
        sinbp_d: {mae: 18.98, rmse: 24.17, mape: 16.44, r: 0.21}
      dbp:
        rtbp: {mae: 16.11, rmse: 22.43, mape: 23.14, r: 0.17}
        sinbp_m: {mae: 15.20, rmse: 19.73, mape: 22.30, r: 0.26}
        sinbp_d: {mae: 14.84, rmse: 19.31, mape: 21.72, r: 0.28}
    ppg_waveform:
      ppg:
        sine: {mae: 1.82, rmse: 2.24, mape: 18.22, r: 0.19}
        raw: {mae: 2.97, rmse: 3.64, mape: 29.71, r: 0.07}
