"""Figures over several seeds, and paired intervals that hold together for a whole comparison.

An interval has a part for the subjects and a part for the seeds. Each takes its own t quantile,
and the two add in squares (Banerjee's method). Welch's pooled degrees of freedom would give
narrower intervals, which miss too often with two or three seeds.
"""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

from ppg2abp.evaluation.metrics import COUNT
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import TARGETS, by
from ppg2abp.models.trivial import BASELINES

ALPHA = 0.05
PAIRED_TARGETS = ("sbp", "dbp")
UNAVERAGED = ("audit", "notes", "note_codes", "cautions", "coefficients")


def seed_half_width(values: Any, alpha: float) -> float:
    """Of the interval for the mean of these seeds' figures. One seed gives 0."""
    if len(values) < 2:
        return 0.0
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return float(stats.t.isf(alpha / 2, len(values) - 1) * error)


def paired_interval(gaps: np.ndarray, windows: np.ndarray, alpha: float) -> list[float] | None:
    """For a difference in MAE. `gaps` is (seeds, subjects): the sums of the windows' differences.

    The subjects' part is a jackknife's, which allows for one subject having many of the windows.
    """
    if (count := len(windows)) < 2:
        return None
    mean = gaps.mean(axis=0)
    left_out = (mean.sum() - mean) / (windows.sum() - windows)
    subjects = stats.t.isf(alpha / 2, count - 1) * np.sqrt((count - 1) * left_out.var())
    by_seed = gaps.sum(axis=1) / windows.sum()
    half = float(np.hypot(subjects, seed_half_width(by_seed, alpha)))
    return [by_seed.mean() - half, by_seed.mean() + half]


def _pairs(models: Mapping[str, Any]) -> list[dict[str, str]]:
    """Each model against the best trivial guess, and against the first model."""
    first, *others = names = [name for name in models if name not in BASELINES]
    return [
        {"model": name, "against": against, "target": target}
        for target in PAIRED_TARGETS
        for name, against in [
            *((name, models[name][target]["trivial"]) for name in names),
            *((name, first) for name in others),
        ]
    ]


def contrasts(results: Mapping[str, Sequence[Scores]]) -> dict[str, list[dict[str, Any]]]:
    """Each result's differences in MAE, from its Scores by seed, with Bonferroni's correction."""
    found: dict[str, list[dict[str, Any]]]
    found = {key: _pairs(runs[0].metrics["models"]) for key, runs in results.items()}
    alpha = ALPHA / sum(map(len, found.values()))
    for key, runs in results.items():
        sums = [by(each._sums, "subject") for each in runs]
        windows = sums[0][COUNT].to_numpy()
        for pair in found[key]:
            own, other = ((pair[side], pair["target"], "mae") for side in ("model", "against"))
            gaps = np.array([each[own] - each[other] for each in sums])
            pair["difference"] = gaps.mean(axis=0).sum() / windows.sum()
            pair["difference_ci"] = paired_interval(gaps, windows, alpha)
    return found


def _widened(values: Sequence[float], intervals: Sequence[Sequence[float]]) -> list[float]:
    """The seeds' own intervals, which are for the subjects, around their mean."""
    mean, seeds = np.mean(values), seed_half_width(values, ALPHA)
    below, above = np.hypot(np.mean(intervals, axis=0) - mean, seeds)
    return [mean - below, mean + above]


def _mean(values: Sequence[Any]) -> Any:
    """Of the same part of each seed's metrics. A grade is the worst seed's."""
    first = values[0]
    if all(each == first for each in values):
        return first
    if any(each is None for each in values):
        return None
    if isinstance(first, list):
        # A learning curve's draws may differ in the guesses that they allow.
        alike = len(set(map(len, values))) == 1
        return [_mean(items) for items in zip(*values, strict=True)] if alike else None
    if isinstance(first, bool | str):
        return all(values) if isinstance(first, bool) else max(values)
    if not isinstance(first, dict):
        return float(np.mean(values))
    keys = [key for key in first if all(key in each for each in values)]
    found = {key: _mean([each[key] for each in values]) for key in keys}
    for key in keys:
        if found[key] is not None and found.get(interval := f"{key}_ci"):
            found[interval] = _widened(*([each[k] for each in values] for k in (key, interval)))
    return found


def over_seeds(runs: Sequence[Scores]) -> Scores:
    """The mean of the seeds' errors, not an ensemble's lower ones. The windows are the first's."""
    if len(runs) == 1:
        return runs[0]
    kept = {key: runs[0].metrics[key] for key in UNAVERAGED}
    mean = _mean([each.metrics | kept for each in runs])
    scores = replace(runs[0], metrics=mean)  # which copies them
    for name, target in product(mean["models"], (*TARGETS, "waveform")):
        if found := scores.metrics["models"][name][target]:
            maes = [each.metrics["models"][name][target]["mae"] for each in runs]
            found |= {"mae_by_seed": maes, "mae_seed_sd": statistics.stdev(maes)}
    return scores
