# Multiple regression on the best subset of eight features of three Gaussian waves.
name: gaussian
_target_: ppg2abp.models.regression.BestSubset
basis: gaussian
subset: null  # feature names; null chooses by left-one-out error on the training windows
