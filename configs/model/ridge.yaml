# Ridge on all the features that do not depend on the sensor's gain.
name: ridge
_target_: ppg2abp.models.regression.Ridge
strength: null  # penalty a window; null chooses it on held-out training subjects
clip: 0.01  # features are clipped to this training quantile at each end
demographics: false  # add age, male, height_cm and weight_kg; a missing one is the training mean
