"""The landmarks of each beat in a continuous filtered wave, and the indices made of them.

Positions are in samples, between whole ones, and NaN where a landmark is not there.
"""

from typing import Literal

import numpy as np
from scipy import ndimage

from ppg2abp.dsp.beats import DRIFT_S, DRIFT_SLOPE
from ppg2abp.dsp.rows import ratio, vertex

SMOOTHING_S = 0.012
RISE_S = 0.35  # a beat's foot and its peak lie within this of the steepest point
REACH_S = 1.0  # and its landmarks within this of its foot
# The e wave ends systole. At 60 bpm it is due this long after the steepest point, give or take
# the second time; both shrink with the square root of the beat's length.
E_WAVE_S, E_SPREAD_S = 0.27, 0.11
DIASTOLIC_S = 0.26  # the diastolic wave rises within this of the e wave
# A wave this small, as a share of the a wave or of the upstroke's slope, is only the filter's.
RIPPLE = 0.06


def find_feet(wave: np.ndarray, fs_hz: float, upstroke: np.ndarray) -> np.ndarray:
    """The trough before each upstroke, or its knee where a tilt puts the trough far back."""
    back = np.round(upstroke).astype(np.intp)[:, None] - np.arange(round(RISE_S * fs_hz) + 2)
    slope = -np.diff(wave[back.clip(0, len(wave) - 1)], axis=1)
    slope[:, -1] = 0
    trough = (slope <= 0).argmax(axis=1)
    knee = (slope <= DRIFT_SLOPE * slope[:, :1].clip(min=0)).argmax(axis=1)
    at = (back[:, 0] - np.where(trough - knee > DRIFT_S * fs_hz, knee, trough)).clip(min=0)
    return _between(wave, at)


class Landmarks:
    """Of the beats that run from `onset` by way of `upstroke` to `end`."""

    def __init__(
        self,
        wave: np.ndarray,
        fs_hz: float,
        onset: np.ndarray,
        upstroke: np.ndarray,
        end: np.ndarray,
    ) -> None:
        self.wave, self.fs_hz, self.onset, self.end = wave, fs_hz, onset, end
        self.slope = np.gradient(ndimage.gaussian_filter1d(wave, max(SMOOTHING_S * fs_hz, 0.5)))
        self.bend = np.gradient(self.slope)
        first = np.floor(onset - 0.05 * fs_hz).astype(np.intp)
        self.at = (first[:, None] + np.arange(round(REACH_S * fs_hz))).clip(0, len(wave) - 1)

        latest = np.minimum(upstroke + RISE_S * fs_hz, end - 1)
        a = self._crest(self.bend, first, upstroke)
        b = self._crest(-self.bend, upstroke, latest, "first")
        scale = np.sqrt(np.minimum((end - onset) / fs_hz, 1.3))[:, None] * fs_hz
        off = (self.at - upstroke[:, None] - E_WAVE_S * scale) / (E_SPREAD_S * scale)
        last = upstroke + np.minimum((E_WAVE_S + 2 * E_SPREAD_S) * scale[:, 0], 0.6 * (end - onset))
        e = self._crest(self.bend, b, last, weights=np.exp(-(off**2) / 2))
        ripple = RIPPLE * self.value(self.bend, a)
        e[~(self.value(self.bend, e) > ripple)] = np.nan
        c = self._crest(self.bend, b, e - 1)
        d = self._crest(-self.bend, c, e)
        faint = ~(self.value(self.bend, c) - self.value(self.bend, d) > ripple)
        c[faint] = d[faint] = np.nan
        self.waves = dict(zip("abcde", (a, b, c, d, e), strict=True))

        # At the wrist the diastolic wave can be the higher one.
        systolic, highest = (
            self._crest(wave, upstroke, e),
            self._crest(wave, upstroke, latest, "top"),
        )
        self.peak = np.fmax(np.where(np.isnan(systolic), highest, systolic), upstroke)
        self.notch, self.diastolic = self._diastolic_wave(e, upstroke)

    def value(self, x: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.interp(at, np.arange(len(x), dtype=float), x)

    def indices(self) -> dict[str, np.ndarray]:
        """Heights are taken above the line from the beat's onset to its end."""
        low, high = self.value(self.wave, self.onset), self.value(self.wave, self.end)
        length = self.end - self.onset
        share = np.linspace(0, 1, 101)
        at = self.onset[:, None] + length[:, None] * share
        curve = self.value(self.wave, at) - low[:, None] - (high - low)[:, None] * share
        peak, diastolic = (
            self.value(self.wave, x) - low - (high - low) * (x - self.onset) / length
            for x in (self.peak, self.diastolic)
        )
        systolic_area = (curve * (self.notch[:, None] - at > 0)).sum(axis=1)
        a, *others = (self.value(self.bend, x) for x in self.waves.values())
        b_a, c_a, d_a, e_a = (ratio(x, a) for x in others)
        return {
            "crest_time_s": (self.peak - self.onset) / self.fs_hz,
            "width_s": (curve[:, 1:] >= peak[:, None] / 2).mean(axis=1) * length / self.fs_hz,
            "delta_t_s": (self.diastolic - self.peak) / self.fs_hz,
            "reflection_index": ratio(diastolic, peak),
            "area_ratio": ratio(curve.sum(axis=1) - systolic_area, systolic_area),
            "b_a": b_a,
            "c_a": c_a,
            "d_a": d_a,
            "e_a": e_a,
            "ageing_index": b_a - c_a - d_a - e_a,
        }

    def _diastolic_wave(self, e: np.ndarray, upstroke: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The notch and the diastolic peak; of a mere shoulder, its start and flattest point."""
        last = self.end - 0.12 * (self.end - self.onset)
        latest = np.minimum(e + DIASTOLIC_S * self.fs_hz, last)
        rise = self._crest(self.slope, np.where(e > self.peak, e, np.nan), latest, "first")
        fall = self._crest(-self.slope, rise, last, "top")
        size = self.value(self.slope, rise) - self.value(self.slope, fall)
        rise[~(size > RIPPLE * self.value(self.slope, upstroke))] = np.nan
        notch = self._crest(-self.wave, self.peak, rise + 1)
        crest = self._crest(self.wave, rise - 1, last, "first")
        shoulder = ~(self.value(self.slope, rise) > 0) | ~(notch < crest)
        start = np.where(np.isnan(rise), np.nan, e)
        return np.where(shoulder, start, notch), np.where(shoulder, rise, crest)

    def _crest(
        self,
        x: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        which: Literal["highest", "first", "top"] = "highest",
        weights: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """A local maximum of `x` from `low` to `high`. The `top` need not be a turning point."""
        values = x[self.at]
        allowed = (self.at >= low[:, None]) & (self.at <= high[:, None])
        if which != "top":
            middle = values[:, 1:-1]
            allowed[:, 1:-1] &= (middle > values[:, :-2]) & (middle >= values[:, 2:])
            allowed[:, [0, -1]] = False
        merit = allowed if which == "first" else np.where(allowed, values * weights, -np.inf)
        at = _between(x, self.at[np.arange(len(values)), merit.argmax(axis=1)])
        return np.where(allowed.any(axis=1), at, np.nan)


def _between(x: np.ndarray, at: np.ndarray) -> np.ndarray:
    return vertex(x[None], np.zeros(len(at), np.intp), at)
