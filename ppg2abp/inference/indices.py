"""A prediction's indices, the rows of indices.csv, and how each fared against an arterial line."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.arterial import INDICES, has_uneven_beats, wave_indices
from ppg2abp.dsp.breathing import RESPIRATORY_RATE, breathing_spans, ppg_rates
from ppg2abp.dsp.windows import Rows, Windows

ALL_INDICES = [*INDICES, RESPIRATORY_RATE]
IN_MMHG = ["pulse_pressure_mmhg", "dpdt_max_mmhg_s"]  # these take their scale from a cuff reading
#: What is checked against the line, each with the baseline that it has to beat.
CHECKED = {
    "shape": "average_beat",
    "beat_sbp": "no_variation",
    "beat_dbp": "no_variation",
    **dict.fromkeys(ALL_INDICES, "constant"),
}
CHECK_FIGURES = ("mae", "baseline_mae", "skill", "skill_ci", "subjects")
BLOCK = 256  # windows or spans at a time, which bounds the memory
WaveChecks = Mapping[str, Any] | None


def index_table(windows: Windows, waves: Rows | None) -> pd.DataFrame:
    """Return each window's times and ALL_INDICES. `waves` are those of the accepted windows."""
    table = windows.table
    values = {name: np.full(len(table), np.nan) for name in ALL_INDICES}
    accepted = np.flatnonzero(table["accepted"])
    uneven = has_uneven_beats(table)
    for first in range(0, len(waves or ()), BLOCK):
        assert waves is not None
        rows = accepted[block := slice(first, first + BLOCK)]
        for name, found in wave_indices(waves[block], windows.fs_hz, uneven[rows]).items():
            values[name][rows] = found
    spans = breathing_spans(table, windows.window_s)
    for first in range(0, len(spans), BLOCK):
        rows = spans[first : first + BLOCK]
        values[RESPIRATORY_RATE][rows] = ppg_rates(windows, rows)[:, None]
    return pd.DataFrame({"start_s": table["start_s"], "end_s": table["end_s"], **values})


def _result(figures: Mapping[str, Any]) -> str:
    """Say in a word whether an output beat its baseline: over all, and on every data set."""
    if figures.get("verdict") in (None, "too_few_subjects"):
        return "not_checked"
    is_better = figures["verdict"] == "better" and not figures.get("lost_on")
    return "beats_baseline" if is_better else "does_not_beat_baseline"


def check_rows(checks: WaveChecks) -> list[dict[str, Any]]:
    """List how each of CHECKED fared against the line, from a checkpoint's `wave_checks`."""
    rows = []
    for output, baseline in CHECKED.items():
        figures = (checks and checks["outputs"].get(output)) or {}
        row = {"output": output, "result": _result(figures), "baseline": baseline}
        rows.append(row | {key: figures.get(key) for key in CHECK_FIGURES})
    return rows


def unproven(checks: WaveChecks, population: str) -> str:
    """Name the indices not shown to beat a constant in this population, with spaces between.

    A check on patients alone says nothing of anyone else, and one on the simulator of nobody.
    """
    if not checks or checks["simulated"] or (checks["all_bedside"] and population != "bedside"):
        return " ".join(ALL_INDICES)
    results = {row["output"]: row["result"] for row in check_rows(checks)}
    return " ".join(name for name in ALL_INDICES if results[name] != "beats_baseline")


def checked_on(checks: WaveChecks) -> str:
    """Say in a sentence on whom the wave and its indices were checked, and on whom not."""
    if not checks:
        return (
            "The wave and the indices are not checked: this checkpoint records no test of them "
            "against an arterial line, and no wrist or phone has been checked."
        )
    kind = "SIMULATED" if checks["simulated"] else "held-out"
    elsewhere = "no other device or activity has been checked"
    if checks["all_bedside"] or checks["simulated"]:
        elsewhere = "no wrist or phone has been checked"
    return (
        "The wave and the indices were checked, without cuff readings, against the pressure wave "
        f"of {checks['outputs']['shape']['subjects']} {kind} subjects of {checks['data']}; "
        f"{elsewhere}."
    )
