"""Reference pressure files: a waveform, beat values (BeatScope, CNAP, plain) or cuff readings."""

from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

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


def _open(path: Path) -> Table:
    return read_table(path, header_hint=(*_SBP, *_DBP, *TIME, *_WAVE))


def _from_first_row(times: Times) -> tuple[np.ndarray, datetime | None]:
    """Numbers are seconds as written, and clock times count from the first."""
    seconds = times.unwrapped()
    if times.kind in ("count", "elapsed"):
        return seconds, None
    first = float(next(iter(seconds[np.isfinite(seconds)]), 0))
    return seconds - first, times.moment(first)


def _check_order(table: Table, time_s: np.ndarray) -> None:
    rows = np.flatnonzero(np.isfinite(time_s))
    if (back := np.flatnonzero(np.diff(time_s[rows]) < 0)).size:
        raise UserError(
            f"{table.where(rows[back[0] + 1])}: the time goes back. Sort the rows by time, and "
            "keep one measurement in a file."
        )


def _pressure_column(table: Table, names: tuple[str, ...]) -> str | None:
    loose = columns.mentions(table, names)
    return table.find(*names) or (loose[0] if len(loose) == 1 else None)


def _check_unit(table: Table, column: str, steps: np.ndarray) -> None:
    """Beats in milliseconds are as far apart as a cuff's readings in seconds, but less even."""
    if steps.size < _MANY_READINGS or not 250 <= np.median(steps) <= 2000:
        return
    if np.mean(np.abs(steps / np.median(steps) - 1) > 0.01) > 0.5:
        raise UserError(
            f"{table.name}: '{column}' is ambiguous: beats in milliseconds, or cuff readings in "
            "seconds. Name it time_ms or time_s."
        )


def _mmhg(table: Table, column: str) -> np.ndarray:
    return table.numbers(column) * mmhg_per(column)


def _beats(table: Table, time_s: np.ndarray, start: datetime | None, *names: str) -> Reference:
    _check_order(table, time_s)
    mean = table.find(*_MAP)
    values = np.array([_mmhg(table, name) for name in (*names, mean) if name])
    rows = np.flatnonzero(np.isfinite(time_s))
    if np.median(np.diff(time_s[rows])) < _SHORTEST_BEAT_S:
        # A logger that samples the monitor's output repeats each beat's values until the next.
        held = np.nan_to_num(values[:, rows])
        rows = rows[np.any(np.diff(held, prepend=np.inf) != 0, axis=0)]
    # Saved from a spreadsheet, BeatScope's times keep only tenths; its intervals are exact.
    if interval := table.find("pulse interval"):
        interval_s = table.numbers(interval)[rows] * (seconds_per(interval) or 1e-3)
    else:
        interval_s = np.diff(time_s[rows], append=np.nan)
    sbp, dbp, *means = np.where(values == 0, np.nan, values)[:, rows]  # 0 is "not measured"
    readings = Readings(time_s[rows], sbp, dbp, means[0] if means else None, "beats")
    return Reference(readings, interval_s, start_time=start)


def _untimed_wave(table: Table, column: str, ppg: Recording, fs_hz: float | None) -> Reference:
    abp = _mmhg(table, column)
    if fs_hz is None and abp.size != ppg.ppg.size:
        raise UserError(
            f"{table.name}: has {abp.size} values and no times, and the PPG has {ppg.ppg.size}. "
            "Add a time column, or give its rate as reference_fs in a manifest."
        )
    wave = Recording(abp, ppg.fs if fs_hz is None else fs_hz, name=table.name)
    return Reference(wave=wave, same_samples=fs_hz is None)


def _timed_wave(table: Table, column: str, time_s: np.ndarray, start: datetime | None) -> Reference:
    abp, first_s = _mmhg(table, column), float(np.nanmin(time_s))
    grid = make_grid(time_s - first_s, {column: abp}, table.name, table.where)
    wave = Recording(grid.resample(abp), grid.fs_hz, name=table.name)
    return Reference(wave=wave, wave_start_s=first_s, start_time=start)


def _sheet_of_people(table: Table, path: Path) -> CuffSheet | None:
    if (column := person_column(table)) is None or len(set(table.text(column)) - {""}) < 2:
        return None
    sheet = read_sheet(path)
    steps_s = np.abs(np.diff(sheet.of(sheet.subjects[0]).times.seconds))
    if steps_s.size > _MANY_READINGS and 0 < np.nanmedian(steps_s) <= _LONGEST_BEAT_S:
        raise UserError(
            f"{table.name}: holds the beats of several people, by its column '{column}'. "
            "Give each recording its own reference file."
        )
    return sheet


def _read(path: Path, ppg: Recording | None, fs_hz: float | None) -> Reference | CuffSheet | None:
    """Without `ppg`, only a cuff's sheet is read."""
    table = _open(path)
    if sheet := _sheet_of_people(table, path):
        return sheet
    time = table.find(*_ELAPSED) or next(iter(time_columns(table)), None)
    sbp, dbp = _pressure_column(table, _SBP), _pressure_column(table, _DBP)
    lone = len(table.columns) == 1 and not table.has_header
    wave = table.find(*_WAVE) or (table.columns[0] if lone else None)
    if wave and any(map(parse_reading, table.head(wave))):
        wave = None
    if len(table) < 2 or not (wave or (time and sbp and dbp and sbp != dbp)):
        return read_sheet(path)
    if time is None:
        return _untimed_wave(table, str(wave), ppg, fs_hz) if ppg else None
    timed = np.flatnonzero([is_value(cell) for cell in table.text(time)]) if not wave else None
    times = read_times(table, time, rows=timed)
    steps_s = np.abs(np.diff(times.unwrapped()[np.isfinite(times.seconds)]))
    steps_s = steps_s[steps_s > 0]  # a cuff's readings often share a minute
    # Under a second in all, the times are a spreadsheet's fractions of a day.
    step_s = np.median(steps_s) if steps_s.sum() > 1 else np.inf
    sampled = wave if step_s <= 0.1 else None
    if sampled or (sbp and dbp and step_s <= _LONGEST_BEAT_S):
        if ppg is None:
            return None
        time_s, start = _from_first_row(times.settled(ppg.start_time))
        if sampled:
            return _timed_wave(table, sampled, time_s, start)
        return _beats(table, time_s, start, str(sbp), str(dbp))
    if wave and not (sbp and dbp):
        raise UserError(
            f"{table.name}: its rows are {step_s:g} s apart, too far for a waveform. If the times "
            "are not in seconds, name the unit, as in time_ms; for readings, give sbp and dbp."
        )
    if times.kind == "count":
        _check_unit(table, time, steps_s)
    return read_sheet(path)


def read_reference(path: Path, ppg: Recording, fs_hz: float | None = None) -> Reference | CuffSheet:
    """The reference of the recording `ppg`. `fs_hz` is the rate of a waveform without times."""
    found = _read(path, ppg, fs_hz)
    assert found is not None
    return found


def reference_sheet(path: Path) -> CuffSheet | None:
    """A reference file's cuff readings, if that is what it holds."""
    found = _read(path, None, None)
    return found if isinstance(found, CuffSheet) else None


def reference_demographics(path: Path) -> dict[str, float]:
    """What BeatScope writes above its table. A bad file is named when it is read in full."""
    try:
        rows = _open(path).preamble
    except UserError:
        return {}
    for names, values in pairwise(rows):
        if len(found := demographics(names, values)) > 1:
            return found
    return {}
