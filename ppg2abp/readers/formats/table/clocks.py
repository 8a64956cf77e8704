"""Which of a table's columns keep time, and the best of them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options
from ppg2abp.readers.timing import packets
from ppg2abp.readers.timing.grid import RATE_TOLERANCE, typical_step
from ppg2abp.readers.timing.stamps import mend
from ppg2abp.tables.cells import is_number, is_value
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import SI_UNITS_S, read_times, time_columns
from ppg2abp.tables.times import Times, from_unix
from ppg2abp.tables.units import parse_time_unit, seconds_per

_SIEMENS_TICS = "ACQ_TIME_TICS", 0.0025
_MOST_CLOCKS = 4


@dataclass(frozen=True)
class Clock:
    """A column's mended stamps for some rows. `unit_s` is None until it is known."""

    column: str
    times: Times
    stamps: np.ndarray
    unit_s: float | None
    notes: list[str]
    given_unit_s: float | None = None

    @property
    def known(self) -> np.ndarray:
        return self.stamps[np.isfinite(self.stamps)]

    @property
    def counts_rows(self) -> bool:
        steps = np.abs(np.diff(self.known))
        by_one = np.mean(steps == 1) > 0.995 or (np.median(steps) == 1 and np.mean(steps) < 1.5)
        return bool(self.unit_s is None and by_one and not np.any(self.known % 1))

    @property
    def unsteadiness(self) -> float:
        steps = np.abs(np.diff(self.known))
        return float(np.mean(np.abs(steps - np.median(steps)) >= 0.4 * np.median(steps)))

    def rate_hz(self, unit_s: float) -> float:
        time_s = np.sort(self.known - self.known.min()) * unit_s
        fitted = packets.even_positions(time_s) if packets.is_bunched(time_s) else None
        return fitted[0] if fitted else 1 / typical_step(time_s)

    def seconds(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """The times, from this clock's first, of other rows or of another sensor's file."""
        other = _decode(table, self.column, rows, self.given_unit_s)
        ours, theirs = self.times.midnight, other.times.midnight
        days_s = (theirs - ours).total_seconds() if ours and theirs else 0.0
        return (other.stamps + days_s - self.known.min()) * (self.unit_s or 1.0)


def _rises(table: Table, column: str) -> bool:
    """Whether a column with no telling name opens as a clock or a counter does."""
    cells = table.head(column)[1:]  # the first line may be torn
    if len(cells) < 2 or not all(map(is_number, cells)):
        return False
    try:
        values = table.convert(cells, column)
    except UserError:  # a column that is not needed may be spelled in any way
        return False
    steps = np.diff(values)
    unix = any(from_unix(values[-1] * scale) for scale in SI_UNITS_S)
    moves = np.mean(steps > 0) > 0.5 or unix or (column == table.columns[0] and steps.max() > 1)
    return bool(moves and np.mean(steps < 0) <= 0.07)


def clock_columns(table: Table, options: Options, signals: list[str]) -> list[str]:
    """The columns that may be the clock, the likeliest first. `signals` are not."""
    if options.time_column is not None:
        off = str(options.time_column).lower() == "none"
        return [] if off else [table.columns[table.index(options.time_column)]]
    if len(table.columns) < 2:
        return []
    named = [c for c in time_columns(table) if any(map(is_value, table.head(c)[:20]))]
    rising = [c for c in table.columns if c not in named + signals and _rises(table, c)]
    return [column for column in named if column not in signals] + rising


def _decode(table: Table, column: str, rows: np.ndarray, unit_s: float | None) -> Clock:
    times = read_times(table, column, unit_s)
    if times.swapped:  # a month between two rows is the wrong reading
        spans = [np.nanmax(t.seconds) - np.nanmin(t.seconds) for t in (times, times.swapped)]
        if spans[0] != spans[1]:
            times = replace(times, swapped=None) if spans[0] < spans[1] else times.swapped
    stamps, notes = mend(times.take(rows).unwrapped(), lambda i: table.where(int(rows[i])))
    clock = Clock(column, times, stamps, None if times.kind == "count" else 1.0, notes, unit_s)
    if clock.known.size < 2 or not np.ptp(clock.known):
        raise UserError(
            f"{table.name}: the times in column '{column}' do not advance. "
            "Export them in full, or give the rate with fs=."
        )
    unlabelled = not (unit_s or seconds_per(column)) and is_number(table.head(column)[-1])
    if times.kind == "dated" and unlabelled and clock.rate_hz(1.0) <= 0.5:
        # A count as large as Unix time may be a phone's uptime in a finer unit.
        times = Times(table.numbers(column), "count")
        return Clock(column, times, mend(times.seconds[rows], table.where)[0], None, notes)
    return clock


def usable_clocks(
    table: Table, names: list[str], rows: np.ndarray, options: Options
) -> list[Clock]:
    """Those named as times that keep time; else one that keeps rising."""
    named = names if options.time_column is not None else time_columns(table)
    unit_s = None if options.time_unit is None else parse_time_unit(options.time_unit)
    clocks: list[Clock] = []
    errors = []
    for column in names[:_MOST_CLOCKS]:
        if column not in named and not all(c.column not in named and c.counts_rows for c in clocks):
            break
        own_unit_s = unit_s or (_SIEMENS_TICS[1] if column == _SIEMENS_TICS[0] else None)
        try:
            clock = _decode(table, column, rows, own_unit_s)
        except UserError as error:
            errors += [error] * (column in named)
            continue
        back = np.maximum.accumulate(clock.known) - clock.known
        keeps_time = back.max() <= 0.01 * np.ptp(clock.known)
        # Without a name, a clock says more than a counter, and a counter must come first.
        trusted = not clock.counts_rows or (column == table.columns[0] and not errors)
        if column in named and (keeps_time or column == names[0]):
            clocks.append(clock)
        elif column not in named and keeps_time and trusted:
            clocks = [clock]
        if unit_s and clocks:
            break  # time_unit= is for one column
    if errors and not clocks:
        raise errors[0]
    return clocks


def fits(rate_hz: float, fs_hz: float) -> bool:
    return math.isclose(rate_hz, fs_hz, rel_tol=RATE_TOLERANCE)


def _timed_by(clock: Clock, other: Clock) -> Clock | None:
    """`clock` with its unit, as `other` shows it; None if they keep different time."""
    both = np.isfinite(clock.stamps) & np.isfinite(other.stamps)
    if both.sum() < 2 or not (span := float(np.ptp(clock.stamps[both]))):
        return None
    span_s = float(np.ptp(other.stamps[both]))
    steps_s = np.diff(np.sort(other.stamps[both]))
    slack_s = 0.03 * span_s + 0.3 + 2 * np.median(steps_s[steps_s > 0])
    for unit_s in [clock.unit_s] if clock.unit_s else SI_UNITS_S:
        if abs(span * unit_s - span_s) <= slack_s and span * unit_s > 0.1 * span_s:
            return replace(clock, unit_s=unit_s)
    if clock.unit_s or slack_s > 0.2 * span_s:
        return None
    stamps = clock.stamps[both]
    return replace(clock, unit_s=float(np.polyfit(stamps - stamps[0], other.stamps[both], 1)[0]))


def best_clock(table: Table, clocks: list[Clock], fs_hz: float | None) -> Clock:
    """A device's own clock is steadier than its host's, which may show its unit."""
    absolute = [clock for clock in clocks if clock.unit_s]
    if not absolute or len(clocks) == 1:
        return clocks[0]
    fitting = [clock for clock in absolute if fs_hz and fits(clock.rate_hz(1.0), fs_hz)]
    guide, agreeing = (fitting or absolute)[0], []
    for clock in (clock for clock in clocks if not clock.counts_rows):
        if timed := guide if clock is guide else _timed_by(clock, guide):
            agreeing.append(timed)
        elif clock.unit_s and not fitting:
            raise UserError(
                f"{table.name}: its clocks disagree: '{guide.column}' spans "
                f"{np.ptp(guide.known):.4g} s and '{clock.column}' {np.ptp(clock.known):.4g} s. "
                "Name the right one with time_column=."
            )
    return min(agreeing, key=lambda clock: (round(clock.unsteadiness, 1), clock is not guide))
