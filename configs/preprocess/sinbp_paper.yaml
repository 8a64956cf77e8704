# Nakazawa, Nagumo and Nozawa: a camera's 30 frames a second, in 8 s windows.
fs_hz: 125
window_samples: 1000
filter: chebyshev2
order: 5
low_hz: 0.35
high_hz: 11.3
stop_db: 20
detrend_hz: null
device_fs_hz: 30
