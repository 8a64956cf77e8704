"""A comparison's Scores, one for each scheme and calibration, in the shapes of its files."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.evaluation.metrics import SCORED_TARGETS, differences, summarise
from ppg2abp.evaluation.references import ESTIMATES
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.seeds import mean_over_seeds
from ppg2abp.evaluation.sums import TARGETS, with_seed_level
from ppg2abp.models.trivial import BASELINES, SKILL_BASELINES

RECIPE = "_recipe_"  # in a model's config: the sections of the run's that it has changed, in full
WINDOW_COLUMNS = ["start_s", "end_s", "accepted", "reason", "hr_bpm", "source", "record", "subject"]
WINDOW_COLUMNS += ["ref_sbp", "ref_dbp", "ref_map", "ref_reason"]
CURVE_FIGURES = ("mae", "mae_ci", "mae_seed_sd", "difference", "difference_ci")
RESULT_COLUMNS = ("validation", "calibration", "personal", "optimistic", "subjects", "windows")
# These keys of metrics.json are the same for every scheme, so only the first has them.
SHARED = ("format_version", "data", "part", "counts", "skipped", "record_notes")
# These are the first seed's.
UNAVERAGED = (
    "audit",
    "notes",
    "note_codes",
    "cautions",
    "coefficients",
    "corruptions",
    "robustness",
)


def over_seeds(runs: Sequence[Scores]) -> Scores:
    """Merge the Scores of several seeds into their mean, with intervals that allow for the seeds.

    The errors are averaged, not the estimates: an ensemble would score better than any one
    training. The windows are the first seed's.
    """
    first = runs[0]
    if len(runs) == 1:
        return first
    sums = with_seed_level([run._sums for run in runs])
    names = [name for name in first._names if all(name in run._names for run in runs)]
    leaked = first.metrics["audit"]["models"]
    unaveraged = {key: first.metrics[key] for key in UNAVERAGED if key in first.metrics}
    metrics = mean_over_seeds(run.metrics | unaveraged for run in runs)
    averaged, metrics["models"] = metrics["models"], summarise(sums, names, leaked)
    for name, target in product(names, TARGETS):  # a user's own metrics do not follow from the sums
        metrics["models"][name][target] = averaged[name][target] | metrics["models"][name][target]
    metrics["differences"] = differences(sums, [n for n in names if n not in BASELINES], leaked)
    return replace(first, metrics=metrics, _sums=sums)


def mean_coefficients(tables: list[pd.DataFrame]) -> list[Any]:
    """Summarise a regression's coefficients over the folds, from a table for each fold.

    Each feature gets their mean, their SD, and the share of the folds that use it.
    """
    summary = tables[0][["feature"]].copy()
    for target in ("sbp", "dbp"):
        by_fold = np.array([table[target] for table in tables])
        summary[target] = by_fold.mean(axis=0)
        summary[f"{target}_sd"] = by_fold.std(axis=0)
        summary[f"{target}_used"] = (by_fold != 0).mean(axis=0)
    return summary.to_dict("records")


def _estimate_columns(scores: Scores, names: Sequence[str], rows: pd.Index) -> pd.DataFrame:
    """Tabulate the named models' pressures for the windows numbered `rows`, for windows.csv.

    Each window also gets its fold, counted from 1, and whether it was scored.
    """
    windows = scores.windows.set_index("row")
    columns = [f"{name}_{target}" for name in names for target in TARGETS]
    accepted = windows.loc[windows["accepted"], ["fold", "scored", *columns]]
    table = accepted.assign(fold=accepted["fold"].astype("Int64") + 1).reindex(rows)
    return table.assign(scored=table["scored"].eq(True))  # a rejected window's NaN becomes False


def _result_columns(result: Scores, by_seed: Mapping[int, Scores], rows: pd.Index) -> pd.DataFrame:
    """Tabulate every model's estimates under one validation and calibration, for windows.csv.

    `result` has the first seed's windows, of which `rows` are wanted, and `by_seed` each seed's own
    scores. Each later seed adds columns `seedN/...` for the models whose errors vary with it.
    """
    models = result.metrics["models"]
    varying = [name for name in result._names if models[name]["sbp"].get("mae_seed_sd")]
    parts = [_estimate_columns(result, result._names, rows)]
    for seed, run in list(by_seed.items())[1:]:
        estimates = _estimate_columns(run, varying, rows).drop(columns=["fold", "scored"])
        parts.append(estimates.add_prefix(f"seed{seed}/"))
    return pd.concat(parts, axis=1)


def joined(
    results: Mapping[str, Scores], runs: Mapping[str, Mapping[int, Scores]], data: Dataset
) -> Scores:
    """Join a comparison's results into the one Scores that it returns and writes.

    The first result leads. The others go into `metrics["schemes"]`, and into columns that start
    with their keys. `runs` has each result's Scores by seed.
    """
    first = next(iter(results.values()))
    windows = data.read(WINDOW_COLUMNS).table.set_index("row")[WINDOW_COLUMNS]
    parts, schemes = [windows], {}
    for key, result in results.items():
        columns = _result_columns(result, runs[key], windows.index)
        if result is not first:
            columns = columns.add_prefix(f"{key}/")
            schemes[key] = {name: own for name, own in result.metrics.items() if name not in SHARED}
        parts.append(columns)
    table = pd.concat(parts, axis=1).reset_index(drop=True)
    readings = first.readings.drop(columns=ESTIMATES)  # they are of one model only
    return Scores(first.metrics | {"schemes": schemes}, first.notes, [table], readings=readings)


def _as_cells(figures: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten figures for a CSV row, dropping any that are dicts or lists.

    A confidence interval is kept as two cells: `mae_ci` becomes `mae_low` and `mae_high`.
    """
    row = {}
    for key, value in figures.items():
        if key.endswith("_ci"):
            figure = key.removesuffix("_ci")
            row[f"{figure}_low"], row[f"{figure}_high"] = value or (None, None)
        elif not isinstance(value, dict | list):
            row[key] = value
    return row


def curve_points(subjects: int, scores: Scores, names: Collection[str]) -> list[dict[str, Any]]:
    """List the errors after training on this many `subjects`, as points of a learning curve.

    There is one for each pressure, and for each of the models in `names` and the baselines.
    """
    return [
        {"train_subjects": subjects, "model": name, "target": target}
        | _as_cells({key: figures[target].get(key) for key in CURVE_FIGURES})
        for name, figures in scores.metrics["models"].items()
        for target in TARGETS
        if name in names or name in SKILL_BASELINES
    ]


def curve_table(results: Mapping[str, Scores]) -> pd.DataFrame:
    """Return learning_curve.csv: each model's error by its number of training subjects.

    Each row also names the validation scheme and the calibration that it was scored under.
    """
    return pd.DataFrame(
        {key: scores.metrics[key] for key in ("validation", "calibration")} | point
        for scores in results.values()
        for point in scores.metrics.get("learning_curve", [])
    )


def results_table(
    results: Mapping[str, Scores], columns: Sequence[str] = RESULT_COLUMNS
) -> pd.DataFrame:
    """Return results.csv: a row of errors for each validation, calibration, model and target.

    It leaves out the verdicts (better, worse and so on), since among so many uncorrected intervals
    some would show a difference by chance. `columns` are the metrics that each row starts with.
    """
    rows = []
    for scores in results.values():
        metrics = scores.metrics
        about = {key: metrics[key] for key in columns}
        for name, figures in metrics["models"].items():
            leak = name in metrics["audit"]["models"]
            for target in SCORED_TARGETS:
                if figures[target]:
                    row = about | {"model": name, "target": target, "leak": leak}
                    rows.append(row | _as_cells(figures[target]))
    verdicts = ["verdict", "subjects_needed", "shape_verdict"]
    return pd.DataFrame(rows).drop(columns=verdicts, errors="ignore")
