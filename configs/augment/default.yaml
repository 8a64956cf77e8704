# The windows drawn from one record share one imagined device.
_target_: ppg2abp.data.augment.Augment
device: 0.0 # share of records damped as at a wrist (2.5-20 Hz), and band-limited (0-0.5 to 5-12 Hz)
frame_rate: 0.0 # share of records resampled at 25-64 Hz with uneven frames
wander: 0.0 # the largest baseline wander, relative to the pulse's height
noise: 0.0 # the largest in-band noise, likewise
stretch: 0.1 # the largest change of heart rate, applied to every signal alike
shape: 0.0 # spread of a random smooth frequency response, which hides whose pulse it is
