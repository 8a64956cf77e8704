"""Sums of errors by subject. Every figure follows from them, so windows can be scored in pieces.

The input is a table with a row a scored window: ref_sbp, ref_dbp, ref_map, and for each model NAME
the columns NAME_sbp, NAME_dbp and NAME_map. NAME_sbp_half_width, NAME_sbp_change and NAME_wave_*
are optional.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ppg2abp.evaluation.standards import BHS_LIMITS_MMHG
from ppg2abp.evaluation.tracking import change_terms

TARGETS = ("sbp", "dbp", "map")
WAVE_PARTS = ("mae", "me", "mse", "r", "mae_unaligned")
CENTRE_MMHG = 100.0  # taken off before squaring, which keeps the sums exact enough
MAX_WAITING = 16
Terms = dict[str, np.ndarray]


def wave_errors(
    name: str, waves: np.ndarray, abp: np.ndarray, unaligned: np.ndarray
) -> dict[str, np.ndarray]:
    """Each window's waveform errors, as columns. A flat line has one sample."""
    known, raw = np.isfinite(abp), np.isfinite(unaligned)
    count = np.where(known.any(1), known.sum(1), np.nan)
    known = True if known.all() else known  # a mask slows every sum down

    def mean(values: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=1, where=known) / count

    error = waves - abp
    own, true = waves - waves.mean(1, keepdims=True), abp - mean(abp)[:, None].astype(np.float32)
    spread = np.sqrt(np.mean(own**2, axis=1) * mean(true**2))
    columns = {
        "mae": mean(np.abs(error)),
        "me": mean(error),
        "mse": mean(error**2),
        "r": mean(own * true) / np.where(spread > 0, spread, np.nan),
        "mae_unaligned": np.sum(np.abs(waves - unaligned), axis=1, where=raw)
        / np.where(np.isnan(count), np.nan, np.maximum(raw.sum(1), 1)),
    }
    return {f"{name}_wave_{part}": values for part, values in columns.items()}


def terms(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """What each window adds to the sums. Columns are (model, target, term); NaN adds nothing."""
    found = {("ref", "", "n"): np.ones(len(table))}
    for target in TARGETS:
        truth = table[f"ref_{target}"].to_numpy(float)
        centred = truth - CENTRE_MMHG
        found |= {("ref", target, "t"): centred, ("ref", target, "t2"): centred**2}
        for name in names:
            if f"{name}_{target}" not in table:
                continue
            error = table[f"{name}_{target}"].to_numpy(float) - truth
            size = np.abs(error)
            own = {"mae": size, "me": error, "mse": error**2, "et": error * centred}
            own["ape"] = size / truth
            own |= {f"within_{limit}": size <= limit for limit in BHS_LIMITS_MMHG}
            if (column := f"{name}_{target}_half_width") in table:
                half = table[column].to_numpy()
                own |= {"half_width": half, "inside": size <= half, "widths": np.isfinite(half)}
            if (column := f"{name}_{target}_change") in table:
                true = table[f"ref_{target}_change"].to_numpy(float)
                own |= change_terms(table[column].to_numpy(float), true)
            found |= {(name, target, term): values for term, values in own.items()}
    for name in (name for name in names if f"{name}_wave_mae" in table):
        own = {part: table[f"{name}_wave_{part}"].to_numpy() for part in WAVE_PARTS}
        own |= {"n": np.isfinite(own["mae"]), "n_r": np.isfinite(own["r"])}
        found |= {(name, "waveform", term): values for term, values in own.items()}
    values = np.array(list(found.values()), float).T
    return pd.DataFrame(values, table.index, pd.MultiIndex.from_tuples(found), copy=False)


class Sums:
    """Running sums of `terms`, a row for each combination of some keys."""

    def __init__(self) -> None:
        self._parts: list[pd.DataFrame] = []

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, values: pd.DataFrame, keys: Sequence[pd.Series]) -> None:
        self._parts.append(values.groupby(list(keys), observed=True, sort=False).sum())
        if len(self._parts) > MAX_WAITING:
            self._parts = [self.table()]

    def table(self) -> pd.DataFrame:
        joined = pd.concat(self._parts)
        return joined.groupby(level=joined.index.names, observed=True, sort=False).sum()


def unpacked(sums: pd.DataFrame) -> dict[tuple[str, str], Terms]:
    """The columns by model and target, as arrays: pandas is slow to pick from three levels."""
    found: dict[tuple[str, str], Terms] = {}
    for (name, target, term), values in zip(sums.columns, sums.to_numpy(float).T, strict=True):
        found.setdefault((name, target), {})[term] = values
    return found


def by(sums: pd.DataFrame, *keys: str) -> pd.DataFrame:
    return sums.groupby(level=list(keys), observed=True, sort=False).sum()
