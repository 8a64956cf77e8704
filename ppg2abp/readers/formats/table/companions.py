"""What a table holds beside the PPG: a reference, an accelerometer and further channels."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.formats.table.sampling import Timing
from ppg2abp.readers.signals import columns, names
from ppg2abp.readers.signals.assembly import best_abp
from ppg2abp.readers.signals.channels import COLOUR_NAMES
from ppg2abp.readers.timing.grid import spread
from ppg2abp.recording import MIN_FS_HZ, Channel, Recording
from ppg2abp.tables.cells import words
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import read_table
from ppg2abp.tables.units import mmhg_per

_ONE_G = (1.0, 9.80665, 64.0, 1000.0)  # in g, m/s², an E4's counts and mg
_PRESSURES = (*columns.SBP[:3], *columns.DBP[:3], "map", "nibp", "mmhg", "finapres", "cnap")
_MOTION = re.compile(r"(?:[xyz]?acc(?:el\w*)?[xyz\d]?|xyz)")


def _on_grid(table: Table, column: str, timing: Timing, own_file: bool = False) -> np.ndarray:
    """A column at the PPG's samples, also where its values are on other rows or fewer."""
    values, grid = table.numbers(column), timing.grid
    rows = np.flatnonzero(np.isfinite(values))
    inside = np.zeros(0, int) if own_file else np.flatnonzero(np.isfinite(values[grid.rows]))
    if inside.size > 0.9 * rows.size and (inside.size < 2 or np.median(np.diff(inside)) == 1):
        return grid.resample(values)
    if timing.clock and inside.size < rows.size:
        time_s = timing.clock.seconds(table, rows)
    elif own_file:
        raise UserError("it has no clock in common with the PPG")
    else:
        order = np.argsort(grid.rows)
        time_s = np.interp(rows, grid.rows[order], grid.row_s[order], np.nan, np.nan)
    order = np.argsort(time_s, kind="stable")[: np.count_nonzero(np.isfinite(time_s))]
    if order.size < 2 or not np.ptp(time_s[order]):
        return np.full(grid.size, np.nan)
    time_s, values = spread(time_s[order]), values[rows[order]]
    steps_s, at_s = np.diff(time_s), np.arange(grid.size) / grid.fs_hz
    if np.median(steps_s) > 1.05 / MIN_FS_HZ:
        raise UserError(f"it has a value only every {np.median(steps_s):.2g} s")
    in_gap = np.r_[False, steps_s > 4.5 * np.median(steps_s), False][np.searchsorted(time_s, at_s)]
    return np.where(in_gap, np.nan, np.interp(at_s, time_s, values, np.nan, np.nan))


def _left_out(recording: Recording, what: str, labels: Sequence[str], why: object) -> None:
    listed = ", ".join(f"'{label}'" for label in labels[:6])
    text = f"The {what} in {listed} was not used: {str(why).rstrip('.')}."
    recording.notes.append(Note("signal_left_out", text))


def _is_waveform(mmhg: np.ndarray) -> bool:
    known = mmhg[np.isfinite(mmhg)]
    return known.size > 1 and np.mean(np.diff(known) != 0) > 0.1 and 20 < np.median(known) < 250


def _add_abp(recording: Recording, table: Table, timing: Timing, free: list[str]) -> None:
    plain = table.find(*columns.ABP)
    lines: dict[str, np.ndarray] = {}
    found = [c for c in free if c == plain or names.is_abp(columns.without_unit(c))]
    for column in found:
        try:
            mmhg = _on_grid(table, column, timing) * mmhg_per(column)
            if not np.isfinite(mmhg).any():
                raise UserError("it is empty")
            if column != plain and not _is_waveform(mmhg):
                raise UserError("it is no waveform in mmHg")
            lines[column] = mmhg
        except UserError as error:
            _left_out(recording, "reference", [column], error)
    if lines:
        used = plain if plain in lines else list(lines)[best_abp(list(lines.values()))]
        recording.abp = lines.pop(str(used))
        if used != plain:
            recording.notes.append(Note("reference_column", f"The reference is column '{used}'."))
    others = [c for c in columns.mentions(table, _PRESSURES) if c in free and c not in found]
    if lines or (others and recording.abp is None):
        why = "one waveform is read; give beats or cuff readings as a file of their own"
        _left_out(recording, "reference", [*lines, *others], why)


def _in_g(axes: list[np.ndarray]) -> np.ndarray:
    acc = np.column_stack(axes)
    norms = np.linalg.norm(acc, axis=1)
    level = np.median(norms[np.isfinite(norms)]) if np.isfinite(norms).any() else 0.0
    # Gravity shows the unit.
    if one_g := next((g for g in _ONE_G if 0.75 < level / g < 1.5), None):
        return (acc / one_g).astype(np.float32)
    raise UserError("its values do not show gravity in g, mg or m/s²")


def _acc_beside(files: list[Path], timing: Timing) -> np.ndarray:
    """From one file with three axes, or three with one each as their last column."""
    tables = [read_table(file, header_hint=columns.HINTS, samples=True) for file in files]
    groups = [
        [(table, axis) for axis in axes] for table in tables for axes in columns.acc_axes(table)
    ]
    axes = groups[0] if groups else [(table, table.columns[-1]) for table in tables]
    if len(axes) != 3 or not (
        timing.clock and all(timing.clock.column in t.columns for t in tables)
    ):
        raise UserError("it needs three axes, on the PPG's clock")
    return _in_g([_on_grid(table, axis, timing, own_file=True) for table, axis in axes])


def _add_acc(
    recording: Recording, table: Table, timing: Timing, free: list[str], files: list[Path]
) -> None:
    labels = [column for column in free if any(map(_MOTION.fullmatch, words(column)))]
    why: object = "it needs the three axes x, y and z"
    for axes in (axes for axes in columns.acc_axes(table) if set(axes) <= set(free)):
        try:
            recording.acc_g = _in_g([_on_grid(table, axis, timing) for axis in axes])
            break
        except UserError as error:
            labels, why = axes, error
    if files and recording.acc_g is None:
        try:
            recording.acc_g = _acc_beside(files, timing)
        except UserError as error:
            labels, why = [file.name for file in files], error
    if recording.acc_g is not None:
        recording.acc_fs_hz = recording.fs
    elif labels:
        _left_out(recording, "accelerometer", labels, why)


def add_companions(
    recording: Recording,
    table: Table,
    timing: Timing,
    chosen: str,
    wanted: Sequence[str],
    acc_files: list[Path],
) -> None:
    """`chosen` is the PPG's column, and `wanted` are the further channels asked for."""
    free = [column for column in dict.fromkeys(table.columns) if column != chosen]
    _add_abp(recording, table, timing, free)
    _add_acc(recording, table, timing, free, acc_files)
    labels = [columns.without_unit(column) for column in table.columns]
    further = {name: table.columns[i] for name, i in names.further(labels, wanted).items()}
    colours = columns.colour_columns(table)
    if chosen in colours.values():
        named = {COLOUR_NAMES[colour]: column for colour, column in colours.items()}
        further |= {name: c for name, c in named.items() if c != chosen or name in wanted}
    for name, column in further.items():
        try:
            values = _on_grid(table, column, timing)
        except UserError as error:
            _left_out(recording, "channel", [column], error)
        else:
            if np.isfinite(values).any():
                recording.channels[name] = Channel(values, recording.fs)
