"""Which way a signal goes in systole."""

import numpy as np
from scipy import signal

from ppg2abp.readers.base import Options, Polarity
from ppg2abp.readers.signals.channels import excerpts, periodicity
from ppg2abp.recording import COLOURS, Channel, Recording

INVERTED = "The file's values fall in systole, so they were inverted."
_CLEAR = 0.25
# A slope is sudden if the signal was at rest from the first of these times before it to the second.
_REST_S = (0.2, 0.06)
_CHANCE_SUDDENNESS = 0.6  # a rounded pulse, which never rests, shows this much either way


def invert(recording: Recording) -> Recording:
    """Turn the PPG and its other colours over, and add or remove the note that says so."""
    recording.ppg = np.negative(recording.ppg)
    for name in recording.channels.keys() & COLOURS:
        colour = recording.channels[name]
        recording.channels[name] = Channel(np.negative(colour.values), colour.fs_hz)
    if INVERTED in recording.notes:
        recording.notes.remove(INVERTED)
    else:
        recording.notes.append(INVERTED)
    return recording


def set_polarity(recording: Recording, polarity: Polarity) -> None:
    """Apply the user's word on which way the file's values go, whatever its reader has decided."""
    was_inverted, should_be_inverted = INVERTED in recording.notes, polarity == "down"
    if was_inverted != should_be_inverted:
        invert(recording)
    recording.notes.append(f"Polarity (systole {polarity}) was set with polarity=.")


def _standardised_slopes(rows: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return the slopes of each smoothed row, with a mean of 0 and a standard deviation of 1."""
    low_pass = signal.butter(2, min(8.0, 0.4 * fs_hz), fs=fs_hz, output="sos")
    slopes = np.diff(signal.sosfiltfilt(low_pass, rows, padlen=rows.shape[1] - 1))
    slopes -= slopes.mean(axis=1, keepdims=True)
    return slopes / (slopes.std(axis=1, keepdims=True) + 1e-300)


def _suddenness(slopes: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return for each excerpt of a PPG how much more its rises start from rest than its falls do.

    A systolic upstroke starts from rest, so a positive value suggests that the PPG is upright. It
    is the skewness of the excerpt's `slopes`, each divided by how much the signal moved just before
    it, less what a rounded pulse shows by chance.
    """
    far, near = (round(time_s * fs_hz) for time_s in _REST_S)
    energy = np.cumsum(slopes**2, axis=1)
    power_before = (energy[:, far - near : -near] - energy[:, :-far]) / (far - near)
    sudden = slopes[:, far:] / np.sqrt(power_before + 0.2)
    sudden /= np.sqrt(np.mean(sudden**2, axis=1, keepdims=True)) + 1e-300
    skewness = np.mean(sudden**3, axis=1)
    return skewness - skewness.clip(-_CHANCE_SUDDENNESS, _CHANCE_SUDDENNESS)


def upstroke_score(ppg: np.ndarray, fs_hz: float) -> float:
    """Return from -1 to 1 how plainly pulses rise fast and from rest, as they do in systole.

    Speed alone misleads with an AC-coupled sensor, whose fall into its undershoot is faster yet.
    Excerpts count by how regular their pulse is.
    """
    rows = excerpts(ppg, fs_hz)
    if not len(rows):
        return 0.0
    slopes = _standardised_slopes(rows, fs_hz)
    rises_faster = np.mean(slopes**3, axis=1)  # the skewness of the slopes
    scores = np.tanh(rises_faster + 2 * _suddenness(slopes, fs_hz))
    weights = periodicity(rows, fs_hz) ** 4
    # The small constant keeps a recording with no regular pulse near 0.
    return float(weights @ scores / (weights.sum() + 0.01))


def orient(recording: Recording, options: Options, usually_down: bool = False) -> Recording:
    """Make a recording systole-up by its pulses' shape, where its format does not say the way.

    Where the shape is unclear, `usually_down` decides. A note says which it was.
    """
    if options.polarity != "auto":  # `read` applies the user's choice
        return recording
    score = upstroke_score(recording.ppg, recording.fs)
    if abs(score) >= _CLEAR:
        is_down, how = score < 0, "was detected from"
    else:
        is_down, how = usually_down, "is assumed, being unclear from"
    way, other = ("down", "up") if is_down else ("up", "down")
    recording.notes.append(
        f"Polarity (systole {way}) {how} the pulse shape. If it is wrong, pass polarity={other}."
    )
    return invert(recording) if is_down else recording
