"""A user's table of stretches of time, such as phases or corrections, for one person or a study."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.files import user_path
from ppg2abp.readers.cuff.placing import seconds_from
from ppg2abp.recording import Recording
from ppg2abp.tables.people import SESSION_COLUMNS, SUBJECT_COLUMNS, matching
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import from_frame, read_table
from ppg2abp.tables.time_column import read_times
from ppg2abp.tables.times import Times

START_COLUMNS = ("start", "start_time", "onset", "from", "time")
END_COLUMNS = ("end", "end_time", "stop", "to")
#: The headings that a column of text may have, by the name that it gets.
Headings = dict[str, Sequence[str]]
KEYS: Headings = {"subject": SUBJECT_COLUMNS, "session": SESSION_COLUMNS}


@dataclass(frozen=True)
class StretchSheet:
    """The rows of such a table, with their times as it gives them, or None for a missing column.

    `rows` has `where` (the file and line), and those of the columns of text that the table has.
    """

    name: str
    rows: pd.DataFrame
    starts: Times | None = None
    ends: Times | None = None

    @property
    def content(self) -> list[Any]:
        """The table's text and times, for a cache key that changes when they are edited."""
        columns = [times for times in (self.starts, self.ends) if times]
        times = [[each.seconds, each.kind, str(each.midnight), str(each.zone)] for each in columns]
        return [self.rows.drop(columns="where").to_numpy(), times]

    def keep(self, wanted: pd.Series) -> "StretchSheet":
        """Return a sheet of the rows for which `wanted` is true."""
        rows = np.flatnonzero(wanted)
        starts, ends = (times and times.take(rows) for times in (self.starts, self.ends))
        return replace(self, rows=self.rows.iloc[rows], starts=starts, ends=ends)

    def of(self, key: str, wanted: str, others: Collection[str] = ()) -> "StretchSheet":
        """Keep the rows of the subject or session `wanted`, as named in the column `key`.

        A table without that column is kept whole. Names match loosely, so 1 stands for 01. `others`
        lists the study's other names: if one of those is 1 itself, the rows of 1 are left to it.
        """
        if key not in self.rows:
            return self
        alike = matching(wanted, self.rows[key].unique())
        names = [name for name in alike if wanted in matching(name, {wanted, *others})]
        return self.keep(self.rows[key].isin(names))

    def check_of_one_recording(self) -> None:
        """Refuse a sheet that has the rows of several people or sessions."""
        for key, remedy in (("subject", "Choose one with subject="), ("session", "Run the study")):
            if key in self.rows and (count := self.rows[key].nunique()) > 1:
                raise UserError(
                    f"{self.name}: names {count} {key}s, and this is one recording. "
                    f"{remedy}, or keep only this recording's rows."
                )

    def placed(self, recording: Recording) -> pd.DataFrame:
        """Return the rows with `start_s` and `end_s` from a recording's start; NaN if empty."""
        return self.rows.assign(
            start_s=self._seconds(self.starts, recording), end_s=self._seconds(self.ends, recording)
        ).reset_index(drop=True)

    def _seconds(self, times: Times | None, recording: Recording) -> np.ndarray:
        """Convert a column of elapsed or clock times to seconds from a recording's start."""
        if times is None or np.isnan(times.seconds).all():
            return np.full(len(self.rows), np.nan)
        if not times.has_times_of_day:
            return times.seconds
        if recording.start_time is None:
            raise UserError(
                f"{self.name}: gives clock times, but {recording.name} has no start time. "
                "Give it with start=, or give the times in seconds as start_s and end_s."
            )
        places, zones = self.rows["where"].tolist(), [None] * len(self.rows)
        return seconds_from(
            recording.start_time, times, zones, recording.duration_s, lambda row: places[row]
        )


def _times(table: Table, headings: Sequence[str]) -> Times | None:
    """Read the column of times that has one of these headings. Numbers must name their unit."""
    if (column := table.find(*headings)) is None:
        return None
    times = read_times(table, column)
    if times.kind == "count" and np.isfinite(times.seconds).any():
        raise UserError(
            f"{table.name}: the numbers in '{column}' have no unit. "
            f"Name the column {headings[0]}_s or {headings[0]}_min."
        )
    return times


def read_stretch_sheet(
    source: str | Path | pd.DataFrame, what: str, texts: Headings, encoding: str | None = None
) -> StretchSheet:
    """Read a user's table of stretches of time, such as phases, from a file or a DataFrame.

    `texts` maps each column of text to read to the headings that it may have; subject, session,
    start and end are always sought. `what` is the setting that gave the table, for messages.
    """
    texts = KEYS | texts
    if isinstance(source, pd.DataFrame):
        table = from_frame(source, what)
    elif user_path(source).is_file():
        hints = [*START_COLUMNS, *END_COLUMNS, *(name for each in texts.values() for name in each)]
        table = read_table(user_path(source), header_hint=hints, encoding=encoding)
    else:
        raise NotFoundError(f"{what}={source}: no such file. Check its path.")
    rows = pd.DataFrame({"where": [table.where(row) for row in range(len(table))]}, dtype=str)
    for name, headings in texts.items():
        if column := table.find(*headings):
            rows[name] = pd.Series(table.text(column), dtype=str)
    for key in rows.columns.intersection(list(KEYS)):
        if len(blank := rows["where"][rows[key] == ""]):
            raise UserError(f"{blank.iloc[0]}: its {key} is empty. Fill it in.")
    return StretchSheet(table.name, rows, _times(table, START_COLUMNS), _times(table, END_COLUMNS))


def check_ordered(stretches: pd.DataFrame) -> None:
    """Refuse a stretch of time that lacks its start or end, or does not end after it starts."""
    for row in stretches.itertuples():
        if np.isnan(row.start_s) or np.isnan(row.end_s):
            raise UserError(f"{row.where}: lacks its start or its end. Give both.")
        if row.end_s <= row.start_s:
            raise UserError(
                f"{row.where}: ends at {row.end_s:g} s, which is not after its start at "
                f"{row.start_s:g} s. Correct its times."
            )


def lies_outside(stretches: pd.DataFrame, recording: Recording) -> pd.Series:
    """Mark the placed stretches of which no part is in the recording."""
    return (stretches["end_s"] <= 0) | (stretches["start_s"] >= recording.duration_s)


def outside_error(stretch: pd.Series, recording: Recording) -> UserError:
    """Return the error for a stretch that is not in its recording."""
    return UserError(
        f"{stretch['where']}: {stretch['start_s']:g} to {stretch['end_s']:g} s is outside "
        f"{recording.name}, which lasts {recording.duration_s:g} s. Check the unit, or the zone "
        "of a clock time (timezone=)."
    )
