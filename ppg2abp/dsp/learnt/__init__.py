"""Three small networks that find beats, score each, and tell a pulse from what is not one.

`detection` runs them in turn. `slopes` prepares the signal. `slope_peaks`, `beat_features` and
`window_features` each compute one network's inputs, and `networks` holds the fitted numbers.
"""
