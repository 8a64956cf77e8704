# Ridge for the change since the latest cuff reading; `ridge` before the first. A very old reading
# counts as the oldest seen in training. The sensor's gain must be constant within a record.
name: ridge_calibrated
_target_: ppg2abp.models.regression.CalibratedRidge
strength: null  # penalty a window; null chooses it on held-out training subjects
clip: 0.01  # features are clipped to this training quantile at each end
demographics: false  # add age, male, height_cm and weight_kg
pairs: 60000  # of an earlier and a later window of one record
half_age_s: 300.0  # a reading of this age counts as half stale
seed: 0
