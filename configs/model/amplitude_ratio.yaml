# A line in the second wave's amplitude over the first's.
name: amplitude_ratio
_target_: ppg2abp.models.regression.AmplitudeRatio
basis: sech  # or gaussian
