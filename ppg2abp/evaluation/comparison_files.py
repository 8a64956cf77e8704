"""A comparison's results in the shapes of its files."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ppg2abp.data.dataset import Dataset, coverage
from ppg2abp.evaluation.comparison import Result
from ppg2abp.evaluation.evaluate import FORMAT_VERSION
from ppg2abp.evaluation.metrics import TARGETS

WINDOW_COLUMNS = ["start_s", "end_s", "accepted", "reason", "hr_bpm", "source", "record", "subject"]
WINDOW_COLUMNS += ["ref_sbp", "ref_dbp", "ref_map", "ref_reason"]


def metrics(
    results: Sequence[Result], data: Dataset, part: str, notes: list[str]
) -> dict[str, Any]:
    """metrics.json: the first result at the top level, and the others in `schemes`."""
    counts = coverage(data.table)
    first, *further = results
    return {
        "format_version": FORMAT_VERSION,
        "data": data.name,
        "part": part,
        **first.metrics,
        "coverage": counts["usable"] / counts["valid_reference"],
        "counts": counts,
        "skipped": data.skipped,
        "notes": [*data.notes, *notes],
        "schemes": {result.key: result.metrics for result in further},
    }


def windows_table(results: Sequence[Result], data: Dataset) -> pd.DataFrame:
    """windows.csv. The columns of each result after the first start with its key."""
    parts, accepted = [data.table[WINDOW_COLUMNS]], data.table.index[data.table["accepted"]]
    for result in results:
        names = [f"{name}_{target}" for name in result.metrics["models"] for target in TARGETS]
        own = result.table[["fold", "scored", *names]].set_axis(accepted[result.table.index])
        own = own.astype({"fold": "Int64"}).reindex(data.table.index)
        own["scored"] = own["scored"].eq(True)
        parts.append(own if result is results[0] else own.add_prefix(f"{result.key}/"))
    return pd.concat(parts, axis=1)


def results_table(results: Sequence[Result]) -> pd.DataFrame:
    """results.csv: a row for each result, model and target."""
    rows = []
    for result in results:
        about = result.metrics
        shared = ("validation", "calibration", "personal", "optimistic", "subjects", "windows")
        for name, targets in about["models"].items():
            for target, found in targets.items():
                if not found:
                    continue
                row = {key: about[key] for key in shared} | {"model": name, "target": target}
                row["leak"] = name in about["audit"]["models"]
                for key, value in found.items():
                    if key.endswith("_ci"):
                        row[f"{key[:-3]}_low"], row[f"{key[:-3]}_high"] = value or (None, None)
                    else:
                        row[key] = value
                rows.append(row)
    return pd.DataFrame(rows)
