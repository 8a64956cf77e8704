"""A user's corrections of a recording: stretches to exclude, and beats to remove or add."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.series import JOIN_S
from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S
from ppg2abp.errors import UserError, unknown
from ppg2abp.inference.stretch_sheet import (
    StretchSheet,
    check_ordered,
    lies_outside,
    outside_error,
    read_stretch_sheet,
)
from ppg2abp.recording import COLOURS, Channel, Recording
from ppg2abp.tables.times import Times

ACTIONS = ("exclude", "remove_beat", "add_beat")
HEADINGS: dict[str, Sequence[str]] = {
    "action": ("action", "kind", "type"),
    "reason": ("reason", "comment", "note"),
}
CORRECTION_COLUMNS = ["action", "start_s", "end_s", "reason"]
NO_CORRECTIONS = pd.DataFrame(columns=[*CORRECTION_COLUMNS, "where"])
NEAR_BEAT_S = 0.3  # a beat's foot and its peak are both this near to its upstroke
SHORTEST_BEAT_S = 0.2


def _listed_stretches(listed: Any) -> StretchSheet:
    """Make a sheet of stretches to exclude from a list of (start_s, end_s), or with a reason."""
    try:
        rows = [(float(start), float(end), " ".join(reason)) for start, end, *reason in listed]
    except (TypeError, ValueError) as error:
        raise UserError(
            "exclude must be a list of (start_s, end_s), such as [[100,300]], or a file."
        ) from error
    table = pd.DataFrame(rows, columns=["start_s", "end_s", "reason"])
    starts, ends = (Times(table[name].to_numpy(float), "elapsed") for name in ("start_s", "end_s"))
    texts = table[["reason"]].assign(where="exclude", action="exclude")
    return StretchSheet("exclude", texts, starts, ends)


def read_corrections(source: Any, what: str, encoding: str | None = None) -> StretchSheet:
    """Read corrections from a file, a DataFrame or a list. `what` is the setting that gave them.

    A table without a column `action` lists stretches to exclude.
    """
    if isinstance(source, StretchSheet):
        return source
    if not isinstance(source, str | Path | pd.DataFrame):
        return _listed_stretches(source)
    sheet = read_stretch_sheet(source, what, HEADINGS, encoding)
    if sheet.starts is None:
        raise UserError(
            f"{sheet.name}: has no start_s. Give the columns {', '.join(CORRECTION_COLUMNS)}."
        )
    defaults = {"action": "exclude", "reason": ""}
    rows = sheet.rows.assign(
        **{name: defaults[name] for name in defaults if name not in sheet.rows}
    )
    rows["action"] = rows["action"].str.lower().str.replace(" ", "_")
    for row in rows[~rows["action"].isin(ACTIONS)].itertuples():
        raise UserError(f"{row.where}: {unknown('action', row.action, ACTIONS)}")
    return replace(sheet, rows=rows)


def place_corrections(sheets: Sequence[StretchSheet], recording: Recording) -> pd.DataFrame:
    """Merge a user's tables of corrections into one, in seconds from the recording's start.

    Raises UserError for a stretch to exclude that lacks a time, does not last or lies outside the
    recording, and for a beat to add or remove that has no single time.
    """
    placed = [sheet.placed(recording) for sheet in sheets if len(sheet.rows)]
    if not placed:
        return NO_CORRECTIONS
    rows = pd.concat(placed).sort_values("start_s", kind="stable", ignore_index=True)
    stretches, beats = rows[rows["action"] == "exclude"], rows[rows["action"] != "exclude"]
    check_ordered(stretches)
    if len(outside := stretches[lies_outside(stretches, recording)]):
        raise outside_error(outside.iloc[0], recording)
    for row in beats.itertuples():
        if np.isnan(row.start_s) or row.end_s > row.start_s:
            raise UserError(f"{row.where}: a beat has one time. Give its start, and no end.")
    return rows[[*CORRECTION_COLUMNS, "where"]]


def _excluded_spans_s(corrections: pd.DataFrame) -> np.ndarray:
    """Return the start and the end of each excluded stretch, as (stretches, 2)."""
    return corrections.loc[corrections["action"] == "exclude", ["start_s", "end_s"]].to_numpy(float)


def _blanked(values: np.ndarray, fs_hz: float, spans_s: np.ndarray) -> np.ndarray:
    """Return a copy of a signal that is NaN from each span's start up to its end."""
    blanked = np.array(values, np.result_type(values.dtype, np.float32))
    for first, stop in np.ceil(spans_s * fs_hz - 1e-6).clip(0, len(values)).astype(int):
        blanked[first:stop] = np.nan
    return blanked


def without_excluded(recording: Recording, corrections: pd.DataFrame) -> Recording:
    """Return the recording with NaN for its PPG, in every colour, in the excluded stretches."""
    spans_s = _excluded_spans_s(corrections)
    if not len(spans_s):
        return recording
    ppg = _blanked(recording.ppg, recording.fs, spans_s)
    if np.isnan(ppg).all():
        raise UserError(f"{recording.name}: all of it is excluded. Check the stretches' times.")
    colours = {
        name: Channel(_blanked(channel.values, channel.fs_hz, spans_s), channel.fs_hz)
        for name, channel in recording.channels.items()
        if name in COLOURS and isinstance(channel, Channel)
    }
    return replace(recording, ppg=ppg, channels=recording.channels | colours)


def with_excluded_reason(table: pd.DataFrame, corrections: pd.DataFrame) -> pd.DataFrame:
    """Give the reason `excluded` to the gaps in a table of windows that an exclusion has made."""
    reason = table["reason"]
    for start_s, end_s in _excluded_spans_s(corrections):
        overlaps = (table["start_s"] < end_s) & (table["end_s"] > start_s)
        reason = reason.mask(overlaps & (reason == "gap"), "excluded")
    return table.assign(reason=reason)


def _distance_s(marks: pd.DataFrame, time_s: float) -> pd.Series:
    """Return the seconds between `time_s` and the upstroke of each detected beat in `marks`."""
    return (marks["upstroke_s"] - time_s).abs()


def _without_beat(marks: pd.DataFrame, time_s: float, where: str) -> pd.DataFrame:
    """Remove the upstroke nearest to a time. The beat before it then lasts until the next one."""
    distance_s = _distance_s(marks, time_s)
    if not distance_s.min() <= NEAR_BEAT_S:
        raise UserError(
            f"{where}: there is no beat within {NEAR_BEAT_S:g} s of {time_s:g} s to remove. "
            "Give its upstroke_s in beats.csv."
        )
    removed = marks.loc[distance_s.idxmin()]
    marks = marks.drop(index=removed.name)
    leads_to_it = (marks["upstroke_s"] + marks["length_s"] - removed["upstroke_s"]).abs() < JOIN_S
    marks.loc[leads_to_it, "length_s"] += removed["length_s"]
    marks.loc[leads_to_it, "corrected"] = True
    return marks


def _with_beat(marks: pd.DataFrame, time_s: float, where: str, table: pd.DataFrame) -> pd.DataFrame:
    """Add an upstroke at a time, which splits the beat that was found there in two."""
    window = int(np.searchsorted(table["end_s"], time_s, side="right"))
    next_upstroke_s = marks["upstroke_s"] + marks["length_s"]
    around = marks[(marks["upstroke_s"] <= time_s) & (time_s < next_upstroke_s)].tail(1)
    is_accepted = window < len(table) and table["accepted"].iloc[window]
    if not is_accepted or around.empty:
        raise UserError(
            f"{where}: {time_s:g} s is not among the beats of an accepted window, so a beat "
            "cannot be added there. Check its time."
        )
    if _distance_s(marks, time_s).min() < SHORTEST_BEAT_S:
        raise UserError(f"{where}: there is a beat at {time_s:g} s already. Remove that one first.")
    before = around.iloc[0]
    first_part_s = time_s - before["upstroke_s"]
    first = around.assign(length_s=first_part_s, corrected=True)
    second = first.assign(
        window=window, upstroke_s=time_s, length_s=before["length_s"] - first_part_s
    )
    joined = pd.concat([marks.drop(index=around.index), first, second])
    return joined.sort_values("upstroke_s", kind="stable", ignore_index=True)


def corrects_beats(corrections: pd.DataFrame) -> bool:
    """Tell whether any of the corrections removes or adds a beat."""
    return bool((corrections["action"] != "exclude").any())


def correct_beats(
    marks: pd.DataFrame, table: pd.DataFrame, corrections: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Apply a user's corrections that remove or add beats, the removals first.

    `marks` has a row for each detected beat, and `table` one for each window. Both are returned,
    with the heart rates of the changed windows computed anew. A person has judged a corrected beat,
    so it is clean and of quality 1.
    """
    marks = marks.assign(corrected=False)
    for row in corrections[corrections["action"] == "remove_beat"].itertuples():
        marks = _without_beat(marks, row.start_s, row.where)
    for row in corrections[corrections["action"] == "add_beat"].itertuples():
        marks = _with_beat(marks, row.start_s, row.where, table)
    corrected = marks.pop("corrected")
    marks.loc[corrected, "clean"] = True
    marks.loc[corrected, "quality"] = 1.0
    table = table.copy()
    for window in marks["window"][corrected].unique():
        own = marks[(marks["window"] == window) & marks["clean"]]
        lengths_s = own["length_s"][own["length_s"] <= LONGEST_BEAT_S]
        if table.loc[window, "accepted"] and len(lengths_s):
            # As in the gate, the median interval gives the rate unless the rhythm is irregular.
            usual_s = lengths_s.mean() if table.loc[window, "irregular"] else lengths_s.median()
            table.loc[window, "hr_bpm"] = 60 / usual_s
    return marks.reset_index(drop=True), table
