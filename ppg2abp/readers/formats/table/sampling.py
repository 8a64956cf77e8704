"""When a table's samples were taken: by its clock, by the rate in its header, or by `fs=`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.base import Options, required_rate
from ppg2abp.readers.formats.table import clock_units
from ppg2abp.readers.formats.table.clock_units import OVERRULED
from ppg2abp.readers.formats.table.clocks import (
    Clock,
    best_clock,
    rates_agree,
    sample_counter,
    usable_clocks,
)
from ppg2abp.readers.timing.grid import Grid, make_grid
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import SI_UNITS_S, time_columns
from ppg2abp.tables.units import parse_time_unit


@dataclass(frozen=True)
class Samples:
    """The PPG's columns in a table, with what may tell when they were sampled.

    `rows` are the PPG's own rows, `clock_columns` may keep time, and `header_hz` is the rate that
    the file states, if any.
    """

    table: Table
    channels: Mapping[str, np.ndarray]
    rows: np.ndarray
    clock_columns: list[str]
    header_hz: float | None


@dataclass
class Timing:
    """The grid of a table's samples. `clock` is None where they are timed by a rate alone."""

    grid: Grid
    clock: Clock | None = None
    start: datetime | None = None
    notes: list[str] = field(default_factory=list)


def _may_keep_time(table: Table, clock: Clock, rate_hz: float) -> bool:
    """Tell whether a rising column is a clock: by its name or place, or since it gives the rate.

    Other things rise too, such as a distance.
    """
    if clock_units.stands_as_clock(table, clock):
        return True
    units_s = [clock.unit_s] if clock.unit_s else SI_UNITS_S
    return any(rates_agree(clock.rate_hz(unit_s), rate_hz) for unit_s in units_s)


def _start_time(clocks: list[Clock], notes: list[str]) -> datetime | None:
    """Return the first stamp of the first clock with clear dates. Unclear ones add to `notes`."""
    for clock in clocks:
        if clock.times.swapped:
            text = f"{clock.times.ambiguity} It was not used; start= gives the start."
            notes.append(Note("start_unknown", text))
        elif start := clock.times.moment(float(clock.known.min())):
            return start
    return None


def _rate_notes(grid: Grid, fs_hz: float | None, header_hz: float | None) -> list[str]:
    """Tell the user where the rate in use is not the one that the stamps or the header give."""
    if fs_hz and grid.arrival_hz and not math.isclose(grid.arrival_hz, fs_hz, rel_tol=0.01):
        code = "rate_differs" if rates_agree(grid.arrival_hz, fs_hz) else OVERRULED
        text = f"fs={fs_hz:g} overrules the file's clock, which gives {grid.arrival_hz:.4g} Hz."
        return [Note(code, f"{text} Check fs=.")]
    if header_hz and not fs_hz and not rates_agree(grid.fs_hz, header_hz):
        text = f"The clock's {grid.fs_hz:g} Hz was used, not the header's {header_hz:g}. Check it."
        return [Note("rate_differs", text)]
    return []


def _grid_on_clock(samples: Samples, clock: Clock, fs_hz: float | None) -> Grid:
    """Return the even time grid for a table's PPG, from a `clock` whose unit is known.

    If that clock is unsteady, a column in which the device numbers its samples is used too. `fs_hz`
    is the rate that the user gave, if any.
    """
    table, rows = samples.table, samples.rows

    def on_all_rows(values: np.ndarray) -> np.ndarray:
        """Return a value for each row of the table, NaN on those that are not the PPG's."""
        column = np.full(len(table), np.nan)
        column[rows] = values
        return column

    time_s = on_all_rows((clock.stamps - clock.known.min()) * (clock.unit_s or 1.0))
    others = [column for column in samples.clock_columns if column != clock.column]
    # A steady clock is the device's own, and needs no counter.
    counter = sample_counter(table, others, rows) if clock.unsteadiness > 0.01 else None
    numbers = on_all_rows(counter.stamps) if counter else None
    return make_grid(time_s, samples.channels, table.name, table.where, fs_hz, numbers)


def _timing_by_clock(samples: Samples, options: Options) -> Timing | None:
    """Time the samples by the table's best clock. Return None if it has no clock."""
    table, rate_hz = samples.table, options.fs or samples.header_hz
    clocks = usable_clocks(table, samples.clock_columns, samples.rows, options)
    if options.time_column is None and rate_hz:
        clocks = [clock for clock in clocks if _may_keep_time(table, clock, rate_hz)]
    if not clocks:
        return None
    clock = best_clock(table, clocks, rate_hz)
    if clock.unit_s is None and rate_hz:
        clock = clock_units.unit_from_rate(table, clock, rate_hz, options.fs is not None)
    elif clock.unit_s is None:
        ppg = next(iter(samples.channels.values()))[samples.rows]
        clock = clock_units.unit_from_pulse(table, clock, ppg)
    grid = _grid_on_clock(samples, clock, options.fs)
    notes = [*clock.notes, *grid.notes()]
    if len(clocks) > 1 or clock.column not in time_columns(table):
        notes.append(Note("time_column", f"The clock is column '{clock.column}'."))
    notes += _rate_notes(grid, options.fs, samples.header_hz)
    return Timing(grid, clock, _start_time(clocks, notes), notes)


def _timing_by_rate(
    samples: Samples, options: Options, notes: list[str], start: datetime | None = None
) -> Timing:
    """Take the rows as evenly spaced at `fs=`, or else at the header's rate."""
    table, fs_hz, header_hz = samples.table, options.fs, samples.header_hz
    if fs_hz and header_hz and fs_hz != header_hz:
        code = "rate_differs" if rates_agree(header_hz, fs_hz) else OVERRULED
        notes = [*notes, Note(code, f"fs={fs_hz:g} overrules the header's {header_hz:g} Hz.")]
    elif header_hz and not fs_hz:
        notes = [*notes, Note("rate_stated", f"The rate of {header_hz:g} Hz is the file's own.")]
    rate_hz = fs_hz or header_hz or required_rate(table.name, options, table.encoding_advice)
    return Timing(Grid(rate_hz, samples.rows), None, start, notes)


def find_timing(samples: Samples, options: Options) -> Timing:
    """Work out when a table's samples were taken.

    A device's clock within 15% of `fs=` is the finer measure, and is used. A clock that is
    further off or faulty gives way to `fs=`, with a note.
    """
    fs_hz = options.fs
    if options.time_unit is not None:
        parse_time_unit(options.time_unit)  # a faulty setting is no fault of the clock
    try:
        timing = _timing_by_clock(samples, options)
    except UserError as error:
        if not fs_hz:
            raise
        cause = str(error).removeprefix(samples.table.name).lstrip(":, ").partition(". ")[0]
        note = Note(OVERRULED, f"fs={fs_hz:g} overrules the file's clock ({cause}).")
        return _timing_by_rate(samples, options, [note])
    if timing is None:
        return _timing_by_rate(samples, options, [])
    if fs_hz and not rates_agree(timing.grid.fs_hz, fs_hz):
        text = f"fs={fs_hz:g} overrules the file's clock, which gives {timing.grid.fs_hz:g} Hz."
        note = Note(OVERRULED, f"{text} Check fs=.")
        return _timing_by_rate(samples, options, [note], timing.start)
    return timing
