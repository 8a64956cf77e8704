# Mahmoud (2024) to the letter. With 0.5 dB in the stop band, nearly everything passes.
fs_hz: 125
window_samples: 1024
filter: chebyshev2
order: 5
low_hz: 0.5
high_hz: 8
stop_db: 0.5
detrend_hz: null
device_fs_hz: null
