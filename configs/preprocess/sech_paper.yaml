# Nagasawa et al. (2022): smoothness-priors detrending, 0.5-10 Hz, 8 s windows.
# The paper gives neither the band-pass's design nor the detrending's strength.
fs_hz: 125
window_samples: 1000
filter: butterworth
order: 2
low_hz: 0.5
high_hz: 10
stop_db: null
detrend_hz: 0.2
device_fs_hz: null
