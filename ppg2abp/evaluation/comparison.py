"""A comparison's Scores, one for each scheme and calibration, in the shapes of its files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import TARGETS

WINDOW_COLUMNS = ["start_s", "end_s", "accepted", "reason", "hr_bpm", "source", "record", "subject"]
WINDOW_COLUMNS += ["ref_sbp", "ref_dbp", "ref_map", "ref_reason"]
# The same for every scheme, so only the first has them.
SHARED = ("format_version", "data", "part", "counts", "skipped", "record_notes")


def mean_coefficients(tables: list[pd.DataFrame]) -> list[Any]:
    """Over the folds: the mean, its spread, and the share of folds that use the feature."""
    values, columns = np.array([table[["sbp", "dbp"]] for table in tables]), {}
    for target, each in zip(("sbp", "dbp"), values.transpose(2, 0, 1), strict=True):
        columns[target], columns[f"{target}_sd"] = each.mean(axis=0), each.std(axis=0)
        columns[f"{target}_used"] = (each != 0).mean(axis=0)
    return tables[0][["feature"]].assign(**columns).to_dict("records")


def joined(results: Mapping[str, Scores], data: Dataset) -> Scores:
    """The first result, with the others in `schemes` and in columns that start with their keys."""
    (_, first), *further = results.items()
    parts = [data.read(WINDOW_COLUMNS).table.set_index("row")[WINDOW_COLUMNS]]
    for key, scores in results.items():
        table = scores.windows.set_index("row")
        names = [f"{name}_{target}" for name in scores._names for target in TARGETS]
        own = table[["fold", "scored", *names]][table["accepted"]]
        own = own.assign(fold=own["fold"].astype("Int64") + 1).reindex(parts[0].index)
        own["scored"] = own["scored"].eq(True)
        parts.append(own if scores is first else own.add_prefix(f"{key}/"))
    schemes = {
        key: {name: value for name, value in scores.metrics.items() if name not in SHARED}
        for key, scores in further
    }
    table = pd.concat(parts, axis=1).reset_index(drop=True)
    return Scores(first.metrics | {"schemes": schemes}, first.notes, [table])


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
                for key, value in found.items():
                    if key.endswith("_ci"):
                        row[f"{key[:-3]}_low"], row[f"{key[:-3]}_high"] = value or (None, None)
                    elif not isinstance(value, dict):
                        row[key] = value
                rows.append(row)
    return pd.DataFrame(rows)
