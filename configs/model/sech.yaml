# Multiple regression on the best subset of eight features of three sech waves.
name: sech
_target_: ppg2abp.models.regression.BestSubset
basis: sech
subset: null  # feature names; null chooses by left-one-out error on the training windows
