"""The index of a folder's recordings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.reports.page import write_page


def _row(summary: dict[str, Any]) -> dict[str, Any]:
    return {
        "start_time": summary["start_time"],
        "duration_s": summary["duration_s"],
        "windows": summary["counts"]["total"],
        "accepted": summary["counts"]["accepted"],
        "calibrated": summary["calibrated"],
        **{key: summary["median"][key] for key in ("hr_bpm", "sbp", "dbp", "map")},
        "warnings": " | ".join(summary["warnings"]),
        "error": "",
        "population": summary["population"],
    }


def index_table(results: Sequence[tuple[str, str, dict[str, Any] | str]]) -> pd.DataFrame:
    """index.csv, from each recording's path, its folder, and its summary or why it has none."""
    rows = [
        {"recording": label, "folder": "", "error": result}
        if isinstance(result, str)
        else {"recording": label, "folder": folder, **_row(result)}
        for label, folder, result in results
    ]
    table = pd.DataFrame(rows, columns=list(max(rows, key=len)))
    numbers = dict.fromkeys(("hr_bpm", "sbp", "dbp", "map"), "float")
    return table.astype({"windows": "Int64", "accepted": "Int64", **numbers})


def write_index(
    table: pd.DataFrame, name: str, summaries: Sequence[dict[str, Any]], path: Path
) -> None:
    failed = table["error"] != ""
    done, skipped = (table[rows].to_dict("records") for rows in (~failed, failed))
    about = {
        key: list(dict.fromkeys(summary[key] for summary in summaries))
        for key in ("model", "population", "evidence")
    }
    write_page(path, "index.html", name=name, done=done, skipped=skipped, **about)
