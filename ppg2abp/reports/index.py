"""The index of a folder's recordings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.reports.page import write_page

MEDIANS = ("hr_bpm", "sbp", "dbp", "map")


def _summary_cells(summary: dict[str, Any]) -> dict[str, Any]:
    """Pick the cells of index.csv from one recording's metrics.json."""
    return {
        "start_time": summary["start_time"],
        "duration_s": summary["duration_s"],
        "windows": summary["counts"]["total"],
        "accepted": summary["counts"]["accepted"],
        "calibrated": summary["calibrated"],
        **{key: summary["median"][key] for key in MEDIANS},
        "warnings": " | ".join(summary["warnings"]),
        "error": "",
        "population": summary["population"],
    }


def index_table(results: Sequence[tuple[str, str, dict[str, Any] | str]]) -> pd.DataFrame:
    """Build index.csv from each recording's path, its output folder, and its summary or error."""
    rows = []
    for recording, folder, result in results:
        if isinstance(result, str):
            rows.append({"recording": recording, "folder": "", "error": result})
        else:
            rows.append({"recording": recording, "folder": folder, **_summary_cells(result)})
    fullest_row = max(rows, key=len)  # a failed recording has only some of the columns
    types = {"windows": "Int64", "accepted": "Int64", **dict.fromkeys(MEDIANS, "float")}
    return pd.DataFrame(rows, columns=list(fullest_row)).astype(types)


def write_index(
    table: pd.DataFrame, name: str, summaries: Sequence[dict[str, Any]], path: Path
) -> None:
    """Write the HTML page that lists a folder's recordings, with a link to each one's report."""
    failed = table["error"] != ""
    distinct_values = {
        key: list(dict.fromkeys(summary[key] for summary in summaries))
        for key in ("model", "population", "evidence", "format")
    }
    write_page(
        path,
        "index.html",
        name=name,
        done=table[~failed].to_dict("records"),
        skipped=table[failed].to_dict("records"),
        **distinct_values,
    )
