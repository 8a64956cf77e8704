"""Errors of several models on the same windows, with intervals bootstrapped over subjects.

The input is a table with a row a scored window: subject, ref_sbp, ref_dbp, ref_map, and for each
model NAME the columns NAME_sbp, NAME_dbp and NAME_map.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.evaluation.standards import grades
from ppg2abp.models.trivial import TRIVIAL

TARGETS = ("sbp", "dbp", "map")
RESAMPLES = 2000


class Bootstrap:
    """Resamples of the subjects. The same ones serve every model, so comparisons are paired."""

    def __init__(self, subjects: pd.Series) -> None:
        self.person, names = pd.factorize(subjects)
        self.subjects = len(names)
        chance = np.full(self.subjects, 1 / self.subjects)
        self.draws = np.random.default_rng(0).multinomial(self.subjects, chance, RESAMPLES)

    def interval(self, values: np.ndarray, over: np.ndarray | None = None) -> list[float] | None:
        """95% interval of the mean of `values`, or of its ratio to the mean of `over`."""
        if self.subjects < 2:
            return None
        over = np.ones(len(values)) if over is None else over
        top, bottom = (self.draws @ np.bincount(self.person, each) for each in (values, over))
        return np.quantile(top / np.maximum(bottom, 1e-12), [0.025, 0.975]).tolist()


def correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if min(a.std(), b.std()) > 1e-6 else np.nan


def errors(estimate: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    error = estimate - truth
    return {
        "mae": float(np.abs(error).mean()),
        "me": float(error.mean()),
        "sd": float(error.std(ddof=1)) if len(error) > 1 else np.nan,
        "rmse": float(np.sqrt(np.mean(error**2))),
        "r": correlation(estimate, truth),
        "r2": float(1 - np.mean(error**2) / truth.var()) if truth.var() > 1e-9 else np.nan,
        "mape": float(100 * np.abs(error / truth).mean()),
    }


def _skill(
    absolute: dict[str, np.ndarray], bootstrap: Bootstrap, trivial: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """Each model's MAE interval, and its MAE against the best trivial guess's."""
    rivals = [name for name in absolute if name in trivial]
    best = min(rivals, key=lambda name: absolute[name].mean())
    return {
        name: {
            "mae_ci": bootstrap.interval(own),
            "trivial": best,
            "skill": float(own.mean() / absolute[best].mean()) if absolute[best].any() else np.nan,
            "skill_ci": bootstrap.interval(own, absolute[best]),
            "difference": float((own - absolute[best]).mean()),
            "difference_ci": bootstrap.interval(own - absolute[best]),
        }
        for name, own in absolute.items()
    }


def wave_errors(
    name: str, waves: np.ndarray, abp: np.ndarray, unaligned: np.ndarray
) -> pd.DataFrame:
    """Each window's waveform error, as columns for `summarise`. A flat line has one sample."""
    known, raw = np.isfinite(abp), np.isfinite(unaligned)
    count = np.where(known.any(1), known.sum(1), np.nan)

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
        / np.maximum(raw.sum(1), 1),
    }
    return pd.DataFrame(columns).add_prefix(f"{name}_wave_")


def _waveforms(
    table: pd.DataFrame, names: Sequence[str], trivial: Sequence[str]
) -> dict[str, dict[str, Any]]:
    names = [name for name in names if f"{name}_wave_mae" in table]
    if not names or (table := table[table[f"{names[0]}_wave_mae"].notna()]).empty:
        return {}
    absolute = {name: table[f"{name}_wave_mae"].to_numpy() for name in names}
    results = _skill(absolute, Bootstrap(table["subject"]), trivial)
    for name in names:
        parts = ("mae", "me", "mse", "r", "mae_unaligned")
        means = {part: float(table[f"{name}_wave_{part}"].mean()) for part in parts}
        mse = means.pop("mse")
        spread = {"sd": max(mse - means["me"] ** 2, 0) ** 0.5, "rmse": mse**0.5}
        results[name] = means | spread | results[name]
    return results


def summarise(
    table: pd.DataFrame, names: Sequence[str], trivial: Sequence[str] = TRIVIAL
) -> dict[str, dict[str, Any]]:
    """The `models` part of metrics.json. `names` must include a trivial guess."""
    bootstrap = Bootstrap(table["subject"])
    models: dict[str, dict[str, Any]] = {name: {} for name in names}
    for target in TARGETS:
        truth = table[f"ref_{target}"].to_numpy(float)
        estimates = {name: table[f"{name}_{target}"].to_numpy(float) for name in names}
        absolute = {name: np.abs(estimate - truth) for name, estimate in estimates.items()}
        for name, skill in _skill(absolute, bootstrap, trivial).items():
            found: dict[str, Any] = errors(estimates[name], truth) | skill
            found |= grades(estimates[name] - truth, bootstrap.subjects)
            half_width = table.get(f"{name}_{target}_half_width")
            if half_width is not None and half_width.notna().all():
                inside = absolute[name] <= half_width.to_numpy()
                found["interval_coverage"] = float(inside.mean())
                found["interval_width"] = float(2 * half_width.mean())
            models[name][target] = found
    waveforms = _waveforms(table, names, trivial)
    return {name: found | {"waveform": waveforms.get(name)} for name, found in models.items()}


def by_group(table: pd.DataFrame, names: Sequence[str], groups: pd.Series) -> pd.DataFrame:
    """MAE and mean error of each model in each group: a row a group and model."""
    rows = []
    for name in names:
        error = pd.DataFrame({t: table[f"{name}_{t}"] - table[f"ref_{t}"] for t in TARGETS})
        columns = error.abs().add_suffix("_mae").join(error.add_suffix("_me"))
        columns["waveform_mae"] = table.get(f"{name}_wave_mae", np.nan)
        grouped = columns.groupby(groups, observed=True)
        rows.append(grouped.size().to_frame("windows").assign(model=name).join(grouped.mean()))
    return pd.concat(rows).sort_index(kind="stable").reset_index()
