"""Ways to spoil a raw PPG, by which a model's robustness is measured.

A corruption is a function of (ppg, fs_hz, level, rng) that returns as many samples. The PPG that it
is given has no gaps. A higher level is worse, and level 0 stands for the clean signal.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import yaml
from scipy import fft, signal

from ppg2abp.data.augment import band_limit, filmed, noise_spectrum
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.dsp.rows import latest_true
from ppg2abp.errors import UserError
from ppg2abp.files import packaged
from ppg2abp.pulse.sensors import sensor_response
from ppg2abp.readers import read
from ppg2abp.recording import COLOURS, Channel, Recording
from ppg2abp.targets import parameters

Corruption = Callable[..., np.ndarray]
ARGUMENTS = ("ppg", "fs_hz", "level", "rng")
SLOW_BEAT_S = 2.0
SETTLING_S = 10.0  # mirrored at each end, so that a filter does not wrap round
SWING_HZ = (0.8, 1.0)  # of an arm at a walk
CAMERA_HZ = 30.0
DROPOUT_S = 1.0


def pulse_height(ppg: np.ndarray, fs_hz: float) -> float:
    """Return the median range of the PPG over the time of a slow beat, where it is not flat."""
    size = min(round(SLOW_BEAT_S * fs_hz), len(ppg))
    ranges = np.ptp(ppg[: len(ppg) // size * size].reshape(-1, size), axis=1)
    return float(np.median(ranges[ranges > 0])) if ranges.any() else 0.0


def _filtered(x: np.ndarray, fs_hz: float, gain: Callable[[torch.Tensor], Any]) -> np.ndarray:
    """Pass a signal, less its mean, through a filter whose `gain` is a function of frequency."""
    margin = round(SETTLING_S * fs_hz)
    size = fft.next_fast_len(len(x) + 2 * margin, real=True)
    padded = np.pad(x - x.mean(), (margin, size - len(x) - margin), mode="reflect")
    response = gain(torch.from_numpy(fft.rfftfreq(size, 1 / fs_hz))).numpy()
    return fft.irfft(fft.rfft(padded) * response, size)[margin : margin + len(x)]


def _with_noise(
    ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator, **shares: float
) -> np.ndarray:
    """Add Gaussian noise with an SD of `level` pulse heights, in a band of `noise_spectrum`."""
    white = rng.standard_normal(len(ppg))
    added = _filtered(white, fs_hz, lambda hz: noise_spectrum(hz, **shares))
    return ppg + level * pulse_height(ppg, fs_hz) * added / added.std()


def noise(ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator) -> np.ndarray:
    """Add noise in the pulse's band, with an SD of `level` pulse heights."""
    return _with_noise(ppg, fs_hz, level, rng, wander=0.0, noise=1.0)


def wander(ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator) -> np.ndarray:
    """Add baseline wander, with an SD of `level` pulse heights."""
    return _with_noise(ppg, fs_hz, level, rng, wander=1.0, noise=0.0)


def arm_swing(ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator) -> np.ndarray:
    """Add a walking arm's swing with a weaker wave for each step, `level` pulse heights tall."""
    # No walk is a metronome, so the phase strays by about a third of a radian in a second.
    straying = rng.normal(0, 0.3 / math.sqrt(fs_hz), len(ppg))
    phase = np.cumsum(2 * np.pi * rng.uniform(*SWING_HZ) / fs_hz + straying)
    swing = np.sin(phase) + 0.5 * np.sin(2 * phase + rng.uniform(0, 2 * np.pi))
    return ppg + level * pulse_height(ppg, fs_hz) * swing / np.ptp(swing)


def _through_camera(
    ppg: np.ndarray, frame_samples: float, jitter_frames: float, rng: np.random.Generator
) -> np.ndarray:
    """Film a PPG with a frame every `frame_samples`, whose times have this SD in frames."""
    late = rng.normal(0, jitter_frames, math.ceil(len(ppg) / frame_samples) + 2)
    step = torch.tensor([frame_samples], dtype=torch.float64)
    return filmed(torch.from_numpy(ppg), step, torch.from_numpy(late)).numpy()


def frame_rate(ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator) -> np.ndarray:
    """Keep a frame every `level` ms, and join the frames by straight lines."""
    return _through_camera(ppg, max(level / 1000 * fs_hz, 1.0), 0.0, rng)


def jitter(ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator) -> np.ndarray:
    """Keep 30 frames a second, taken early or late with an SD of `level` ms."""
    return _through_camera(ppg, fs_hz / CAMERA_HZ, level / 1000 * CAMERA_HZ, rng)


def wristband(ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator) -> np.ndarray:
    """Filter the PPG as a wristband does. Levels 1 and 2 are among those of `augment.device`."""
    return _filtered(
        ppg,
        fs_hz,
        lambda hz: sensor_response(hz, level / 4, 8 / level) * band_limit(hz, 12 / level),
    )


def gain_step(
    ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator, middle_s: float = 0.0
) -> np.ndarray:
    """Halve the gain `level` times at `middle_s`, the middle of the record, and leave it there."""
    return np.where(np.arange(len(ppg)) / fs_hz < middle_s, ppg, ppg / 2**level)


def clipping(ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator) -> np.ndarray:
    """Put a ceiling on the PPG, which the share `level` of its samples reaches."""
    return np.minimum(ppg, np.quantile(ppg, max(1 - level, 0)))


def dropouts(ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator) -> np.ndarray:
    """Lose the share `level` of the seconds at random, and hold the last value through them."""
    stretch = (np.arange(len(ppg)) / (DROPOUT_S * fs_hz)).astype(int)
    lost = rng.random(stretch[-1] + 1)[stretch] < level
    return ppg[latest_true(~lost)]


class Artefacts:
    """Adds real artefacts: the windows of a `recording` that the default gate rejects.

    They hold whatever is left of that wearer's own pulse too. `options` are `ppg2abp.read`'s.
    """

    def __init__(self, recording: str, **options: Any) -> None:
        """Read the recording, and keep its spoilt windows, band-passed and each 1 tall."""
        preprocess, quality = (
            yaml.safe_load((packaged("configs") / group / "default.yaml").read_bytes())
            for group in ("preprocess", "quality")
        )
        windows = make_windows(read(recording, **options), Preprocess(**preprocess), quality)
        spoilt = windows.ppg[np.flatnonzero(~windows.table["reason"].isin(["", "gap", "flat"]))]
        if not len(spoilt):
            raise UserError(
                f"{recording}: the quality gate finds no artefact in it. Name a recording made "
                "in motion."
            )
        # Each fades in and out, so that joining them makes no step.
        fade = signal.windows.tukey(spoilt.shape[1], 0.1)
        self._windows = (spoilt - spoilt.mean(axis=1, keepdims=True)) * fade
        self._fs_hz = windows.fs_hz

    def __call__(
        self, ppg: np.ndarray, fs_hz: float, level: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Add one artefact after another, drawn at random and `level` pulse heights tall."""
        positions = np.arange(len(ppg)) * self._fs_hz / fs_hz
        count = int(positions[-1]) // self._windows.shape[1] + 1
        drawn = rng.choice(self._windows, count).ravel()
        added = np.interp(positions, np.arange(len(drawn)), drawn)
        return ppg + level * pulse_height(ppg, fs_hz) * added


def corrupted(
    recording: Recording, corruption: Corruption, level: float, seed: Sequence[int], middle_s: float
) -> Recording:
    """Return a recording with its PPG spoilt. Its gaps and its reference stay as they were.

    Every colour of light gets the same draws, or the gate would fall back on a clean one. A
    corruption that names `middle_s` is told when in this piece its record is half over.
    """
    further = {"middle_s": middle_s} if "middle_s" in parameters(corruption) else {}

    def spoil(ppg: np.ndarray, fs_hz: float) -> np.ndarray:
        """Corrupt one signal, with straight lines across its gaps meanwhile."""
        known = np.isfinite(ppg)
        if known.sum() < 2:
            return ppg
        whole = np.interp(np.arange(len(ppg)), np.flatnonzero(known), ppg[known])
        spoilt = corruption(whole, fs_hz, level, np.random.default_rng(seed), **further)
        if np.shape(spoilt) != ppg.shape:
            raise ValueError(f"it returned the shape {np.shape(spoilt)} for {len(ppg)} samples")
        return np.where(known, spoilt, np.nan)

    changed = copy(recording)  # `replace` would lose a study's further cuff readings
    changed.ppg = spoil(recording.ppg, recording.fs)
    changed.channels = recording.channels | {
        name: replace(channel, values=spoil(channel.values, channel.fs_hz))
        for name, channel in recording.channels.items()
        if name in COLOURS and isinstance(channel, Channel)
    }
    return changed
