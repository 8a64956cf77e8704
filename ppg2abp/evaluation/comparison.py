"""A comparison's Scores, one for each scheme and calibration, in the shapes of its files."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.evaluation.ledger import ESTIMATES
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.models.trivial import SKILL_BASELINES

RECIPE = "_recipe_"  # in a model's config: the sections of the run's that it has changed, in full
WINDOW_COLUMNS = ["start_s", "end_s", "accepted", "reason", "hr_bpm", "source", "record", "subject"]
WINDOW_COLUMNS += ["ref_sbp", "ref_dbp", "ref_map", "ref_reason"]
CURVE_FIGURES = ("mae", "mae_ci", "mae_seed_sd", "difference", "difference_ci")
# The same for every scheme, so only the first has them.
SHARED = ("format_version", "data", "part", "counts", "skipped", "record_notes")


def mean_coefficients(tables: list[pd.DataFrame]) -> list[Any]:
    """Over the folds: the mean, its spread, and the share of folds that use the feature."""
    values, columns = np.array([table[["sbp", "dbp"]] for table in tables]), {}
    for target, each in zip(("sbp", "dbp"), values.transpose(2, 0, 1), strict=True):
        columns[target], columns[f"{target}_sd"] = each.mean(axis=0), each.std(axis=0)
        columns[f"{target}_used"] = (each != 0).mean(axis=0)
    return tables[0][["feature"]].assign(**columns).to_dict("records")


def _estimates(scores: Scores, names: Sequence[str], rows: pd.Index) -> pd.DataFrame:
    table = scores.windows.set_index("row")
    columns = [f"{name}_{target}" for name in names for target in TARGETS]
    own = table[["fold", "scored", *columns]][table["accepted"]]
    own = own.assign(fold=own["fold"].astype("Int64") + 1).reindex(rows)
    return own.assign(scored=own["scored"].eq(True))


def joined(
    results: Mapping[str, Scores], runs: Mapping[str, Mapping[int, Scores]], data: Dataset
) -> Scores:
    """The first result, with the others in `schemes` and in columns that start with their keys.

    `runs` has each result's Scores by seed. Further seeds have columns for the models they move.
    """
    (_, first), *further = results.items()
    parts = [data.read(WINDOW_COLUMNS).table.set_index("row")[WINDOW_COLUMNS]]
    for key, scores in results.items():
        prefix, models = f"{key}/" * (scores is not first), scores.metrics["models"]
        parts.append(_estimates(scores, scores._names, parts[0].index).add_prefix(prefix))
        moved = [name for name in scores._names if models[name]["sbp"].get("mae_seed_sd")]
        for seed, run in list(runs[key].items())[1:]:
            own = _estimates(run, moved, parts[0].index).drop(columns=["fold", "scored"])
            parts.append(own.add_prefix(f"{prefix}seed{seed}/"))
    schemes = {
        key: {name: value for name, value in scores.metrics.items() if name not in SHARED}
        for key, scores in further
    }
    table = pd.concat(parts, axis=1).reset_index(drop=True)
    readings = first.readings.drop(columns=ESTIMATES)  # they are of one model only
    return Scores(first.metrics | {"schemes": schemes}, first.notes, [table], readings=readings)


def curve_points(subjects: int, scores: Scores, names: Collection[str]) -> list[dict[str, Any]]:
    """Rows of learning_curve.csv, for these models and the guesses."""
    return [
        {"train_subjects": subjects, "model": name, "target": target}
        | _flat({key: found[target].get(key) for key in CURVE_FIGURES})
        for name, found in scores.metrics["models"].items()
        for target in TARGETS
        if name in names or name in SKILL_BASELINES
    ]


def curve_table(results: Mapping[str, Scores]) -> pd.DataFrame:
    return pd.DataFrame(
        {key: scores.metrics[key] for key in ("validation", "calibration")} | point
        for scores in results.values()
        for point in scores.metrics.get("learning_curve", [])
    )


def _flat(figures: Mapping[str, Any]) -> dict[str, Any]:
    """As cells: an interval takes two."""
    row = {}
    for key, value in figures.items():
        if key.endswith("_ci"):
            row[f"{key[:-3]}_low"], row[f"{key[:-3]}_high"] = value or (None, None)
        elif not isinstance(value, dict | list):
            row[key] = value
    return row


def results_table(results: Mapping[str, Scores]) -> pd.DataFrame:
    """results.csv: a row for each result, model and target."""
    rows = []
    for about in (scores.metrics for scores in results.values()):
        shared = ("validation", "calibration", "personal", "optimistic", "subjects", "windows")
        for name, targets in about["models"].items():
            for target, found in targets.items():
                if not found or target == "tracking":
                    continue
                row = {key: about[key] for key in shared} | {"model": name, "target": target}
                row["leak"] = name in about["audit"]["models"]
                rows.append(row | _flat(found))
    return pd.DataFrame(rows)
