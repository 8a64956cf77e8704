# Ridge on the asymmetric sine's parameters. Depends on the sensor's gain and offset.
name: sinbp_m
_target_: ppg2abp.models.regression.SinBPM
strength: 1.0
paper_beats: false  # true keeps and aligns beats by the paper's rules, which drop rates over 120 bpm
