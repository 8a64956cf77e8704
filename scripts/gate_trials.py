"""Seeded signals whose right verdict is known, for the benchmark and the tests.

They share no code with the signals that the gate is fitted on. Each trial is a recording, and the
heart rate that it holds.
"""

from collections.abc import Iterator

import numpy as np
from scipy import signal

from ppg2abp import Recording

DURATION_S = 33.0
RATES_HZ = (25, 30, 50, 64, 100, 125, 250)
Trials = Iterator[tuple[Recording, float]]


def _sensed(
    rng: np.random.Generator, onsets_s: np.ndarray, sizes: np.ndarray, waves: np.ndarray
) -> Recording:
    """Record beats of these sizes, each a sum of Gaussian `waves` of (height, delay, width).

    The sensor has one of the usual rates, a little noise, and a baseline that follows the breath.
    """
    fs_hz = float(rng.choice(RATES_HZ))
    time_s = np.arange(round(DURATION_S * fs_hz)) / fs_hz
    age_s = time_s - onsets_s[:, None]
    ppg = sizes @ sum(a * np.exp(-0.5 * ((age_s - at_s) / sd_s) ** 2) for a, at_s, sd_s in waves)
    ppg += rng.uniform(0, 0.3) * np.sin(2 * np.pi * rng.uniform(0.15, 0.3) * time_s)
    return Recording(ppg + rng.normal(0, rng.uniform(0, 0.03), len(ppg)), fs_hz)


def _onsets_s(rng: np.random.Generator, pattern_s: list[float]) -> np.ndarray:
    """Repeat a pattern of intervals, each up to 3% uneven, from before a trial until after it."""
    intervals_s = np.resize(pattern_s, round((DURATION_S + 6) / np.mean(pattern_s)))
    return np.cumsum(intervals_s * rng.normal(1, rng.uniform(0, 0.03), len(intervals_s))) - 4


def late_dicrotic(count: int, seed: int = 0) -> Trials:
    """Yield pulses of 35 to 180 bpm whose dicrotic wave comes 0.2 to 0.55 s after the peak."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        bpm = np.exp(rng.uniform(np.log(35), np.log(180)))
        width_s = rng.uniform(0.05, 0.1) * min(1, 80 / bpm) ** 0.5
        dicrotic = rng.uniform(0.15, 0.6), rng.uniform(0.2, 0.55), width_s * rng.uniform(1, 1.8)
        onsets_s = _onsets_s(rng, [60 / bpm])
        waves = np.array([(1, 0, width_s), dicrotic])
        yield _sensed(rng, onsets_s, np.ones(len(onsets_s)), waves), bpm


def bigeminy(count: int, seed: int = 0) -> Trials:
    """Yield rhythms of 80 to 140 bpm in which every other beat is early, and weaker."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        bpm = rng.uniform(80, 140)
        early_s = max(0.33, rng.uniform(0.6, 0.8) * 60 / bpm)
        onsets_s = _onsets_s(rng, [early_s, 120 / bpm - early_s])
        sizes = np.resize([rng.uniform(0.45, 0.9), 1], len(onsets_s))
        dicrotic = rng.uniform(0.2, 0.45), rng.uniform(0.18, 0.26), rng.uniform(0.06, 0.09)
        waves = np.array([(1, 0, rng.uniform(0.045, 0.07)), dicrotic])
        yield _sensed(rng, onsets_s, sizes, waves), bpm


def ac_coupled(count: int, seed: int = 0) -> Trials:
    """Yield pulses of 45 to 120 bpm from a sensor with a high-pass filter at 0.5 to 2.5 Hz."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        bpm = rng.uniform(45, 120)
        onsets_s = _onsets_s(rng, [60 / bpm])
        dicrotic = rng.uniform(0.1, 0.5), rng.uniform(0.2, 0.3), rng.uniform(0.07, 0.12)
        waves = np.array([(1, 0, rng.uniform(0.04, 0.08)), dicrotic])
        plain = _sensed(rng, onsets_s, np.ones(len(onsets_s)), waves)
        order, edge_hz = rng.integers(1, 3), rng.uniform(0.5, 2.5)
        high_pass = signal.butter(order, edge_hz, "highpass", fs=plain.fs, output="sos")
        yield Recording(signal.sosfilt(high_pass, plain.ppg - plain.ppg[0]), plain.fs), bpm


def joined_readings(count: int, seed: int = 0) -> Trials:
    """Yield 2 to 10 noisy readings a second, in whole counts, joined by straight lines."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        fs_hz, reading_s = float(rng.choice(RATES_HZ)), np.arange(0, 34, 1 / rng.integers(2, 11))
        readings = rng.normal(0, rng.uniform(1, 20), len(reading_s)).round()
        time_s = np.arange(round(DURATION_S * fs_hz)) / fs_hz
        yield Recording(np.interp(time_s, reading_s, readings), fs_hz), np.nan


def on_a_table(count: int, seed: int = 0) -> Trials:
    """Yield an unworn sensor's drift and noise in whole counts; half are band-passed by it."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        fs_hz = float(rng.choice(RATES_HZ))
        white, steps = rng.normal(0, rng.uniform(0.4, 5), (2, round(DURATION_S * fs_hz)))
        counts = np.round(white + rng.uniform(0, 0.5) * steps.cumsum())
        if number % 2:
            band_hz = rng.uniform(0.5, 1), rng.uniform(3, 8)
            band_pass = signal.butter(3, band_hz, "bandpass", fs=fs_hz, output="sos")
            counts = signal.sosfilt(band_pass, counts)
        yield Recording(counts, fs_hz), np.nan
