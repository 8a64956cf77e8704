"""The landmarks of each beat in a continuous filtered wave, and the indices made of them.

Positions are in samples, between whole ones, and NaN where a landmark is not there, or was
found in a place where it cannot be.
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
EJECTION_S = (0.12, 0.5)  # no heart ends its systole sooner or later after the foot


def find_feet(wave: np.ndarray, fs_hz: float, upstroke: np.ndarray) -> np.ndarray:
    """Walk back from each upstroke to its trough; or to its knee, if a tilt puts that far back.

    The knee is where the slope first falls to a small share of the upstroke's.
    """
    back = np.round(upstroke).astype(np.intp)[:, None] - np.arange(round(RISE_S * fs_hz) + 2)
    slope = -np.diff(wave[back.clip(0, len(wave) - 1)], axis=1)
    slope[:, -1] = 0  # the walk ends here at the latest
    to_trough = (slope <= 0).argmax(axis=1)
    to_knee = (slope <= DRIFT_SLOPE * slope[:, :1].clip(min=0)).argmax(axis=1)
    steps = np.where(to_trough - to_knee > DRIFT_S * fs_hz, to_knee, to_trough)
    return _between_samples(wave, (back[:, 0] - steps).clip(min=0))


class Landmarks:
    """The landmarks of the beats that run from `onset` by way of `upstroke` to `end`.

    These are the systolic `peak`, the `notch`, the `diastolic` peak, and the `waves` a to e, which
    are the turning points of the second derivative.
    """

    def __init__(
        self,
        wave: np.ndarray,
        fs_hz: float,
        onset: np.ndarray,
        upstroke: np.ndarray,
        end: np.ndarray,
    ) -> None:
        self.wave, self.fs_hz = wave, fs_hz
        self.onset, self.upstroke, self.end = onset, upstroke, end
        self.slope = np.gradient(ndimage.gaussian_filter1d(wave, max(SMOOTHING_S * fs_hz, 0.5)))
        self.curvature = np.gradient(self.slope)
        first = np.floor(onset - 0.05 * fs_hz).astype(np.intp)
        self._searched = (first[:, None] + np.arange(round(REACH_S * fs_hz))).clip(0, len(wave) - 1)

        latest_peak = np.minimum(upstroke + RISE_S * fs_hz, end - 1)
        self.waves = self._waves_a_to_e(first, latest_peak)
        # At the wrist the diastolic wave can be the higher one, so the search stops at e.
        systolic = self._maximum(wave, upstroke, self.waves["e"])
        highest = self._maximum(wave, upstroke, latest_peak, "top")
        self.peak = np.fmax(np.where(np.isnan(systolic), highest, systolic), upstroke)
        self.notch, self.diastolic = self._diastolic_wave()
        self._empty_impossible()

    def _empty_impossible(self) -> None:
        """Empty each landmark that is out of its order, and those that were found by way of it."""
        waves = self.waves
        waves["a"][waves["a"] < self.onset] = np.nan
        latest_b = self.peak + SMOOTHING_S * self.fs_hz  # in a round pulse, b is at the peak
        waves["b"][(waves["b"] <= self.upstroke) | (waves["b"] > latest_b)] = np.nan
        waves["e"][~self._may_end_systole(waves["e"])] = np.nan
        is_unbounded = np.isnan(waves["b"] + waves["e"])
        waves["c"][is_unbounded] = waves["d"][is_unbounded] = np.nan
        has_no_notch = ~self._may_end_systole(self.notch)
        self.notch[has_no_notch] = self.diastolic[has_no_notch] = np.nan

    def _may_end_systole(self, at: np.ndarray) -> np.ndarray:
        """Tell whether systole could end at these positions, one for each beat."""
        time_s = (at - self.onset) / self.fs_hz
        in_time = (time_s >= EJECTION_S[0]) & (time_s <= EJECTION_S[1])
        return in_time & (at > self.peak) & (at < self.end)

    def indices(self) -> dict[str, np.ndarray]:
        """Compute the standard indices of each beat's shape, by name, from its landmarks.

        `crest_time_s` runs from onset to systolic peak, and `delta_t_s` from there to the diastolic
        peak. `width_s` is the time above half height. `reflection_index` and `area_ratio` are the
        diastolic height and area over the systolic. `b_a` to `e_a` are the second derivative's
        waves b to e over its wave a, and `ageing_index` combines them.
        """
        length = self.end - self.onset
        at = self.onset[:, None] + length[:, None] * np.linspace(0, 1, 101)
        curve = self._height_at(at)
        peak, diastolic = self._height_at(np.column_stack([self.peak, self.diastolic])).T
        share_above_half = (curve[:, 1:] >= peak[:, None] / 2).mean(axis=1)
        systolic_area = curve.sum(axis=1, where=at < self.notch[:, None])
        a, *later_waves = (_value_at(self.curvature, wave) for wave in self.waves.values())
        b_a, c_a, d_a, e_a = (ratio(height, a) for height in later_waves)
        return {
            "crest_time_s": (self.peak - self.onset) / self.fs_hz,
            "width_s": share_above_half * length / self.fs_hz,
            "delta_t_s": (self.diastolic - self.peak) / self.fs_hz,
            "reflection_index": _positive(ratio(diastolic, peak)),
            "area_ratio": _positive(ratio(curve.sum(axis=1) - systolic_area, systolic_area)),
            "b_a": b_a,
            "c_a": c_a,
            "d_a": d_a,
            "e_a": e_a,
            "ageing_index": b_a - c_a - d_a - e_a,
        }

    def augmentation_percent(self) -> np.ndarray:
        """Return the late systolic pressure less the early one, in percent of the beat's height.

        The c wave parts the two. If the peak comes after it, the early pressure is the shoulder
        at c. Otherwise it is the peak, and the late one is the shoulder at d.
        """
        foot, peak, at_c, at_d = (
            _value_at(self.wave, at)
            for at in (self.onset, self.peak, self.waves["c"], self.waves["d"])
        )
        augmentation = np.where(self.peak > self.waves["c"], peak - at_c, at_d - peak)
        return 100 * ratio(augmentation, peak - foot)

    def _height_at(self, at: np.ndarray) -> np.ndarray:
        """Read each beat at a row of positions, above the line from its onset to its end."""
        onset, end = self.onset[:, None], self.end[:, None]
        at_onset, at_end = _value_at(self.wave, onset), _value_at(self.wave, end)
        line = at_onset + (at_end - at_onset) * (at - onset) / (end - onset)
        return _value_at(self.wave, at) - line

    def _waves_a_to_e(self, first: np.ndarray, latest_peak: np.ndarray) -> dict[str, np.ndarray]:
        """Find the second derivative's five turning points; NaN for one that is a mere ripple.

        a comes before the upstroke and b after it. e is the crest nearest to where systole should
        end, and c and d lie between b and e.
        """
        curvature, upstroke, length = self.curvature, self.upstroke, self.end - self.onset
        a = self._maximum(curvature, first, upstroke)
        b = self._maximum(-curvature, upstroke, latest_peak, "first")
        ripple = RIPPLE * _value_at(curvature, a)

        scale = np.sqrt(np.minimum(length / self.fs_hz, 1.3)) * self.fs_hz
        due, spread = upstroke + E_WAVE_S * scale, E_SPREAD_S * scale
        nearness = np.exp(-(((self._searched - due[:, None]) / spread[:, None]) ** 2) / 2)
        latest_e = np.minimum(due + 2 * spread, upstroke + 0.6 * length)
        e = self._maximum(curvature, b, latest_e, weights=nearness)
        e[~(_value_at(curvature, e) > ripple)] = np.nan

        c = self._maximum(curvature, b, e - 1)
        d = self._maximum(-curvature, c, e)
        distinct = _value_at(curvature, c) - _value_at(curvature, d) > ripple
        c[~distinct] = d[~distinct] = np.nan
        return {"a": a, "b": b, "c": c, "d": d, "e": e}

    def _diastolic_wave(self) -> tuple[np.ndarray, np.ndarray]:
        """Find the notch and the diastolic peak; of a mere shoulder, its start and flattest point.

        The diastolic wave shows as the slope's first crest after the e wave, which ends systole.
        """
        e = self.waves["e"]
        last = self.end - 0.12 * (self.end - self.onset)
        latest_rise = np.minimum(e + DIASTOLIC_S * self.fs_hz, last)
        rise = self._maximum(self.slope, np.where(e > self.peak, e, np.nan), latest_rise, "first")
        fall = self._maximum(-self.slope, rise, last, "top")
        size = _value_at(self.slope, rise) - _value_at(self.slope, fall)
        rise[~(size > RIPPLE * _value_at(self.slope, self.upstroke))] = np.nan
        notch = self._maximum(-self.wave, self.peak, rise + 1)
        crest = self._maximum(self.wave, rise - 1, last, "first")
        has_notch = (_value_at(self.slope, rise) > 0) & (notch < crest)
        shoulder_start = np.where(np.isnan(rise), np.nan, e)
        return np.where(has_notch, notch, shoulder_start), np.where(has_notch, crest, rise)

    def _maximum(
        self,
        x: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        which: Literal["highest", "first", "top"] = "highest",
        weights: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """Find a maximum of `x` between each beat's positions `low` and `high`; NaN if it has none.

        It is the `highest` local maximum after `weights`, the `first` one, or the `top` value,
        which need not be a turning point.
        """
        at, values = self._searched, x[self._searched]
        allowed = (at >= low[:, None]) & (at <= high[:, None])
        if which != "top":
            middle = values[:, 1:-1]
            allowed[:, 1:-1] &= (middle > values[:, :-2]) & (middle >= values[:, 2:])
            allowed[:, [0, -1]] = False
        merit = allowed if which == "first" else np.where(allowed, values * weights, -np.inf)
        best = _between_samples(x, at[np.arange(len(at)), merit.argmax(axis=1)])
        return np.where(allowed.any(axis=1), best, np.nan)


def _positive(values: np.ndarray) -> np.ndarray:
    """Empty the ratios that say a wave lies below its own beat's baseline."""
    return np.where(values > 0, values, np.nan)


def _value_at(x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Read `x` between its samples by linear interpolation. A NaN position gives NaN."""
    return np.interp(at, np.arange(len(x), dtype=float), x)


def _between_samples(x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Refine the whole-sample positions of extremes of `x`, by a parabola through each."""
    return vertex(x[None], np.zeros(len(at), np.intp), at)
