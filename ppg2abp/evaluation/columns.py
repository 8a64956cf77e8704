"""Estimates and the trivial guesses for some windows, as the columns that Sums takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.history import Observed
from ppg2abp.calibration.methods import Calibrated
from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.sums import TARGETS, WAVE_PARTS, wave_errors
from ppg2abp.models.cuff import reference_spans, span_means
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.trivial import STRETCHED, Baselines, people_of

WAVE_BLOCK = 128  # windows at a time, which then stay in the processor's cache


def guess_estimates(
    guesses: Baselines, observed: Observed, period_s: float | None
) -> dict[str, Estimate]:
    """The guesses that these windows and readings allow. None means no calibration."""
    table = observed.windows.table
    return guesses.predict(table, None if period_s is None else observed.held, period_s or np.inf)


def knows_people(guesses: Baselines, table: pd.DataFrame) -> bool:
    """Whether the guess `demographics` is more than the mean here."""
    return bool(guesses.demographics) and bool(np.isfinite(people_of(table)).any())


def _wave_columns(
    windows: Windows, estimates: Mapping[str, Estimate], guessed: Mapping[str, Estimate]
) -> dict[str, np.ndarray]:
    assert windows.abp is not None and windows.abp_unaligned is not None
    own = {name: each.abp for name, each in estimates.items() if each.abp is not None}
    names = [*own, *guessed, *(f"{STRETCHED}:{name}" for name in guessed if own)]
    found = {
        f"{n}_wave_{part}": np.full(len(windows), np.nan) for n in names for part in WAVE_PARTS
    }
    for first in range(0, len(windows), WAVE_BLOCK):
        rows = slice(first, first + WAVE_BLOCK)
        if np.isnan(abp := windows.abp[rows]).all():
            continue
        unaligned, ppg = windows.abp_unaligned[rows], windows.ppg[rows]
        waves = {name: wave[rows] for name, wave in own.items()}
        for name, guess in guessed.items():
            sbp, dbp, mean = (getattr(guess, t)[rows, None].astype(np.float32) for t in TARGETS)
            waves[name] = mean
            if own:
                waves[f"{STRETCHED}:{name}"] = dbp + (sbp - dbp) * ppg
        for name, wave in waves.items():
            for column, values in wave_errors(name, wave, abp, unaligned).items():
                found[column][rows] = values
    return found


def estimate_columns(
    windows: Windows, results: Mapping[str, Calibrated], guessed: Mapping[str, Estimate]
) -> pd.DataFrame:
    """A row a window. Where the reference is a cuff reading, estimates are means over its span."""
    estimates = {name: result.estimate for name, result in results.items()}
    columns: dict[str, Any] = {}
    for name, estimate in {**estimates, **guessed}.items():
        columns |= {f"{name}_{target}": getattr(estimate, target) for target in TARGETS}
        for place, target in enumerate(TARGETS[:2] if name in results else ()):
            columns[f"{name}_{target}_half_width"] = results[name].half_width[:, place]
    values, spans = np.column_stack(list(columns.values())), reference_spans(windows)
    known = np.isfinite(values)
    means = span_means(np.where(known, values, 0), spans)
    with np.errstate(invalid="ignore"):
        means /= span_means(known, spans)
    waves = pd.DataFrame(_wave_columns(windows, estimates, guessed))
    return pd.concat([pd.DataFrame(means, columns=list(columns)), waves], axis=1)
