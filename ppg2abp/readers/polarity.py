"""Which way a signal goes in systole."""

import numpy as np
from scipy import signal

from ppg2abp.readers.base import Options
from ppg2abp.readers.signals.channels import excerpts, periodicity
from ppg2abp.recording import COLOURS, Channel, Recording

INVERTED = "The file's values fall in systole, so they were inverted."
_CLEAR = 0.25
# A slope is sudden if the signal was at rest from the first of these times before it to the second.
_REST_S = (0.2, 0.06)
_CHANCE_SUDDENNESS = 0.6  # a rounded pulse, which never rests, shows this much either way


def invert(recording: Recording) -> Recording:
    """Turn the PPG over, or back, and keep the note that says so."""
    recording.ppg = np.negative(recording.ppg)
    for name in recording.channels.keys() & COLOURS:
        colour = recording.channels[name]
        recording.channels[name] = Channel(np.negative(colour.values), colour.fs_hz)
    if INVERTED in recording.notes:
        recording.notes.remove(INVERTED)
    else:
        recording.notes.append(INVERTED)
    return recording


def upstroke_score(ppg: np.ndarray, fs_hz: float) -> float:
    """From -1 to 1: positive where pulses rise fast and from rest, as they do in systole.

    Speed alone misleads with an AC-coupled sensor, whose fall into its undershoot is faster yet.
    """
    rows = excerpts(ppg, fs_hz)
    if not len(rows):
        return 0.0
    weights = periodicity(rows, fs_hz) ** 4
    low_pass = signal.butter(2, min(8.0, 0.4 * fs_hz), fs=fs_hz, output="sos")
    slopes = np.diff(signal.sosfiltfilt(low_pass, rows, padlen=rows.shape[1] - 1))
    slopes -= slopes.mean(axis=1, keepdims=True)
    slopes /= slopes.std(axis=1, keepdims=True) + 1e-300
    far, near = (round(time_s * fs_hz) for time_s in _REST_S)
    energy = np.cumsum(slopes**2, axis=1)
    unrest = (energy[:, far - near : -near] - energy[:, :-far]) / (far - near)
    sudden = slopes[:, far:] / np.sqrt(unrest + 0.2)
    sudden /= np.sqrt(np.mean(sudden**2, axis=1, keepdims=True)) + 1e-300
    suddenness = np.mean(sudden**3, axis=1)
    suddenness -= suddenness.clip(-_CHANCE_SUDDENNESS, _CHANCE_SUDDENNESS)
    scores = np.mean(slopes**3, axis=1) + 2 * suddenness
    # The small constant keeps a recording with no regular pulse near 0.
    return float(weights @ np.tanh(scores) / (weights.sum() + 0.01))


def orient(recording: Recording, options: Options, usually_down: bool = False) -> Recording:
    """Make a recording systole-up where its format does not say which way it is."""
    if options.polarity != "auto":
        return recording
    score = upstroke_score(recording.ppg, recording.fs)
    down = score < 0 if abs(score) >= _CLEAR else usually_down
    way, other = ("down", "up") if down else ("up", "down")
    how = "was detected from" if abs(score) >= _CLEAR else "is assumed, being unclear from"
    recording.notes.append(
        f"Polarity (systole {way}) {how} the pulse shape. If it is wrong, pass polarity={other}."
    )
    return invert(recording) if down else recording
