# null turns a check off. See docs/quality.md.
flat:  # the raw value stands still; a slow pulse may rest longer in its trough
  max_s: 0.6
  max_trough_s: 1.5
clipped:  # at the top for longer than quantisation explains, or on a floor that was hit at speed
  max_top_share: 0.06
  max_floor_share: 0.25
  max_floor_speed: 0.5
motion:  # the acceleration's SD at 0.35-8 Hz; this and `swing` pass with no accelerometer
  max_sd_g: 0.1
swing:  # the share of the wave's variance that the acceleration explains
  min_sd_g: 0.02
  max_share: 0.6
networks:  # which fit of the learnt networks `impostor`, `beats` and `camera` use
  version: 2
impostor:
  max_score: 0.2
stft: null  # the paper's fixed count; `count` is the same idea at any heart rate
beats:  # a window that meets these is judged on its clean beats, by `correlation` and `rate`
  min_quality: 0.4
  min_share: 0.4  # in whole beats, which is what half a window holds
  min_pulse_score: 0.92
  sure_correlation: 0.98  # beats this alike need a pulse score of only 0.5
  min_mean_quality: 0.25  # for any other window
camera:  # `beats` for a phone, whose pulse is noisier and has no arm swing to be taken for it
  min_quality: 0.25
  min_share: 0.5
  min_pulse_score: 0.6
  sure_correlation: 0.96
  min_mean_quality: 0.05
# Any other window must pass all the following as a whole.
count:  # of the beats that the heart rate implies, this share must show in the STFT
  frame_s: 0.384
  hop_s: 0.032
  threshold: 0.15
  min_share: 0.66
shape:
  max_reverse_asymmetry: 0.3
  up_to_bpm: 130
correlation:
  min_mean: 0.75
# The cycles of narrow-band noise resemble each other too, so a window must fit one of these
# patterns. Each is a set of min_ and max_ bounds on these measures:
#   wave_correlation   median correlation of a beat with the mean of the window's other beats
#   slope_correlation  mean of the same correlation, taken on the slope
#   asymmetry          skewness of the slope: about 1 for a pulse, 0 for Gaussian noise
#   variation          RMS of successive differences of the beat intervals, over their mean
#   sharpness          RMS frequency of the slope over the beat rate: 1 for a sinusoid
#   tonality           share of the variance in one sinusoid near the beat rate
#   beats, hr_bpm      the number of upstrokes, and the heart rate
#   smoothed           1 if fast noise hid the pulse, so beats were sought in a smoothed copy
noise:
  alike:  # any rhythm
    min_wave_correlation: 0.93
    min_slope_correlation: 0.8
    min_asymmetry: 0.45
    min_sharpness: 1.6
    max_smoothed: 0
  notched:  # any rhythm; a deep dicrotic notch hides the asymmetry
    min_wave_correlation: 0.93
    min_slope_correlation: 0.93
    min_sharpness: 2.0
    min_asymmetry: 0.15
    min_beats: 4
    max_smoothed: 0
  regular:  # some noise or wander, as from a phone
    max_variation: 0.15
    min_asymmetry: 0.65
    min_tonality: 0.2
  rounded:  # a damped pulse
    max_variation: 0.1
    min_slope_correlation: 0.96
    min_sharpness: 1.3
    min_beats: 4
  filtered:  # a pulse that its device has already band-passed
    min_tonality: 0.65
    min_asymmetry: 0.25
    min_wave_correlation: 0.93
    min_beats: 7
    max_smoothed: 0
  identical:  # two beats are enough, in a short clip
    min_wave_correlation: 0.98
    min_slope_correlation: 0.98
    min_sharpness: 1.3
    max_variation: 0.1
  fast:  # in exercise the pulse is nearly a sinusoid
    min_hr_bpm: 110
    min_tonality: 0.61
    min_sharpness: 1.1
    min_beats: 12
  steady:  # a sinusoid steadier than noise can be
    max_variation: 0.1
    min_tonality: 0.88
    min_slope_correlation: 0.95
    min_beats: 5
rate:
  min_bpm: 30
  max_bpm: 220
