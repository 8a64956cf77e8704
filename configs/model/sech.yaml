# Multiple regression on the best subset of eight features of three sech waves.
name: sech
_target_: ppg2abp.models.regression.BestSubset
basis: sech
subset: null  # names, as [sech_delay_2_s]; null chooses by left-one-out error on the training windows
