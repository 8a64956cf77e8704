"""The phases of a protocol, such as rest, stress and recovery, and the results in each."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.hrv import hrv_table
from ppg2abp.errors import UserError
from ppg2abp.files import user_path
from ppg2abp.inference.findings import summarised
from ppg2abp.inference.indices import ALL_INDICES, IN_MMHG
from ppg2abp.inference.stretch_sheet import (
    StretchSheet,
    check_ordered,
    lies_outside,
    outside_error,
    read_stretch_sheet,
)
from ppg2abp.recording import Recording

HEADINGS: dict[str, Sequence[str]] = {"phase": ("phase", "condition", "task", "label", "name")}
BASELINE = "baseline"
PRESSURES = ["sbp", "dbp", "map"]
HRV = ["mean_nn_ms", "sdnn_ms", "rmssd_ms", "pnn50_percent", "lf_ms2", "hf_ms2", "lf_hf"]
HELD, CUFF = ["held_sbp", "held_dbp"], ["cuff_sbp", "cuff_dbp"]
MEASURES = [*PRESSURES, "hr_bpm", *HRV, *HELD, *CUFF, *ALL_INDICES]
COUNTS = ["coverage", "windows", "calibrated", "beats", "beat_coverage", "irregular_share"]
PHASE_COLUMNS = ["phase", "start_s", "end_s", *COUNTS, *MEASURES, "is_baseline"]
PHASE_COLUMNS += [f"{name}_change" for name in MEASURES]
NO_PHASES = pd.DataFrame(columns=["phase", "start_s", "end_s"])
# A phase's HRV is shown and averaged only if it has so many normal beats, and a regular rhythm.
MIN_HRV_BEATS = 30
MAX_IRREGULAR_SHARE = 0.25


def _names_in(text: str) -> list[str]:
    """Split phase names as typed on a command line: `rest,,stress` or `[rest,'',stress]`.

    An empty name, or `null`, becomes "", which leaves its stretch of the recording out.
    """
    names = [name.strip().strip("'\"") for name in text.strip("[]").split(",")]
    return ["" if name == "null" else name for name in names]


def read_phases(source: Any, encoding: str | None = None) -> StretchSheet:
    """Read the phases of a protocol, such as rest and stress, from a file, a DataFrame or a list.

    A list, or a table without times, gives only names. These later go, in order, to the stretches
    between the recording's tags, which are the events marked while it was made.
    """
    if isinstance(source, StretchSheet):
        return source
    is_typed_list = isinstance(source, str) and ("," in source or source.startswith("["))
    if is_typed_list and not user_path(source).exists():
        source = _names_in(source)
    if isinstance(source, str | Path | pd.DataFrame):
        sheet = read_stretch_sheet(source, "phases", HEADINGS, encoding)
    elif isinstance(source, Sequence) and all(isinstance(name, str | None) for name in source):
        names = [(name or "").strip() for name in source]
        sheet = StretchSheet("phases", pd.DataFrame({"phase": names}).assign(where="phases"))
    else:
        raise UserError("phases must be a file, a DataFrame, or a list of names for the tags.")
    if "phase" not in sheet.rows or not (sheet.rows["phase"] != "").any():
        raise UserError(f"{sheet.name}: names no phase. Give the columns phase, start_s and end_s.")
    return sheet


def _between_tags(sheet: StretchSheet, recording: Recording) -> pd.DataFrame:
    """Give start and end times to phases that have only names, from the recording's tags.

    Tags are the events marked while recording. They cut it into stretches, which take the names in
    order, so there must be one name more than there are tags.
    """
    tags_s = sorted(recording.tags_s)
    if len(sheet.rows) != len(tags_s) + 1:
        shown = ", ".join(f"{tag_s:.0f}" for tag_s in tags_s[:20])
        at_times = f" (at {shown} s)" if tags_s else ""
        raise UserError(
            f"{sheet.name}: has {len(sheet.rows)} name(s), but {recording.name} has {len(tags_s)} "
            f"tag(s){at_times}, which make {len(tags_s) + 1} stretch(es). Give a name for each, "
            "an empty one to leave it out, or a table of phase, start_s and end_s."
        )
    edges_s = np.clip([0.0, *tags_s, recording.duration_s], 0, recording.duration_s)
    return sheet.rows.assign(start_s=edges_s[:-1], end_s=edges_s[1:])


def place_phases(sheet: StretchSheet | None, recording: Recording) -> pd.DataFrame:
    """Return the `phase`, `start_s` and `end_s` of each named stretch, in order of time.

    A recording may have stopped before a phase, but one with none of its phases is refused.
    """
    if sheet is None or not (sheet.rows["phase"] != "").any():
        return NO_PHASES
    rows = _between_tags(sheet, recording) if sheet.starts is None else sheet.placed(recording)
    rows = rows[rows["phase"] != ""]
    check_ordered(rows)
    if lies_outside(rows, recording).all():
        raise outside_error(rows.iloc[0], recording)
    return rows.sort_values("start_s", kind="stable", ignore_index=True)[list(NO_PHASES)]


def _from_windows(windows: pd.DataFrame, start_s: float, end_s: float) -> dict[str, Any]:
    """Summarise the windows in one phase of a protocol, which runs from `start_s` to `end_s`.

    `coverage` is the share of the phase that accepted windows fill. The count and the mean
    pressures are of the accepted windows whose middle lies in it; if the recording has calibrated
    windows, only of those. So are the indices in mmHg, while the others need no cuff.
    """
    accepted, counted = windows[windows["accepted"]], summarised(windows)
    overlap_s = accepted["end_s"].clip(start_s, end_s) - accepted["start_s"].clip(start_s, end_s)
    middle_s = (windows["start_s"] + windows["end_s"]) / 2
    inside = middle_s.between(start_s, end_s, inclusive="left")
    own = counted[inside[counted.index]]
    return {
        "coverage": overlap_s.sum() / (end_s - start_s),
        "windows": len(own),
        "calibrated": bool(own["calibrated"].any()),
        "irregular_share": accepted["irregular"][inside[accepted.index]].mean(),
        **own[[*PRESSURES, *HELD, *IN_MMHG]].mean(),
        **accepted.loc[inside[accepted.index], ALL_INDICES].drop(columns=IN_MMHG).mean(),
    }


def _from_beats(series: pd.DataFrame, start_s: float, end_s: float) -> dict[str, Any]:
    """Return the heart rate and the HRV of the normal beats that begin in a phase."""
    own = series[series["upstroke_s"].between(start_s, end_s, inclusive="left")]
    own, length_s = own.assign(upstroke_s=own["upstroke_s"] - start_s), end_s - start_s
    (hrv,) = hrv_table(own, length_s, span_s=length_s).to_dict("records")
    return {"beat_coverage": hrv["coverage"]} | {n: hrv[n] for n in ("beats", "hr_bpm", *HRV)}


def _from_cuff(readings: pd.DataFrame, start_s: float, end_s: float) -> dict[str, Any]:
    """Return the mean of the cuff readings that were taken in a phase."""
    own = readings[readings["time_s"].between(start_s, end_s, inclusive="left")]
    return {"cuff_sbp": own["sbp"].mean(), "cuff_dbp": own["dbp"].mean()}


def phase_table(
    phases: pd.DataFrame, windows: pd.DataFrame, series: pd.DataFrame, readings: pd.DataFrame
) -> pd.DataFrame:
    """Make phases.csv: a row for each phase, with its means and their changes from the baseline.

    `windows` has the estimates, the indices and the latest cuff reading at each, `series` the
    beats, and `readings` the valid cuff readings that have a time. The baseline is the first phase
    named "baseline", or else the first of all.
    """
    table = pd.DataFrame(
        {"phase": phase, "start_s": start_s, "end_s": end_s}
        | _from_windows(windows, start_s, end_s)
        | _from_beats(series, start_s, end_s)
        | _from_cuff(readings, start_s, end_s)
        for phase, start_s, end_s in phases.itertuples(index=False)
    ).astype(dict.fromkeys(MEASURES, float))
    named = table.index[table["phase"].str.casefold() == BASELINE]
    baseline = named[0] if len(named) else 0
    changes = table[MEASURES] - table.loc[baseline, MEASURES].astype(float)
    table["is_baseline"] = table.index == baseline
    return table.join(changes.add_suffix("_change"))[PHASE_COLUMNS]


def with_sound_hrv(table: pd.DataFrame) -> pd.DataFrame:
    """Empty the HRV of one recording's phases that have too few beats or an irregular rhythm."""
    unsound = (table["beats"] < MIN_HRV_BEATS) | (table["irregular_share"] > MAX_IRREGULAR_SHARE)
    table = table.copy()
    table.loc[unsound, HRV] = np.nan
    has_no_change = unsound | unsound[table["is_baseline"]].any()
    table.loc[has_no_change, [f"{name}_change" for name in HRV]] = np.nan
    return table
