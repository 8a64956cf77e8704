# RTBP with stiffness, then a second stage on the sine's residual. Depends on the sensor's gain.
name: sinbp_d
_target_: ppg2abp.models.regression.SinBPD
strength: 1.0
paper_beats: false  # true keeps and aligns beats by the paper's rules, which drop rates over 120 bpm
