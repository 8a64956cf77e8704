"""Checks that a window's beats are a heart's, not noise or movement."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.settings import as_mapping, as_number
from ppg2abp.errors import UserError, unknown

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
BOUNDS = {
    f"{side}_{measure}": (compare, measure)
    for side, compare in (("min", np.greater_equal), ("max", np.less_equal))
    for measure in MEASURES
}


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
    """There are beats, at a rate that a heart can have."""

    min_bpm: float
    max_bpm: float

    def passes(self, rhythm: Rhythm) -> np.ndarray:
        return (rhythm.hr_bpm >= self.min_bpm) & (rhythm.hr_bpm <= self.max_bpm)


@dataclass(frozen=True)
class Correlation:
    """The beats resemble each other."""

    min_mean: float

    def passes(self, rhythm: Rhythm) -> np.ndarray:
        return rhythm.slope_correlation >= self.min_mean


@dataclass(frozen=True)
class Shape:
    """The wave falls no faster than it rises, as an arm's swing or an inverted pulse does.

    Above `up_to_bpm` diastole is no longer than systole, and this is not asked.
    """

    max_reverse_asymmetry: float
    up_to_bpm: float

    def passes(self, segments: Segments) -> np.ndarray:
        fast = segments.hr_bpm > self.up_to_bpm
        return fast | (segments.asymmetry >= -self.max_reverse_asymmetry)


class Noise:
    """The window fits one of several patterns, each a set of bounds that noise does not meet.

    Beats that merely resemble each other prove little: so do the cycles of narrow-band noise.
    """

    def __init__(self, patterns: Mapping[str, Any], where: str) -> None:
        self.patterns = []
        for name, given in patterns.items():
            if given is None:
                continue
            bounds = []
            for key, limit in as_mapping(given, f"{where}.{name}").items():
                if key not in BOUNDS:
                    raise unknown(f"setting of {where}.{name}", key, BOUNDS)
                bounds.append((*BOUNDS[key], as_number(limit, f"{where}.{name}.{key}")))
            self.patterns.append(bounds)
        if not self.patterns or not all(self.patterns):
            raise UserError(f"{where} needs patterns with bounds. Give some, or set it to null.")

    def passes(self, segments: Segments) -> np.ndarray:
        fits = [
            np.all([compare(getattr(segments, name), limit) for compare, name, limit in bounds], 0)
            for bounds in self.patterns
        ]
        return np.any(fits, axis=0)
