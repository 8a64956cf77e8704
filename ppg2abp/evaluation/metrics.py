"""The errors of several models on the same windows, each beside the best baseline's.

The input is the table of their `Sums`. Where its index has a level `seed`, the figures are means
over the seeds, and the intervals allow for them.
"""

from collections.abc import Collection, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.arterial import INDICES
from ppg2abp.dsp.rows import ratio
from ppg2abp.evaluation.intervals import Statistic, pooled_mean
from ppg2abp.evaluation.seeds import mean_over_seeds, sd_over_seeds
from ppg2abp.evaluation.standards import BHS_LIMITS_MMHG, grades
from ppg2abp.evaluation.sums import (
    COUNT,
    TARGETS,
    SubjectSums,
    Terms,
    deviation_sums,
    subject_sums,
    summed_by,
    window_counts,
)
from ppg2abp.evaluation.tracking import PRESSURES, STILL, correlation, tracking
from ppg2abp.evaluation.uncertainty import uncertainty_figures
from ppg2abp.evaluation.verdicts import judged, verdict
from ppg2abp.models.trivial import SKILL_BASELINES, WAVE_BASELINES

SCORED_TARGETS = (*TARGETS, "waveform")
DETAIL_MARGIN = 0.1  # of the baseline's error: the least that matters in a shape, beat or index


def _totals(by_subject: Terms) -> dict[str, Any]:
    """Add up each of the subjects' sums, such as that of their absolute errors, into one total."""
    return {term: values.sum() for term, values in by_subject.items()}


def _pressure_errors(model: Terms, reference: Terms, windows: np.ndarray) -> dict[str, Any]:
    """Compare one model's SBP, DBP or MAP with the reference: MAE, bias, SD, r, grades and more.

    `model` has each subject's sums of the errors, their squares and the like, `reference` those of
    the reference pressures, and `windows` each subject's number of windows.
    """
    totals, count = _totals(model), windows.sum()
    means = {term: total / count for term, total in totals.items()}
    error_variance = max(means["mse"] - means["me"] ** 2, 0)
    sxy, sxx, syy = deviation_sums(totals, _totals(reference), count)
    r_by_subject = correlation(*deviation_sums(model, reference, windows), windows)
    errors = {
        "mae": means["mae"],
        "me": means["me"],
        "sd": np.sqrt(error_variance * count / (count - 1)) if count > 1 else np.nan,
        "rmse": np.sqrt(means["mse"]),
        "r": correlation(sxy, sxx, syy, count),
        "r2": 1 - totals["mse"] / sxx if sxx > STILL * count else np.nan,
        "mape": 100 * means["relative_error"],
        "r_within": pd.Series(r_by_subject).mean(),  # of the subjects who have an r
    }
    if totals.get("has_interval") == count:
        errors["interval_coverage"] = means["inside_interval"]
        errors["interval_width"] = 2 * means["half_width"]
    errors |= {f"within_{limit}": means[f"within_{limit}"] for limit in BHS_LIMITS_MMHG}
    errors = {key: float(value) for key, value in errors.items()}
    errors |= uncertainty_figures(totals, count)
    return errors | grades(errors, subject_mean_errors=model["me"] / windows)


def _waveform_errors(model: Terms) -> dict[str, float]:
    """Return the MAE, bias, r, SD and RMSE of one model's waves against the arterial ones.

    `model` has each subject's sums of these over windows, with the counts `n` and `n_r`.
    `mae_unaligned` is against the arterial wave as recorded, not shifted into step with the PPG.
    """
    totals = _totals(model)
    means = {term: total / totals["n"] for term, total in totals.items()}
    return {
        "mae": means["mae"],
        "me": means["me"],
        "r": totals["r"] / totals["n_r"] if totals["n_r"] else np.nan,
        "mae_unaligned": means["mae_unaligned"],
        "sd": np.sqrt(max(means["mse"] - means["me"] ** 2, 0)),
        "rmse": np.sqrt(means["mse"]),
    }


def _errors_of_seed(sums: SubjectSums, name: str, target: str, seed: int) -> dict[str, Any]:
    """Return the MAE, bias and other errors of the model `name`, as trained with one seed.

    `target` is a pressure or the waveform. `sums` has each subject's summed errors, with a row for
    each training seed, and `seed` is the number of the row.
    """
    model = {term: values[seed] for term, values in sums[name, target].items()}
    if target == "waveform":
        return _waveform_errors(model)
    reference = {term: values[seed] for term, values in sums["ref", target].items()}
    return _pressure_errors(model, reference, window_counts(sums, name, target)[seed])


def _scored_on(sums: SubjectSums, names: Sequence[str], target: str) -> list[str]:
    """Return those of the models that have a scored window for this target."""
    return [
        name for name in names if (name, target) in sums and window_counts(sums, name, target).any()
    ]


def _lowest_mae(sums: SubjectSums, names: Sequence[str], target: str) -> str:
    """Return the model with the lowest MAE. All have the same windows, so the sums decide."""
    return min(names, key=lambda name: sums[name, target]["mae"].sum())


def _wave_baseline_sums(sums: SubjectSums, names: Sequence[str], wave: str) -> SubjectSums:
    """Return the summed errors of one of the WAVE_BASELINES, if it was scored on every wave.

    Its `wave` is stretched between a baseline's DBP and SBP. Of the baselines in `names`, the one
    whose stretched wave has the lowest MAE is taken.
    """
    waves = _scored_on(sums, [f"{wave}:{name}" for name in names], "waveform")
    if not waves:
        return {}
    best_wave = _lowest_mae(sums, waves, "waveform")
    baseline = best_wave.removeprefix(f"{wave}:")
    if sums[best_wave, "waveform"]["n"].sum() < sums[baseline, "waveform"]["n"].sum():
        return {}
    pressures = {(wave, target): sums[baseline, target] for target in TARGETS}
    return pressures | {(wave, "waveform"): sums[best_wave, "waveform"]}


def mae_difference(sums: SubjectSums, name: str, against: str, target: str) -> Statistic:
    """Return one model's MAE minus another's, paired by subject. Below zero, `name` is better."""
    difference = sums[name, target]["mae"] - sums[against, target]["mae"]
    return pooled_mean(difference, window_counts(sums, name, target))


def _skill(mae: float, baseline_mae: float, difference: Statistic) -> dict[str, Any]:
    """Return the skill, a model's MAE divided by the baseline's, with its confidence interval.

    `difference` is the model's MAE minus the baseline's. The interval is the difference's on the
    skill's scale, so that the two never tell different stories.
    """
    if not baseline_mae:
        return {"skill": np.nan, "skill_ci": None}
    interval = difference.interval(lowest=-baseline_mae)
    scaled = None if interval is None else [1 + end / baseline_mae for end in interval]
    return {"skill": mae / baseline_mae, "skill_ci": scaled}


def _target_figures(
    sums: SubjectSums, name: str, baseline: str, target: str, leak: bool
) -> dict[str, Any]:
    """Return a model's errors for one pressure or the waveform, and whether it beats `baseline`.

    `sums` has each subject's summed errors, and the figures are means over the training seeds. With
    `leak`, the model was trained on the scored data, so it is called neither better nor worse.
    """
    windows = window_counts(sums, name, target)
    seeds = range(len(windows))
    mae = pooled_mean(sums[name, target]["mae"], windows)
    baseline_mae = pooled_mean(sums[baseline, target]["mae"], windows)
    difference = mae_difference(sums, name, baseline, target)
    figures = {
        **mean_over_seeds(_errors_of_seed(sums, name, target, seed) for seed in seeds),
        "mae_ci": mae.interval(lowest=0),
        "trivial": baseline,
        **_skill(mae.value, baseline_mae.value, difference),
        **judged(difference, leak=leak),
    }
    if len(seeds) > 1:
        figures |= {"mae_by_seed": mae.by_seed, "mae_seed_sd": sd_over_seeds(mae.by_seed)}
    return figures


def detail_figures(terms: Terms | None, leak: bool = False) -> dict[str, Any] | None:
    """Return the error in a wave's shape, beats or index beside its baseline's, if it was scored.

    `terms` are summed by subject. An index also gets its mean error and its correlation.
    """
    if terms is None or not (windows := terms["n"]).any(axis=1).all():
        return None
    mae = pooled_mean(terms["mae"], windows)
    figures: dict[str, Any] = {"mae": mae.value, "mae_ci": mae.interval(lowest=0)}
    if "me" in terms:
        totals = {term: values.sum(axis=1) for term, values in terms.items()}
        sxy, sxx, syy = deviation_sums(totals, totals, totals["n"])
        figures["me"] = np.mean(totals["me"] / totals["n"])
        figures["r"] = np.mean(ratio(sxy, np.sqrt((sxx * syy).clip(min=0))).clip(-1, 1))
    figures |= dict.fromkeys(["baseline_mae", "skill", "skill_ci", "verdict"])
    if np.array_equal(terms["n_baseline"], windows):
        baseline_mae = pooled_mean(terms["baseline_mae"], windows).value
        difference = pooled_mean(terms["mae"] - terms["baseline_mae"], windows)
        figures |= {
            "baseline_mae": baseline_mae,
            **_skill(mae.value, baseline_mae, difference),
            "verdict": verdict(difference, leak=leak, margin=DETAIL_MARGIN * baseline_mae),
        }
    return figures | {"subjects": mae.subjects, "windows": round(windows.sum(axis=1).mean())}


def wave_details(sums: SubjectSums, name: str, leak: bool = False) -> dict[str, Any]:
    """Return the errors of one model's wave apart from its level, as far as they were scored.

    The shape stands beside `average_beat`'s, the `beats` beside no variation at all, and the
    `indices` beside constants.
    """
    details: dict[str, Any] = {}
    if shape := detail_figures(sums.get((name, "shape")), leak):
        keys = ("mae", "mae_ci", "skill", "skill_ci", "verdict")
        details = {f"shape_{key}": shape[key] for key in keys}
    if (name, INDICES[0]) in sums:
        details["beats"] = {p: detail_figures(sums[name, f"beat_{p}"], leak) for p in PRESSURES}
        details["indices"] = {index: detail_figures(sums[name, index], leak) for index in INDICES}
    return details


def summarise(
    sums: pd.DataFrame, names: Sequence[str], leaked: Collection[str] = ()
) -> dict[str, dict[str, Any]]:
    """Return metrics.json's `models`: each model's errors, beside those of the best baseline.

    `names` must include a baseline. `leaked` are the models that the audit found to have met the
    scored data, and they get no verdict.
    """
    by_subject = subject_sums(sums)
    for wave in WAVE_BASELINES:
        if stretched := _wave_baseline_sums(by_subject, names, wave):
            by_subject, names = by_subject | stretched, [*names, wave]
    models: dict[str, dict[str, Any]] = {name: dict.fromkeys(SCORED_TARGETS) for name in names}
    for target in SCORED_TARGETS:
        scored = _scored_on(by_subject, names, target)
        if not scored:
            continue
        baselines = SKILL_BASELINES + WAVE_BASELINES if target == "waveform" else SKILL_BASELINES
        best = _lowest_mae(by_subject, [name for name in scored if name in baselines], target)
        for name in scored:
            models[name][target] = _target_figures(by_subject, name, best, target, name in leaked)
    for name in names:
        if models[name]["waveform"]:
            models[name]["waveform"] |= wave_details(by_subject, name, name in leaked)
        by_pressure = {target: tracking(by_subject, name, target) for target in PRESSURES}
        models[name]["tracking"] = by_pressure if by_pressure["sbp"] else None
    return models


def differences(
    sums: pd.DataFrame, names: Sequence[str], leaked: Collection[str] = ()
) -> list[dict[str, Any]]:
    """Return metrics.json's `differences`: each model's MAE minus that of each one named before it.

    A pair gets no verdict if either model is among the `leaked`.
    """
    by_subject = subject_sums(sums)
    rows = []
    for target in SCORED_TARGETS:
        for against, name in combinations(_scored_on(by_subject, names, target), 2):
            difference = mae_difference(by_subject, name, against, target)
            pair = {"model": name, "against": against, "target": target}
            rows.append(pair | judged(difference, leak=name in leaked or against in leaked))
    return rows


def by_group(sums: pd.DataFrame, names: Sequence[str], key: str) -> pd.DataFrame:
    """Return the MAE and mean error of each model in each group of the index level `key`."""
    groups = summed_by(sums, key)
    windows = groups[COUNT]
    tables = []
    for name in names:
        columns = {"windows": windows.astype(int), "model": name}
        for term in ("mae", "me"):
            for target in TARGETS:
                columns[f"{target}_{term}"] = groups[name, target, term] / windows
        columns["waveform_mae"] = np.nan
        if (name, "waveform", "mae") in groups:
            waveform_windows = groups[name, "waveform", "n"]
            columns["waveform_mae"] = groups[name, "waveform", "mae"] / waveform_windows
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).sort_index(kind="stable").reset_index()
