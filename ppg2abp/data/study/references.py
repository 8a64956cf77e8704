"""Reference pressure files: a waveform, beat values (BeatScope, CNAP, plain) or cuff readings."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers import columns
from ppg2abp.readers.cuff import read_cuff
from ppg2abp.readers.timing import SECONDS_IN, make_grid
from ppg2abp.recording import Readings, Recording
from ppg2abp.tables.cells import is_number, unit
from ppg2abp.tables.demographics import demographics
from ppg2abp.tables.text import Table, read_table
from ppg2abp.tables.times import from_unix, is_time
from ppg2abp.tables.units import mmhg_per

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
    """Beat or cuff `readings`, or a `wave` in mmHg (as a recording's `ppg`), on its own clock.

    Clock times count from the first row, whose time is `start_time` if it has a date; those of a
    cuff are on the recording's axis already.
    """

    readings: Readings | None = None
    interval_s: np.ndarray | None = None  # from each beat to the next
    wave: Recording | None = None
    wave_start_s: float = 0.0
    same_samples: bool = False  # an untimed wave, row for row beside the PPG
    start_time: datetime | None = None


def _open(path: Path) -> Table:
    return read_table(path, header_hint=(*_SBP, *_DBP, *columns.TIME, *_WAVE))


def _first_cells(table: Table, column: str) -> list[str]:
    index = table.index(column)
    return [row.cells[index] for row in table.layout.body if index < len(row.cells)]


def _times(table: Table, column: str, near: datetime | None) -> tuple[np.ndarray, datetime | None]:
    if any(map(is_time, _first_cells(table, column))):
        times = table.times(column, near)
        seconds = times.unwrapped()
        first = float(seconds[np.isfinite(seconds)][0])
        start = times.midnight and times.midnight + timedelta(seconds=first)
        return seconds - first, start
    seconds = table.numbers(column) * SECONDS_IN.get(unit(column) or "", 1.0)
    first = float(next(iter(seconds[np.isfinite(seconds)]), 0))
    for scale in (1.0, 1e-3, 1e-6, 1e-9):
        if start := from_unix(first * scale):
            return (seconds - first) * scale, start
    return seconds, None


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
    if unit(column) or steps.size < _MANY_READINGS or not 250 <= np.median(steps) <= 2000:
        return
    uneven = np.mean(np.abs(steps / np.median(steps) - 1) > 0.01) > 0.5
    if uneven and all(map(is_number, _first_cells(table, column))):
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
        interval_s = table.numbers(interval)[rows] * (1.0 if unit(interval) == "s" else 1e-3)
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


def read_reference(path: Path, ppg: Recording, fs_hz: float | None = None) -> Reference:
    """The reference of the recording `ppg`. `fs_hz` is the rate of a waveform without times."""
    start_time = ppg.start_time
    table = _open(path)
    time = table.find(*_ELAPSED) or columns.time_column(table)
    sbp, dbp = _pressure_column(table, _SBP), _pressure_column(table, _DBP)
    lone = len(table.columns) == 1 and not table.has_header
    wave = table.find(*_WAVE) or (table.columns[0] if lone else None)
    if wave and any(re.search(r"\d ?/ ?\d", cell) for cell in _first_cells(table, wave)):
        wave = None  # 120/80
    if len(table) < 2 or not (wave or (time and sbp and dbp and sbp != dbp)):
        return Reference(read_cuff(path, start_time))
    if time is None:
        return _untimed_wave(table, str(wave), ppg, fs_hz)
    time_s, start = _times(table, time, start_time)
    steps_s = np.abs(np.diff(time_s[np.isfinite(time_s)]))
    steps_s = steps_s[steps_s > 0]  # a cuff's readings often share a minute
    # Under a second in all, the times are a spreadsheet's fractions of a day.
    step_s = np.median(steps_s) if steps_s.sum() > 1 else np.inf
    if wave and step_s <= 0.1:
        return _timed_wave(table, wave, time_s, start)
    if sbp and dbp and step_s <= _LONGEST_BEAT_S:
        return _beats(table, time_s, start, sbp, dbp)
    if wave and not (sbp and dbp):
        raise UserError(
            f"{table.name}: its rows are {step_s:g} s apart, too far for a waveform. If the times "
            "are not in seconds, name the unit, as in time_ms; for readings, give sbp and dbp."
        )
    if start is None:
        _check_unit(table, time, steps_s)
    return Reference(read_cuff(path, start_time))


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
