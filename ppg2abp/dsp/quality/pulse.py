"""Checks that a window's beats are a heart's, not noise or movement."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.quality.thresholds import Threshold, as_mapping
from ppg2abp.errors import UserError, unknown
from ppg2abp.validation import checked

MEASURES = (
    "asymmetry",
    "beats",
    "hr_bpm",
    "sharpness",
    "slope_correlation",
    "smoothed",
    "tonality",
    "variation",
    "wave_correlation",
)
BOUNDS = [f"{side}_{measure}" for side in ("min", "max") for measure in MEASURES]


class Rhythm(Protocol):
    """Measures of all of each window's beats, or of its clean ones."""

    @property
    def hr_bpm(self) -> np.ndarray: ...
    @property
    def irregular(self) -> np.ndarray: ...
    @property
    def slope_correlation(self) -> np.ndarray: ...


@dataclass(frozen=True)
class Rate:
    """Rejects a window with no beats, or with a rate that no heart has."""

    min_bpm: float
    max_bpm: float

    def passes(self, rhythm: Rhythm) -> np.ndarray:
        """Pass the windows whose heart rate is known, and from `min_bpm` to `max_bpm`."""
        return (rhythm.hr_bpm >= self.min_bpm) & (rhythm.hr_bpm <= self.max_bpm)


@dataclass(frozen=True)
class Correlation:
    """Rejects a window whose beats do not resemble each other."""

    min_mean: float

    def passes(self, rhythm: Rhythm) -> np.ndarray:
        """Pass the windows whose beats resemble each other: their slopes correlate by `min_mean`.

        That is the mean, over a window's beats, of each one's correlation with the rest.
        """
        return rhythm.slope_correlation >= self.min_mean


@dataclass(frozen=True)
class Shape:
    """Rejects a wave that falls faster than it rises, like an arm's swing or an inverted pulse."""

    max_reverse_asymmetry: float
    up_to_bpm: float

    def passes(self, segments: Segments) -> np.ndarray:
        """Pass the windows that rise about as fast as they fall, or faster.

        Above `up_to_bpm` diastole is no longer than systole, so any shape passes.
        """
        fast = segments.hr_bpm > self.up_to_bpm
        return fast | (segments.asymmetry >= -self.max_reverse_asymmetry)


class Noise:
    """Rejects a window that fits none of several patterns, each a set of bounds that noise misses.

    Beats that merely resemble each other prove little: so do the cycles of narrow-band noise.
    """

    def __init__(self, patterns: Mapping[str, Any], key: str) -> None:
        self.patterns = [
            _read_bounds(given, f"{key}.{name}")
            for name, given in patterns.items()
            if given is not None
        ]
        if not self.patterns or not all(self.patterns):
            raise UserError(f"{key} needs patterns with bounds. Give some, or set it to null.")

    def passes(self, segments: Segments) -> np.ndarray:
        """Pass the windows that are unlike noise, by meeting every bound of at least one pattern.

        A pattern is a set of limits on a window's measures, such as `{"min_beats": 4}`, that a real
        pulse can meet together and noise hardly does.
        """
        passes = np.zeros(len(segments), bool)
        for bounds in self.patterns:
            fits = np.ones(len(segments), bool)
            for name, limit in bounds.items():
                side, measure = name.split("_", 1)
                values = getattr(segments, measure)
                fits &= values >= limit if side == "min" else values <= limit
            passes |= fits
        return passes


def _read_bounds(given: Any, key: str) -> dict[str, float]:
    """Check and return one set of the noise check's limits, such as `{min_beats: 4}`.

    Each name is `min_` or `max_` and a measure of a window. `key` names the setting in errors.
    """
    for name in as_mapping(given, key):
        if name not in BOUNDS:
            raise unknown(f"setting of {key}", name, BOUNDS)
    return {name: checked(Threshold, limit, f"{key}.{name}") for name, limit in given.items()}
