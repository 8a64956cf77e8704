"""A wave's errors apart from its level: in its shape, its single beats and its indices.

The functions of arrays come first. `detail_columns` gives their results for each window,
`detail_terms` makes terms of those to be summed, and metrics.py turns the sums into figures.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppg2abp.dsp.arterial import INDICES, MAX_SHIFT_S, PressureBeats, wave_indices, without_gaps
from ppg2abp.dsp.rows import ratio, row_mean
from ppg2abp.dsp.upstrokes import find_upstrokes
from ppg2abp.models.trivial import AVERAGE_BEAT, STRETCHED

BEAT_PRESSURES = ("sbp", "dbp")
MIN_BEATS = 2  # in a window, for them to differ from their mean
FLAT = 1e-6  # a wave with lower beats cannot be stretched


class Line:
    """Windows of an arterial line in step with the PPG, against which waves are scored.

    Every array is (windows, samples), and every result has one value a window. It is NaN where
    the line has no beats.
    """

    def __init__(self, abp: np.ndarray, fs_hz: float) -> None:
        """Find the line's beats, at which every wave's SBP and DBP are then read."""
        self.abp, self.fs_hz, filled = abp, fs_hz, without_gaps(abp)
        self._beats = PressureBeats.of(find_upstrokes(filled, fs_hz), abp, fs_hz)
        self._pressures = self._beats.pressures(filled)

    def _mean(self, by_beat: np.ndarray) -> np.ndarray:
        """Average a value of each beat over its window."""
        return row_mean(self._beats.window, by_beat, len(self.abp))

    def shape_error(self, waves: np.ndarray) -> np.ndarray:
        """Return each wave's MAE once stretched to the line's SBP and DBP, at its best small shift.

        The waves may be in any units. A flat one is put halfway between SBP and DBP.
        """
        true_sbp, true_dbp = map(self._mean, self._pressures)
        sbp, dbp = map(self._mean, self._beats.pressures(waves))
        gain = np.nan_to_num(ratio(true_sbp - true_dbp, np.where(sbp - dbp > FLAT, sbp - dbp, 0)))
        offset = (true_sbp + true_dbp - gain * (sbp + dbp)) / 2
        stretched = waves * gain[:, None].astype(np.float32) + offset[:, None].astype(np.float32)

        # Every shift is judged on the same samples of the line.
        reach, samples = int(MAX_SHIFT_S * self.fs_hz + 1e-6), waves.shape[1]
        line = self.abp[:, reach : samples - reach]
        weights = np.isfinite(line).astype(np.float32)
        line, errors = np.nan_to_num(line), []
        for first in range(2 * reach + 1):
            error = stretched[:, first : first + line.shape[1]] - line
            errors.append(np.einsum("ij,ij->i", np.abs(error, out=error), weights))
        return ratio(np.min(errors, axis=0), weights.sum(axis=1)).astype(float)

    def beat_errors(self, waves: np.ndarray | None) -> dict[str, np.ndarray]:
        """Return the MAE of each beat's `sbp` and `dbp`, taken about their window's mean.

        The waves are in mmHg. None stands for a wave with no variation at all.
        """
        window, errors = self._beats.window, {}
        enough = np.bincount(window, minlength=len(self.abp)) >= MIN_BEATS
        estimated = (0, 0) if waves is None else self._beats.pressures(waves)
        for name, own, true in zip(BEAT_PRESSURES, estimated, self._pressures, strict=True):
            error = own - true
            about_mean = error - self._mean(error)[window]
            errors[name] = np.where(enough, self._mean(np.abs(about_mean)), np.nan)
        return errors


class BaselineWaves(NamedTuple):
    """For each window, the average beat at its PPG's beats, and a constant for each of INDICES."""

    waves: np.ndarray
    indices: np.ndarray


def detail_columns(
    line: Line,
    ppg: np.ndarray,
    model_waves: Mapping[str, np.ndarray],
    baseline: BaselineWaves | None,
    irregular: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return each window's errors in shape and in single beats, and its indices, as columns.

    They are NAME_wave_shape, NAME_wave_beat_sbp, NAME_wave_form_factor and the like. The name
    `ref` has the line's own indices, and its beats' departures from their mean.
    """
    shapes = {**model_waves, STRETCHED: ppg}
    columns = {}
    if baseline is not None:
        shapes[AVERAGE_BEAT] = baseline.waves
        for index, constants in zip(INDICES, baseline.indices.T, strict=True):
            columns[f"ref_constant_{index}"] = constants
    for name, waves in shapes.items():
        columns[f"{name}_wave_shape"] = line.shape_error(waves)
    for name, waves in {**model_waves, "ref": line.abp}.items():
        for pressure, errors in line.beat_errors(None if name == "ref" else waves).items():
            columns[f"{name}_wave_beat_{pressure}"] = errors
        for index, values in wave_indices(waves, line.fs_hz, irregular).items():
            columns[f"{name}_wave_{index}"] = values
    return columns


def _paired(error: np.ndarray, baseline_error: np.ndarray) -> dict[str, np.ndarray]:
    """Return the terms of an absolute error and of its baseline's, which may be missing."""
    known = np.isfinite(error)
    return {
        "n": known,
        "mae": np.abs(error),
        "n_baseline": known & np.isfinite(baseline_error),
        "baseline_mae": np.where(known, np.abs(baseline_error), np.nan),
    }


def index_terms(
    estimate: np.ndarray, true: np.ndarray, constant: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the terms of an index's agreement with the line's, where both have a value."""
    error = estimate - true
    true = np.where(np.isfinite(error), true, np.nan)
    return _paired(error, constant - true) | {
        "me": error,
        "mse": error**2,
        "error_times_ref": error * true,
        "centred": true,
        "centred_squared": true**2,
    }


def detail_terms(table: pd.DataFrame, name: str) -> dict[str, dict[str, np.ndarray]]:
    """Return one model's terms from `detail_columns`, by `shape`, `beat_sbp`, index and so on."""

    def column(label: str) -> np.ndarray:
        """Read a column, which is all NaN if the table lacks it."""
        return table[label].to_numpy(float) if label in table else np.full(len(table), np.nan)

    terms = {}
    if (own := f"{name}_wave_shape") in table:
        terms["shape"] = _paired(column(own), column(f"{AVERAGE_BEAT}_wave_shape"))
    for part in (f"beat_{pressure}" for pressure in BEAT_PRESSURES):
        if (own := f"{name}_wave_{part}") in table:
            terms[part] = _paired(column(own), column(f"ref_wave_{part}"))
    for index in INDICES:
        if (own := f"{name}_wave_{index}") in table:
            true, constant = column(f"ref_wave_{index}"), column(f"ref_constant_{index}")
            terms[index] = index_terms(column(own), true, constant)
    return terms
