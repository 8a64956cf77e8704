"""Reference pressure files: a waveform, beat values (BeatScope, CNAP, plain) or cuff readings."""

from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.cuff import CuffSheet, parse_reading, read_sheet
from ppg2abp.readers.signals import columns
from ppg2abp.readers.timing.grid import make_grid
from ppg2abp.recording import Readings, Recording
from ppg2abp.tables.cells import is_value
from ppg2abp.tables.demographics import demographics
from ppg2abp.tables.people import person_column
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import read_table
from ppg2abp.tables.time_column import TIME, read_times, time_columns
from ppg2abp.tables.times import Times
from ppg2abp.tables.units import mmhg_per, seconds_per

_SBP = (*columns.SBP, "systolic pressure", "beat sys", "resys", "fisys")
_DBP = (*columns.DBP, "diastolic pressure", "beat dia", "redia", "fidia")
# A CNAP log may also hold a slowly updated "MAP", so the beat's mean comes first.
_MAP = ("beat mean", "map", "mean", "mean pressure", "mbp", "remap", "fimap")
_WAVE = (*columns.ABP, "bp waveform", "rebap", "fiap", "pressure", "blood pressure", "bp")
_ELAPSED = ("elapsed", "elapsed time", "経過時間")
_LONGEST_SAMPLE_S = 0.1
_SHORTEST_BEAT_S, _LONGEST_BEAT_S = 0.2, 2.5
_MANY_READINGS = 50


@dataclass(frozen=True)
class Reference:
    """Beat `readings`, or a `wave` in mmHg (as a recording's `ppg`), on its own clock.

    Clock times count from the first row, whose time is `start_time` if it has a date.
    """

    readings: Readings | None = None
    interval_s: np.ndarray | None = None  # from each beat to the next
    wave: Recording | None = None
    wave_start_s: float = 0.0
    same_samples: bool = False  # an untimed wave, row for row beside the PPG
    start_time: datetime | None = None


class _Content(NamedTuple):
    """What a reference file holds, in which columns (the wave, or SBP and DBP), and when."""

    kind: Literal["wave", "beats", "cuff"]
    pressure_columns: tuple[str, ...] = ()
    times: Times | None = None


def _open(path: Path, encoding: str | None) -> Table:
    """Open a reference file as a table."""
    return read_table(path, header_hint=(*_SBP, *_DBP, *TIME, *_WAVE), encoding=encoding)


def _pressure_column(table: Table, names: tuple[str, ...]) -> str | None:
    """Return the column that has one of these names, or else the only one that mentions one."""
    mentioning = columns.mentions(table, names)
    return table.find(*names) or (mentioning[0] if len(mentioning) == 1 else None)


def _wave_column(table: Table) -> str | None:
    """Return the column that may hold a pressure waveform. One of cells like 120/80 does not."""
    if len(table.columns) == 1 and not table.has_header:
        column: str | None = table.columns[0]
    else:
        column = table.find(*_WAVE)
    return None if column and any(map(parse_reading, table.head(column))) else column


def _has_several_people(table: Table) -> bool:
    """Return whether a column of the table names more than one person."""
    column = person_column(table)
    return column is not None and len(set(table.text(column)) - {""}) > 1


def _refuse_milliseconds(table: Table, column: str, steps: np.ndarray) -> None:
    """Refuse times without a unit that could be beats in milliseconds.

    Their `steps` are as large as those of a cuff's readings in seconds, but are less even.
    """
    if steps.size < _MANY_READINGS or not 250 <= np.median(steps) <= 2000:
        return
    uneven = np.abs(steps / np.median(steps) - 1) > 0.01
    if uneven.mean() > 0.5:
        raise UserError(
            f"{table.name}: '{column}' is ambiguous: beats in milliseconds, or cuff readings in "
            "seconds. Name it time_ms or time_s."
        )


def _find_content(table: Table) -> _Content:
    """Tell a waveform, beats and cuff readings apart, by the columns and the time between rows."""
    if len(table) < 2 or _has_several_people(table):
        return _Content("cuff")
    time = table.find(*_ELAPSED) or next(iter(time_columns(table)), None)
    sbp, dbp = _pressure_column(table, _SBP), _pressure_column(table, _DBP)
    wave = _wave_column(table)
    if time is None:
        return _Content("wave", (wave,)) if wave else _Content("cuff")
    if wave:
        times = read_times(table, time)
    elif sbp and dbp and sbp != dbp:  # a footer or a row of means has no time
        timed_rows = np.flatnonzero([is_value(cell) for cell in table.text(time)])
        times = read_times(table, time, rows=timed_rows)
    else:
        return _Content("cuff")
    times.check_span(table.where)
    steps_s = np.abs(np.diff(times.unwrapped()[np.isfinite(times.seconds)]))
    steps_s = steps_s[steps_s > 0]  # a cuff's readings often share a minute
    # Under a second in all, the times are a spreadsheet's fractions of a day.
    step_s = np.median(steps_s) if steps_s.sum() > 1 else np.inf
    if wave and step_s <= _LONGEST_SAMPLE_S:
        return _Content("wave", (wave,), times)
    if not (sbp and dbp):
        raise UserError(
            f"{table.name}: its rows are {step_s:g} s apart, too far for a waveform. If the times "
            "are not in seconds, name the unit, as in time_ms; for readings, give sbp and dbp."
        )
    if step_s <= _LONGEST_BEAT_S:
        return _Content("beats", (sbp, dbp), times)
    if times.kind == "count":
        _refuse_milliseconds(table, time, steps_s)
    return _Content("cuff")


def _cuff_sheet(path: Path, encoding: str | None) -> CuffSheet:
    """Read a reference file as cuff readings. Refuse one that holds several people's beats."""
    sheet = read_sheet(path, encoding)
    if len(sheet.subjects) > 1:
        steps_s = np.abs(np.diff(sheet.of(sheet.subjects[0]).times.seconds))
        steps_s = steps_s[np.isfinite(steps_s)]
        if steps_s.size > _MANY_READINGS and 0 < np.median(steps_s) <= _LONGEST_BEAT_S:
            raise UserError(
                f"{sheet.name}: holds the beats of several people, by its column "
                f"'{sheet.subject_column}'. Give each recording its own reference file."
            )
    return sheet


def _from_first_row(times: Times) -> tuple[np.ndarray, datetime | None]:
    """Return each row's time in seconds, and the date and time of 0 if there is one.

    Numbers are seconds as written, and clock times count from the first row.
    """
    seconds = times.unwrapped()
    if times.kind in ("count", "elapsed"):
        return seconds, None
    first_s = float(next(iter(seconds[np.isfinite(seconds)]), 0))
    return seconds - first_s, times.moment(first_s)


def _check_order(table: Table, time_s: np.ndarray) -> None:
    """Refuse a table whose times go back, naming the first row that does."""
    rows = np.flatnonzero(np.isfinite(time_s))
    going_back = rows[1:][np.diff(time_s[rows]) < 0]
    if going_back.size:
        raise UserError(
            f"{table.where(going_back[0])}: the time goes back. Sort the rows by time, and "
            "keep one measurement in a file."
        )


def _mmhg(table: Table, column: str) -> np.ndarray:
    """Return a column of pressures in mmHg, from the unit in its name."""
    return table.numbers(column) * mmhg_per(column)


def _beats(table: Table, sbp_dbp_columns: tuple[str, ...], times: Times) -> Reference:
    """Return a table of each beat's SBP and DBP, and its MAP if given, as a reference."""
    time_s, start = _from_first_row(times)
    _check_order(table, time_s)
    map_column = table.find(*_MAP)
    names = [*sbp_dbp_columns, map_column] if map_column else sbp_dbp_columns
    pressures = np.array([_mmhg(table, name) for name in names])
    rows = np.flatnonzero(np.isfinite(time_s))
    if np.median(np.diff(time_s[rows])) < _SHORTEST_BEAT_S:
        # A logger that samples the monitor's output repeats each beat's values until the next.
        changes = np.diff(np.nan_to_num(pressures[:, rows]), prepend=np.inf) != 0
        rows = rows[changes.any(axis=0)]
    # Saved from a spreadsheet, BeatScope's times keep only tenths; its intervals are exact.
    if interval := table.find("pulse interval"):
        interval_s = table.numbers(interval)[rows] * (seconds_per(interval) or 1e-3)
    else:
        interval_s = np.diff(time_s[rows], append=np.nan)
    measured = np.where(pressures == 0, np.nan, pressures)[:, rows]  # monitors write 0 for a gap
    mean = measured[2] if map_column else None
    readings = Readings(time_s[rows], measured[0], measured[1], mean, "beats")
    return Reference(readings, interval_s, start_time=start)


def _untimed_wave(table: Table, column: str, ppg: Recording, fs_hz: float | None) -> Reference:
    """Return a waveform without times, which is at `fs_hz` or else on the PPG's own samples."""
    abp = _mmhg(table, column)
    if fs_hz is None and abp.size != ppg.ppg.size:
        raise UserError(
            f"{table.name}: has {abp.size} values and no times, and the PPG has {ppg.ppg.size}. "
            "Add a time column, or give its rate as reference_fs in a manifest."
            f"{table.encoding_advice}"
        )
    wave = Recording(abp, ppg.fs if fs_hz is None else fs_hz, name=table.name)
    return Reference(wave=wave, same_samples=fs_hz is None)


def _timed_wave(table: Table, column: str, times: Times) -> Reference:
    """Return a waveform whose rows have times, resampled to an even rate."""
    time_s, start = _from_first_row(times)
    abp, first_s = _mmhg(table, column), float(np.nanmin(time_s))
    grid = make_grid(time_s - first_s, {column: abp}, table.name, table.where)
    wave = Recording(grid.resample(abp), grid.fs_hz, name=table.name)
    return Reference(wave=wave, wave_start_s=first_s, start_time=start)


def read_reference(
    path: Path, ppg: Recording, fs_hz: float | None = None, encoding: str | None = None
) -> Reference | CuffSheet:
    """Read the reference of the recording `ppg`. `fs_hz` is the rate of an untimed waveform."""
    table = _open(path, encoding)
    kind, pressure_columns, times = _find_content(table)
    if kind == "cuff":
        return _cuff_sheet(path, encoding)
    if times is None:
        return _untimed_wave(table, pressure_columns[0], ppg, fs_hz)
    if kind == "wave":
        return _timed_wave(table, pressure_columns[0], times.settled(ppg.start_time))
    return _beats(table, pressure_columns, times.settled(ppg.start_time))


def reference_sheet(path: Path, encoding: str | None = None) -> CuffSheet | None:
    """Return a reference file's cuff readings, or None if it holds a waveform or beats."""
    is_cuff = _find_content(_open(path, encoding)).kind == "cuff"
    return _cuff_sheet(path, encoding) if is_cuff else None


def reference_demographics(path: Path) -> dict[str, float]:
    """Return the age, sex, height and weight that BeatScope writes above its table.

    A bad file gives none, and is named when it is read in full.
    """
    try:
        rows = _open(path, None).preamble
    except UserError:
        return {}
    for names, values in pairwise(rows):
        if len(found := demographics(names, values)) > 1:
            return found
    return {}
