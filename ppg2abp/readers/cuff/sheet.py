"""A cuff's table, parsed once, to give each person's readings for any recording."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from ppg2abp.errors import UserError
from ppg2abp.files import user_path
from ppg2abp.readers.cuff.placing import check_seconds, seconds_from
from ppg2abp.readers.cuff.pressures import (
    VALUE,
    Pressures,
    check_reading,
    drop_reason,
    marked_failed,
    read_pressures,
)
from ppg2abp.readers.signals.columns import DBP, SBP, mentions
from ppg2abp.recording import MAX_DURATION_S, Dropped, Readings
from ppg2abp.tables.cells import is_value, words
from ppg2abp.tables.people import (
    BLANK_NAMES,
    SESSION_COLUMNS,
    SUBJECT_COLUMNS,
    folded_name,
    is_memory_slot,
    is_placeholder,
    matching,
    person_column,
)
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import from_frame, from_rows, read_table
from ppg2abp.tables.time_column import DATE, TIME, date_column, read_times, row_zones, time_columns
from ppg2abp.tables.times import Times, has_clock

HINTS = (*TIME, *DATE, *SBP, *DBP, *VALUE, *SUBJECT_COLUMNS, "bp", "blood pressure", "type")
_SUMMARIES = {
    *("average", "avg", "mean", "median", "min", "minimum", "max", "maximum", "sd", "std", "total"),
    *("overall", "durchschnitt", "mittelwert", "moyenne", "media", "promedio", "平均"),
}
_OWN = "own:"  # marks a table's further columns among the rows, since their names may be taken
_NO_READINGS = "has no readings. Add rows of time,sbp,dbp."
_DATE_PARTS = (("year", "jahr"), ("month", "monat"), ("day", "tag"))


@dataclass(frozen=True)
class CuffSheet:
    """Every inflation in a cuff's table, with its time as the table gives it.

    `rows` has `where`, `sbp`, `dbp`, `reason` and `zone`, and `subject` and `session` where the
    table gives them. `reason` is empty for a usable reading.
    """

    name: str
    rows: pd.DataFrame
    times: Times
    time_column: str
    subject_column: str | None

    @property
    def subjects(self) -> list[str]:
        """The people whom the sheet names, in its order."""
        return list(self.rows["subject"].unique()) if self.subject_column else []

    @property
    def on_local_clock(self) -> bool:
        """Whether its times are times of day that name no zone."""
        has_zone = self.times.zone is not None or self.rows["zone"].notna().all()
        return self.times.has_times_of_day and not has_zone

    def keep(self, wanted: np.ndarray) -> "CuffSheet":
        """Return a sheet of the rows for which `wanted` is true."""
        rows = np.flatnonzero(wanted)
        return replace(self, rows=self.rows.iloc[rows], times=self.times.take(rows))

    def of_session(self, session: str) -> "CuffSheet":
        """Return the rows, if any, whose `session` column names this session."""
        labels = self.rows["session"]
        return self.keep(labels.isin(matching(session, labels.unique())).to_numpy())

    def names_nobody(self, people: Collection[str]) -> bool:
        """Return whether the sheet leaves open whose readings it holds.

        It does so without a column of people, or with a single name such as `User 1` that is not
        the name of one of the study's `people`.
        """
        if self.subject_column is None:
            return True
        if len(self.subjects) != 1 or any(matching(who, self.subjects) for who in people):
            return False
        name, column = self.subjects[0], self.subject_column
        return is_placeholder(name, column, people) or is_memory_slot(name, column)

    def of_subject(self, subject: str, people: Collection[str]) -> "CuffSheet":
        """Return the rows, if any, of one of a study's `people`; all, if the sheet names nobody.

        A name counts only if it means none of the others: 1 stands for 01 unless 1 is a person too.
        """
        if self.names_nobody(people):
            return self
        names = [n for n in matching(subject, self.subjects) if subject in matching(n, people)]
        return self.keep(self.rows["subject"].isin(names).to_numpy())

    def of(self, subject: str, people: Collection[str] = ()) -> "CuffSheet":
        """Return the cuff readings of one `subject`, and refuse a sheet that has none of theirs.

        `people` are the study's other subjects, so that a like name is not taken for this one. A
        sheet that names nobody is returned whole.
        """
        own = self.of_subject(subject, {subject, *people})
        if own.rows.empty:
            raise UserError(
                f"{self.name}: has no readings of '{subject}' in column '{self.subject_column}', "
                f"only of {', '.join(self.subjects[:8])}. Check the subject's name."
            )
        return own

    def check_usable(self) -> None:
        """Refuse a sheet without one usable reading, with the cause."""
        if (self.rows["reason"] == "").any():
            return
        for row in self.rows[self.rows["reason"] == "implausible"].itertuples():
            check_reading(row.sbp, row.dbp, row.where)
        raise UserError(
            f"{self.name}: has no readings, as all {len(self.rows)} failed. Check its columns."
        )

    def _time_s(self, start: datetime | None, span_s: float) -> np.ndarray:
        """Return each row's time in seconds from the `start` of a recording of up to `span_s`."""
        if not np.isfinite(self.times.seconds).any():
            return self.times.seconds
        if self.times.kind == "count":
            check_seconds(self.name, self.time_column, self.times.seconds, start)
        if not self.times.has_times_of_day:
            return self.times.seconds
        if start is None:
            raise UserError(
                f"{self.name}: gives clock times, but the recording has no start time. "
                "Give it with start=, or give the times in seconds from its start."
            )
        zones, places = self.rows["zone"].tolist(), self.rows["where"].tolist()
        return seconds_from(start, self.times, zones, span_s, lambda row: places[row])

    def placed(self, start: datetime | None, span_s: float = MAX_DURATION_S) -> pd.DataFrame:
        """Return the cuff readings in time order, with `time_s` counted from a recording's `start`.

        The recording lasts up to `span_s`. A sheet of several people is refused.
        """
        if len(self.subjects) > 1:
            raise UserError(
                f"{self.name}: column '{self.subject_column}' names {len(self.subjects)} people "
                f"({', '.join(self.subjects[:4])}). Choose one with subject=, or rename the "
                "column if it is not about people."
            )
        rows = self.rows.assign(time_s=self._time_s(start, span_s))
        return rows.sort_values("time_s", kind="stable")[[*Dropped._fields, "where"]]


def with_own_columns(
    readings: pd.DataFrame, where: Iterable[str], sheets: Iterable[CuffSheet]
) -> pd.DataFrame:
    """Add to a table of readings their sheets' further columns, such as a pulse or a posture.

    `where` has each reading's file and line. A name that is taken gets the prefix `table_`.
    """
    parts = [sheet.rows.set_index("where").filter(regex=f"^{_OWN}") for sheet in sheets]
    if not any(len(part.columns) for part in parts):
        return readings
    own = pd.concat(parts)
    own = own[~own.index.duplicated()].reindex(list(where)).set_axis(readings.index)
    names = own.columns.str.removeprefix(_OWN)
    return readings.join(
        own.set_axis([f"table_{n}" if n in readings else n for n in names], axis=1)
    )


def to_readings(rows: pd.DataFrame) -> Readings:
    """Turn a frame of timed cuff readings into Readings, with the unusable ones in `dropped`.

    A row is unusable if its `reason` is filled in. Its `where` is its place in the source file.
    """
    usable, unusable = rows[rows["reason"] == ""], rows[rows["reason"] != ""]
    time_s, sbp, dbp = usable[["time_s", "sbp", "dbp"]].to_numpy(float, copy=True).T
    dropped = [Dropped(*row) for row in unusable[list(Dropped._fields)].itertuples(index=False)]
    where = (*usable["where"], *unusable["where"])
    return Readings(time_s, sbp, dbp, dropped=tuple(dropped), where=where)


def _with_joined_time(table: Table) -> Table:
    """Return a table with one `time` column, where it has a column each for hour and minute.

    Columns for the year, month and day are joined in too, if all three are there.
    """
    date_parts = [table.find(*names) for names in _DATE_PARTS]
    hour, minute = table.find("hour", "stunde"), table.find("minute")
    if not (hour and minute) or any(map(has_clock, table.head(hour))):
        return table
    if all(date_parts):
        parts, pattern = [*date_parts, hour, minute], "{}-{}-{} {}:{:0>2}"
    else:
        parts, pattern = [hour, minute], "{}:{:0>2}"
    joining = [table.index(str(name)) for name in parts]
    others = [i for i in range(len(table.columns)) if i not in joining]
    rows = (
        [pattern.format(*(row[i] for i in joining)), *(row[i] for i in others)]
        for row in table.rows()
    )
    header = ["time", *(table.columns[i] for i in others)]
    joined = from_rows(table.name, header, rows, table.layout.decimal)
    joined.lines, joined.encoding_advice = table.line, table.encoding_advice
    return joined


def _time_column(table: Table) -> str | None:
    """Return the column that says when each reading was taken, if there is one.

    A time of day comes before a number, which may be the length of the measurement. Then come a
    column of dates, one that only mentions a unit of time, and an empty one named as a time.
    """
    named = time_columns(table)
    filled = [column for column in named if any(map(is_value, table.head(column)))]
    if not table.has_header and len(table.columns) > 1:
        return filled[0] if filled else table.columns[0]
    with_clock = [column for column in filled if any(map(has_clock, table.head(column)))]
    dates = [column] if (column := date_column(table)) else []
    with_unit = mentions(table, ("min", "minutes", "hours", "hhmm", "date"))
    return next(iter(with_clock + filled + dates + with_unit + named), None)


def _is_summary(cells: list[str]) -> bool:
    """Return whether a row sums the readings up: its first filled cell has a word like `mean`."""
    first_filled = next((cell for cell in cells if cell), "")
    return not _SUMMARIES.isdisjoint(words(first_filled))


def _inflations(table: Table, pressures: Pressures, time_column: str) -> Pressures:
    """Keep the rows that are inflations of the cuff, and not titles, footers or rows of means.

    A row counts if it has a time, even where the cuff failed, or if it has a pressure of its own.
    """
    has_time = np.array([is_value(cell) for cell in table.text(time_column)])[pressures.rows]
    is_summary = np.array([_is_summary(cells) for cells in table.rows()])[pressures.rows]
    has_pressure = np.isfinite(pressures.sbp) | np.isfinite(pressures.dbp)
    keep = has_time | (has_pressure & ~is_summary)
    return Pressures(pressures.rows[keep], pressures.sbp[keep], pressures.dbp[keep])


def _reading_times(table: Table, column: str, rows: np.ndarray) -> Times:
    """Return the times of the readings on these rows. Refuse a column that has two meanings.

    What looks like a time of day is an elapsed time under a heading such as `elapsed` or `mm:ss`.
    """
    if column.startswith("com.samsung") and mentions(table, ("offset",)):
        raise UserError(
            f"{table.name}: '{column}' is ambiguous: UTC, or the time at the offset beside it. "
            "Name the column time_utc, or time if it shows the wearer's clock."
        )
    times, cells = read_times(table, column, rows=rows).take(rows), table.head(column)
    times.check_span(lambda i: table.where(rows[i]))
    has_leading_zero = any(re.fullmatch(r"0[1-9]\d\d", cell) for cell in cells)
    if times.kind == "count" and has_leading_zero:
        raise UserError(
            f"{table.name}: '{cells[0]}' in column '{column}' is ambiguous: seconds, or a time of "
            "day. Name the column time_s, or time_hhmm."
        )
    if times.kind == "clock" and "elapsed" in column.lower():
        if any(cell.count(":") == 1 for cell in cells) and "hh" not in words(column):
            raise UserError(f"{table.name}: '{column}' may be mm:ss or hh:mm. Write hh:mm:ss.")
        return replace(times, kind="elapsed")
    if times.kind == "clock" and re.search(r"(?<!hh:)mm:ss", column.lower()):
        return replace(times, seconds=times.seconds / 60, kind="elapsed")  # it was read as hh:mm
    return times


def _subject_names(table: Table, column: str, rows: np.ndarray) -> list[str]:
    """Return the person on each of these rows, always spelled as on their first.

    A blank is refused, since the reading could be anybody's.
    """
    cells, first_spellings, names = table.text(column), dict[str, str](), []
    for row in rows.tolist():
        name = " ".join(cells[row].split())
        if name.lower() in BLANK_NAMES:
            raise UserError(f"{table.where(row)}: '{column}' is empty. Fill it in.")
        names.append(first_spellings.setdefault(folded_name(name), name))
    return names


def _parse(table: Table) -> CuffSheet:
    """Find the times, pressures and people in a cuff's table, and judge each of its readings."""
    if not len(table):
        raise UserError(f"{table.name}: {_NO_READINGS}")
    table = _with_joined_time(table)
    time_column, subject_column = _time_column(table), person_column(table)
    key_columns = [c for c in (time_column, date_column(table), subject_column) if c]
    pressures = read_pressures(table, key_columns)
    if time_column is None:
        raise UserError(
            f"{table.name}: has no time column ({', '.join(table.columns[:8])}). Add one named "
            f"time, in seconds from the start or as a clock time.{table.encoding_advice}"
        )
    rows, sbp, dbp = _inflations(table, pressures, time_column)
    if not rows.size:
        raise UserError(f"{table.name}: {_NO_READINGS}")
    times = _reading_times(table, time_column, rows)
    reasons = np.where(marked_failed(table)[rows], "failed", [*map(drop_reason, sbp, dbp)])
    if (untimed := rows[np.isnan(times.seconds) & (reasons == "")]).size:
        raise UserError(f"{table.where(untimed[0])}: lacks its time. Complete or remove it.")
    frame = pd.DataFrame({"where": [table.where(row) for row in rows], "sbp": sbp, "dbp": dbp})
    frame["reason"] = reasons
    frame["zone"] = pd.Series(row_zones(table, rows), dtype=object)
    if subject_column:
        frame["subject"] = pd.Series(_subject_names(table, subject_column, rows), dtype=object)
    if session_column := table.find(*SESSION_COLUMNS):
        frame["session"] = np.array(table.text(session_column), object)[rows]
    understood = {*key_columns, session_column, *mentions(table, (*SBP, *DBP, *VALUE, "bp"))}
    if table.has_header:
        all_cells = zip(*table.rows(), strict=True)  # `text` would parse the file for each column
        own = {
            _OWN + column: np.array(cells, object)[rows]
            for column, cells in zip(table.columns, all_cells, strict=True)
            if column not in understood and any(cells)
        }
        frame = frame.join(pd.DataFrame(own))
    return CuffSheet(table.name, frame, times, time_column, subject_column)


def read_sheet(source: str | Path | pd.DataFrame, encoding: str | None = None) -> CuffSheet:
    """Return the cuff readings in a file or a DataFrame, with their times as written."""
    if isinstance(source, pd.DataFrame):
        return _parse(from_frame(source, "the cuff readings"))
    return _parse(read_table(user_path(source), header_hint=HINTS, encoding=encoding))
