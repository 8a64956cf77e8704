"""Errors of several models on the same windows, with intervals bootstrapped over subjects.

The input is their Sums, a row a subject.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.evaluation.standards import BHS_LIMITS_MMHG, grades
from ppg2abp.evaluation.sums import TARGETS, Terms, by, unpacked
from ppg2abp.evaluation.tracking import PRESSURES, STILL, tracking
from ppg2abp.models.trivial import SKILL_BASELINES, STRETCHED

RESAMPLES = 2000
COUNT = ("ref", "", "n")


class Bootstrap:
    """Resamples of the subjects. The same ones serve every model, so comparisons are paired."""

    def __init__(self, subjects: int) -> None:
        chance, rng = np.full(subjects, 1 / subjects), np.random.default_rng(0)
        self.draws = np.ones((RESAMPLES, subjects), np.float32)
        for row in self.draws if subjects > 1 else ():
            row[:] = rng.multinomial(subjects, chance)

    def ratios(self, top: Any, bottom: Any) -> np.ndarray:
        """The ratio of two sums, given by subject, in each resample."""
        top, bottom = (self.draws @ np.asarray(each, np.float32) for each in (top, bottom))
        return top / np.maximum(bottom, 1e-12)

    def interval(self, top: Any, bottom: Any) -> list[float] | None:
        """The 95% interval of that ratio."""
        if self.draws.shape[1] < 2:
            return None
        ratios = self.ratios(top, bottom)[self.draws @ np.asarray(bottom, np.float32) > 0]
        return np.quantile(ratios, [0.025, 0.975]).tolist() if len(ratios) else None


def _totals(own: Terms) -> dict[str, Any]:
    return {term: values.sum() for term, values in own.items()}


def _correlation(own: Any, truth: Any, count: Any) -> Any:
    """Of estimate and truth, from their sums in all or by subject."""
    me, mean = own["me"] / count, truth["t"] / count
    variance = truth["t2"] / count - mean**2
    shared = variance + own["et"] / count - me * mean
    own_variance = own["mse"] / count - me**2 + 2 * shared - variance
    varies = np.minimum(variance, own_variance) > STILL
    return np.where(varies, shared / np.sqrt(np.where(varies, variance * own_variance, 1)), np.nan)


def _errors(own: Terms, truth: Terms, counts: np.ndarray) -> dict[str, Any]:
    total, whole, count = _totals(own), _totals(truth), counts.sum()
    mean = {term: value / count for term, value in total.items()}
    variance = whole["t2"] / count - (whole["t"] / count) ** 2
    spread = max(mean["mse"] - mean["me"] ** 2, 0)
    found = {
        "mae": mean["mae"],
        "me": mean["me"],
        "sd": np.sqrt(spread * count / (count - 1)) if count > 1 else np.nan,
        "rmse": np.sqrt(mean["mse"]),
        "r": _correlation(total, whole, count),
        "r2": 1 - mean["mse"] / variance if variance > STILL else np.nan,
        "mape": 100 * mean["ape"],
        "r_within": pd.Series(_correlation(own, truth, counts)).mean(),
    }
    if total.get("widths") == count:
        found |= {"interval_coverage": mean["inside"], "interval_width": 2 * mean["half_width"]}
    found = {key: float(value) for key, value in found.items()}
    shares = np.array([mean[f"within_{limit}"] for limit in BHS_LIMITS_MMHG])
    return found | grades(found, shares, own["me"] / counts)


def _wave_errors(own: Terms) -> dict[str, Any]:
    total = _totals(own)
    mae, me, mse, unaligned = (total[t] / total["n"] for t in ("mae", "me", "mse", "mae_unaligned"))
    r = float(total["r"] / total["n_r"]) if total["n_r"] else np.nan
    spread = {"sd": max(mse - me**2, 0) ** 0.5, "rmse": mse**0.5}
    return {"mae": mae, "me": me, "r": r, "mae_unaligned": unaligned} | spread


def _absolute(
    sums: pd.DataFrame, names: Sequence[str], target: str
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each model's sum of absolute errors by subject, and the subjects' counts of windows."""
    names = [name for name in names if (name, target, "mae") in sums]
    counts = sums[(names[0], target, "n") if names and target == "waveform" else COUNT].to_numpy()
    found = {name: sums[name, target, "mae"].to_numpy()[counts > 0] for name in names}
    return (found if counts.any() else {}), counts[counts > 0]


def with_stretched(sums: pd.DataFrame, names: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Of the PPG stretched to each guess, the best becomes the guess `stretched_ppg`."""
    options = {name: f"{STRETCHED}:{name}" for name in names}
    errors, _ = _absolute(sums, list(options.values()), "waveform")
    if not errors:
        return sums, list(names)
    best = min(
        (name for name in names if options[name] in errors), key=lambda n: errors[options[n]].sum()
    )
    own = pd.concat([sums[best][list(TARGETS)], sums[options[best]]], axis=1)
    return pd.concat([sums, pd.concat({STRETCHED: own}, axis=1)], axis=1), [*names, STRETCHED]


def summarise(sums: pd.DataFrame, names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The `models` part of metrics.json. `names` must include a trivial guess."""
    sums, names = with_stretched(by(sums, "subject"), names)
    terms, everyone, windows = unpacked(sums), Bootstrap(len(sums)), sums[COUNT].to_numpy()
    models: dict[str, dict[str, Any]] = {n: dict.fromkeys((*TARGETS, "waveform")) for n in names}
    for target in (*TARGETS, "waveform"):
        absolute, counts = _absolute(sums, names, target)
        if not absolute:
            continue
        bootstrap = everyone if len(counts) == len(sums) else Bootstrap(len(counts))
        rivals = (*SKILL_BASELINES, STRETCHED) if target == "waveform" else SKILL_BASELINES
        best = min((n for n in absolute if n in rivals), key=lambda n: absolute[n].sum())
        for name, own in absolute.items():
            rival = absolute[best]
            if target in TARGETS:
                found = _errors(terms[name, target], terms["ref", target], windows)
            else:
                found = _wave_errors(terms[name, target])
            models[name][target] = found | {
                "mae_ci": bootstrap.interval(own, counts),
                "trivial": best,
                "skill": float(own.sum() / rival.sum()) if rival.any() else np.nan,
                "skill_ci": bootstrap.interval(own, rival),
                "difference": float((own - rival).sum() / counts.sum()),
                "difference_ci": bootstrap.interval(own - rival, counts),
            }
    for name, model in models.items():
        followed = {
            t: tracking(terms[name, t], terms["ref", t], windows, everyone) for t in PRESSURES
        }
        model["tracking"] = followed if followed["sbp"] else None
    return models


def differences(sums: pd.DataFrame, names: Sequence[str]) -> list[dict[str, Any]]:
    """Each model's MAE less each earlier one's, on the same windows."""
    rows = []
    for target in (*TARGETS, "waveform") if len(names) > 1 else ():
        absolute, counts = _absolute(by(sums, "subject"), names, target)
        bootstrap = Bootstrap(max(len(counts), 1))
        for against, model in combinations(absolute, 2):
            gap = absolute[model] - absolute[against]
            pair = {"model": model, "against": against, "target": target}
            pair["difference"] = gap.sum() / counts.sum()
            rows.append(pair | {"difference_ci": bootstrap.interval(gap, counts)})
    return rows


def by_group(sums: pd.DataFrame, names: Sequence[str], key: str) -> pd.DataFrame:
    """MAE and mean error of each model in each group: a row a group and model."""
    groups, rows = by(sums, key), []
    counts = groups[COUNT]
    for name in names:
        columns = {"windows": counts.astype(int), "model": name}
        for term in ("mae", "me"):
            columns |= {f"{t}_{term}": groups[name, t, term] / counts for t in TARGETS}
        wave, known = (groups.get((name, "waveform", term), np.nan) for term in ("mae", "n"))
        rows.append(pd.DataFrame(columns).assign(waveform_mae=wave / known))
    return pd.concat(rows).sort_index(kind="stable").reset_index()
