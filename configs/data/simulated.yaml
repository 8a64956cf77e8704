# The built-in simulator. `motion` is the share of time spent moving.
name: simulated
subjects: 24
duration_s: 240.0
seed: 0
fs_hz: 125.0
noise: 0.02
motion: 0.05
demographics: false # true gives each subject an age and a sex
