# A Chebyshev II band-pass that keeps 0.5-8 Hz. See docs/quality.md.
fs_hz: 125
window_samples: 1024
filter: chebyshev2  # or butterworth
order: 5
low_hz: 0.35  # stop edges for chebyshev2, half-power edges for butterworth
high_hz: 11.3
stop_db: 20  # chebyshev2 only
detrend_hz: null  # smoothness-priors detrending halves a wave of this frequency
device_fs_hz: null  # first reduce the recording to this rate, as a camera would
