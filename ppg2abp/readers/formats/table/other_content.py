"""Recognising the tables that plainly hold no PPG: results, labels, readings or other sensors."""

import re
from pathlib import Path

from ppg2abp.readers.base import Options
from ppg2abp.readers.formats.table.clocks import clock_columns
from ppg2abp.readers.side_files import named_as_side_file
from ppg2abp.readers.signals import columns
from ppg2abp.tables.cells import MISSING, is_value, keys, words
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import time_columns

_COUNTERS = frozenset(
    {"index", "idx", "i", "n", "no", "row", "frame", "sample", "samples", "counter", "date", "day"}
)
_OTHER_SIGNALS = frozenset(
    {*columns.ABP, "hr", "bpm", "heart", "ibi", "rr", "rri", "eda", "gsr", "temp", "temperature"}
    | {"ecg", "ekg", "resp", "spo2", "acc", "accel", "x", "y", "z", "pressure", "bp"}
)
_LIST_COLUMNS = frozenset(
    {"subject", "subjectid", "record", "recording", "id", "label", "split", "file", "path"}
    | {"reference", "quality", "start", "epoch", "step"}
)
_ABOUT_MOTION = re.compile(r"[xyz](?![a-z])|acc|gyr|mag|norm|abs|temp", re.IGNORECASE)
_SAMPLE_ROWS = 20


def _holds_numbers(table: Table, names: list[str]) -> bool:
    """Tell whether at most half of these columns' first cells are words, such as files' names."""
    cells = [
        cell
        for index in map(table.columns.index, names)
        for row in table.layout.body[:_SAMPLE_ROWS]
        for cell in row.cells[index : index + 1]
    ]
    worded = [cell for cell in cells if cell.lower() not in MISSING and not is_value(cell)]
    return 2 * len(worded) <= len(cells)


def _is_only_text(table: Table) -> bool:
    """Tell whether a table's first rows hold words and not one number or time."""
    cells = [cell for row in table.layout.body[:_SAMPLE_ROWS] for cell in row.cells]
    given = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(given) and not any(map(is_value, given))


def has_signal_beside_axes(table: Table) -> bool:
    """Tell whether a table has an accelerometer and also another varying column, perhaps a PPG.

    Such a file may be a recording of its own, and not only the motion for another one.
    """
    clocks = clock_columns(table, Options(), [])
    others = [c for c in table.columns if c not in clocks and not _ABOUT_MOTION.search(c)]
    return bool(columns.acc_axes(table)) and any(len(set(table.head(c))) > 10 for c in others)


def _content_by_header(table: Table, path: Path) -> str | None:
    """Say what a table with no column named as a PPG holds; None if it may be a PPG after all."""
    times = time_columns(table)
    signals = [c for c in table.columns if c not in times and keys(c)[0] not in _COUNTERS]
    listed = ", ".join(signals[:4])
    if signals == ["x", "y"]:  # as a plot's points are saved
        return None
    all_known = all(_OTHER_SIGNALS & set(words(column)[:1]) for column in signals)
    if signals and all_known and signals != ["y"]:
        return f"other signals ({listed})"
    short_or_untimed = len(table.layout.body) < 250 or not times
    if short_or_untimed and any(keys(column)[1] in _LIST_COLUMNS for column in table.columns):
        return "labels or a list of subjects"
    if named_as_side_file(path) and not has_signal_beside_axes(table):
        return f"other data ({listed})"
    return None


def other_content(table: Table, path: Path) -> str | None:
    """Say what a table holds if that is plainly not a PPG, and otherwise return None."""
    if table.find_all("accepted") and table.find_all("reason"):
        return "results"
    if "EmotiBitTimestamp" in table.columns and table.columns[-1][:2] not in ("PG", "PI", "PR"):
        return f"another sensor of an EmotiBit ({table.columns[-1]})"
    named_as_ppg = columns.ppg_columns(table)
    if named_as_ppg and _holds_numbers(table, named_as_ppg):
        return None
    if columns.mentions(table, columns.SBP) and columns.mentions(table, columns.DBP):
        return "blood pressure readings (a reference, or a file for cuff=)"
    if named_as_ppg or _is_only_text(table):
        return "text or a list of files"
    if table.has_header:
        return _content_by_header(table, path)
    return f"other data, to judge by its name ({path.stem})" if named_as_side_file(path) else None
