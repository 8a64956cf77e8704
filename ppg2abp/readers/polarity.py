"""Which way a signal goes in systole."""

import numpy as np

from ppg2abp.recording import Recording

INVERTED = "The file's values fall in systole, so they were inverted."


def invert(recording: Recording) -> Recording:
    """Turn the PPG over, or back, and keep the note that says so."""
    recording.ppg = np.negative(recording.ppg)
    if INVERTED in recording.notes:
        recording.notes.remove(INVERTED)
    else:
        recording.notes.append(INVERTED)
    return recording
