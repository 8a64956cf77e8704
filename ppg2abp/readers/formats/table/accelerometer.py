"""A table's accelerometer: in its own columns, or in files beside it."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.base import Options
from ppg2abp.readers.formats.table.clocks import clock_columns
from ppg2abp.readers.formats.table.companions import (
    at_ppg_samples,
    check_is_waveform_rate,
    note_left_out,
)
from ppg2abp.readers.formats.table.other_content import has_signal_beside_axes
from ppg2abp.readers.formats.table.sampling import Timing
from ppg2abp.readers.side_files import ACCELEROMETER, files_beside
from ppg2abp.readers.signals import columns
from ppg2abp.readers.timing.grid import make_grid, typical_step
from ppg2abp.recording import Recording
from ppg2abp.tables.cells import words
from ppg2abp.tables.decoding import Source
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import read_table
from ppg2abp.tables.time_column import time_columns

# Gravity in g, m/s², an E4's counts and mg; then in the counts of common 12- and 16-bit chips.
_ONE_G = (1.0, 9.80665, 64.0, 1000.0, 256.0, 2048.0, 4096.0, 8192.0, 16384.0)
_MOST_FILES = 6
_MOTION_WORD = re.compile(r"[xyz]?acc(?:el\w*)?[xyz\d]?|xyz")


def _in_g(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return three axes as (samples, 3) in g. Their usual magnitude, gravity, shows their unit."""
    acceleration = np.column_stack(axes)
    magnitudes = np.linalg.norm(acceleration, axis=1)
    magnitudes = magnitudes[np.isfinite(magnitudes)]
    if not magnitudes.size:
        raise UserError("it has no values at the time of the PPG")
    for one_g in _ONE_G:
        if 0.75 < np.median(magnitudes) / one_g < 1.5:
            return (acceleration / one_g).astype(np.float32)
    raise UserError("its values do not show gravity in g, mg or m/s²")


def _axis_columns(side: Table) -> list[str]:
    """Return the columns of x, y and z in an accelerometer's table.

    They are found by name, or else are the only three that are not clocks.
    """
    if named := columns.acc_axes(side):
        return named[0]
    clocks = clock_columns(side, Options(), [])
    rest = [column for column in side.columns if column not in clocks]
    if len(rest) != 3:
        raise UserError("it needs the three axes x, y and z")
    return rest


def _axes_at_ppg_samples(
    side: Table, axes: list[str], ppg_table: Table, timing: Timing
) -> list[np.ndarray]:
    """Resample the columns `axes` of an accelerometer's own table, `side`, to the PPG's samples.

    The two tables are matched by a clock that they share, or else row by row.
    """
    values = {axis: side.numbers(axis) for axis in axes}
    clock = timing.clock
    if clock and clock.column in side.columns and clock.column not in axes:
        side_clocks = [clock.column]
    else:
        side_clocks = time_columns(side)
    if not (clock and side_clocks):
        if len(side) != len(ppg_table):
            raise UserError("it has neither the PPG's clock nor its number of rows")
        return [timing.grid.resample(axis) for axis in values.values()]

    time_s = clock.elapsed_s(side, side_clocks[0], np.arange(len(side)))
    known_s = np.sort(time_s[np.isfinite(time_s)])
    ppg_s = timing.grid.stamp_s
    if known_s[-1] < 0 or known_s[0] > ppg_s[-1]:
        raise UserError("it is from another time than the PPG")
    check_is_waveform_rate(typical_step(known_s))
    grid = make_grid(time_s - known_s[0], values, side.name, side.where)
    side_s = known_s[0] + grid.stamp_s
    return [
        np.interp(ppg_s, side_s, grid.resample(axis), left=np.nan, right=np.nan)
        for axis in values.values()
    ]


def _from_files(files: Sequence[Source], ppg_table: Table, timing: Timing) -> np.ndarray:
    """Return acceleration in g at the PPG's samples, from the accelerometer's own `files`.

    That is one file with all three axes, or three files with one axis each in the last column.
    """
    axes = []
    for file in files:
        side = read_table(file, header_hint=columns.HINTS, samples=True)
        names = _axis_columns(side) if len(files) == 1 else side.columns[-1:]
        axes += _axes_at_ppg_samples(side, names, ppg_table, timing)
    if len(axes) != 3:
        raise UserError("it needs the three axes x, y and z")
    return _in_g(axes)


def _add_from_columns(
    recording: Recording, table: Table, timing: Timing, others: list[str]
) -> None:
    """Set the recording's accelerometer from the first usable x, y and z columns of its own table.

    `others` are the table's columns other than the PPG. If they hold motion that cannot be used, a
    note says why.
    """
    unused = [column for column in others if any(map(_MOTION_WORD.fullmatch, words(column)))]
    why: object = "it needs the three axes x, y and z"
    for axes in columns.acc_axes(table):
        if set(axes) <= set(others):
            try:
                recording.acc_g = _in_g([at_ppg_samples(table, axis, timing) for axis in axes])
                return
            except UserError as error:
                unused, why = axes, error
    if unused:
        note_left_out(recording, "accelerometer", unused, why)


def _is_other_recording(file: Source) -> bool:
    """Tell whether an accelerometer's file also holds a signal of its own, such as a PPG."""
    try:
        return has_signal_beside_axes(read_table(file, header_hint=columns.HINTS, samples=True))
    except UserError:
        return False


def _add_from_beside(
    recording: Recording, table: Table, timing: Timing, path: Path, axis_files: Sequence[Path]
) -> None:
    """Set the recording's accelerometer from the first usable file beside the PPG's file, `path`.

    `axis_files`, with one axis each, are tried first. A file that is not named after the recording
    is used only if dates tie the two together. If none is usable, notes name those tried.
    """
    beside = files_beside(path, ACCELEROMETER)
    is_dated = timing.clock is not None and timing.clock.times.kind == "dated"
    choices: list[Sequence[Source]] = [axis_files] if axis_files else []
    choices += [[file] for file in beside.own]
    unused: list[tuple[Sequence[Source], object]] = []
    unclaimed = [file for file in beside.unclaimed[:_MOST_FILES] if not _is_other_recording(file)]
    if is_dated and len(unclaimed) == 1:
        choices.append(unclaimed)
    elif unclaimed:
        unused.append((unclaimed, f"if it belongs here, name it {path.stem}_ACC.csv"))
    for files in choices:
        try:
            recording.acc_g = _from_files(files, table, timing)
        except (UserError, OSError) as error:
            unused.append((files, error))
        else:
            listed = ", ".join(file.name for file in files)
            recording.notes.append(Note("accelerometer_file", f"Motion is read from {listed}."))
            return
    for files, why in unused:
        note_left_out(recording, "accelerometer", [file.name for file in files], why)


def add_accelerometer(
    recording: Recording,
    table: Table,
    timing: Timing,
    others: list[str],
    path: Path,
    axis_files: Sequence[Path],
) -> None:
    """Set the recording's accelerometer from its own table, or else from a file beside `path`.

    `others` are the table's columns other than the PPG. `axis_files` hold one axis each, where a
    device saves them so. What is not used is noted.
    """
    _add_from_columns(recording, table, timing, others)
    if recording.acc_g is None:
        _add_from_beside(recording, table, timing, path, axis_files)
    if recording.acc_g is not None:
        recording.acc_fs_hz = recording.fs
