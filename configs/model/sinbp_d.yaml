# RTBP with stiffness, then a second stage on the sine's residual. Depends on the sensor's gain.
name: sinbp_d
_target_: ppg2abp.models.regression.SinBPD
strength: 1.0
