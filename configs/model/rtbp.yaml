# Ridge on amplitude, heart rate and rise and fall times. Depends on the sensor's gain.
name: rtbp
_target_: ppg2abp.models.regression.RTBP
strength: 1.0
paper_beats: false  # true keeps and aligns beats by the paper's rules, which drop rates over 120 bpm
