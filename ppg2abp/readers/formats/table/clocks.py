"""Which of a table's columns keep time, and the best of them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options
from ppg2abp.readers.timing import packets
from ppg2abp.readers.timing.grid import RATE_TOLERANCE, typical_step
from ppg2abp.readers.timing.stamps import mend
from ppg2abp.tables.cells import is_number, is_value, keys
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import SI_UNITS_S, read_times, time_columns
from ppg2abp.tables.times import Times, from_unix
from ppg2abp.tables.units import parse_time_unit, seconds_per

_KNOWN_TICKS_S = {"ACQ_TIME_TICS": 0.0025}  # a Siemens scanner's
_MOST_CLOCKS = 4
_ROW_NUMBERS = ("0", "unnamed0", "index", "row")  # as pandas and spreadsheets add them on saving


@dataclass(frozen=True)
class Clock:
    """A column of times, with its mended `stamps` for the PPG's rows.

    `unit_s` is the seconds in one unit of the stamps, or None until that is known.
    `given_unit_s` is the unit with which the column was decoded, if one was given.
    """

    column: str
    times: Times
    stamps: np.ndarray
    unit_s: float | None
    notes: list[str]
    given_unit_s: float | None = None

    @property
    def known(self) -> np.ndarray:
        """The stamps that are not missing."""
        return self.stamps[np.isfinite(self.stamps)]

    @property
    def counts_rows(self) -> bool:
        """Whether the stamps are whole numbers with no unit that mostly rise by one a row."""
        if self.unit_s is not None or np.any(self.known % 1):
            return False
        steps = np.abs(np.diff(self.known))
        return bool(np.mean(steps == 1) > 0.995 or (np.median(steps) == 1 and np.mean(steps) < 1.5))

    @property
    def keeps_rising(self) -> bool:
        """Whether the stamps never go back by more than 1% of their span."""
        back = np.maximum.accumulate(self.known) - self.known
        return bool(back.max() <= 0.01 * np.ptp(self.known))

    @property
    def unsteadiness(self) -> float:
        """The share of steps that are 40% or more off the median step."""
        steps = np.abs(np.diff(self.known))
        return float(np.mean(np.abs(steps - np.median(steps)) >= 0.4 * np.median(steps)))

    def rate_hz(self, unit_s: float) -> float:
        """Return the sampling rate that the stamps give, if one unit of them is `unit_s`."""
        time_s = np.sort(self.known - self.known.min()) * unit_s
        sampling = packets.fit_even_sampling(time_s) if packets.is_bunched(time_s) else None
        return sampling.fs_hz if sampling and sampling.explains_stamps else 1 / typical_step(time_s)

    def elapsed_s(self, table: Table, column: str, rows: np.ndarray) -> np.ndarray:
        """Return the times on these `rows` of any table, in seconds from this clock's first stamp.

        This puts another signal on the PPG's time axis. Its `column` of times must be of the same
        kind as this clock, such as dates or elapsed seconds.
        """
        same_name = column == self.column
        other = _decode(table, column, rows, self.given_unit_s if same_name else None)
        ours, theirs = self.times, other.times
        same_kind = ours.kind == theirs.kind and bool(ours.zone) == bool(theirs.zone)
        if not same_kind or (ours.kind == "count" and not same_name):
            raise UserError("it has no clock in common with the PPG")
        days_apart_s = 0.0
        if ours.midnight and theirs.midnight:
            days_apart_s = (theirs.midnight - ours.midnight).total_seconds()
        return (other.stamps + days_apart_s - self.known.min()) * (self.unit_s or 1.0)


def rates_agree(rate_hz: float, fs_hz: float) -> bool:
    """Tell whether two rates are as near as a device's true rate is to its nominal one."""
    return math.isclose(rate_hz, fs_hz, rel_tol=RATE_TOLERANCE)


def _opens_as_clock(table: Table, column: str) -> bool:
    """Tell whether a column's first cells move forward as a clock's or a counter's do."""
    cells = table.head(column)[1:]  # the first line may be torn
    if len(cells) < 2 or not all(map(is_number, cells)):
        return False
    try:
        values = table.convert(cells, column)
    except UserError:  # a column that is not needed may be spelled in any way
        return False
    steps = np.diff(values)
    # Stamps of packets stand still on most rows, so they are told by their size or their place.
    is_unix_time = any(from_unix(values[-1] * unit_s) for unit_s in SI_UNITS_S)
    leads_and_leaps = column == table.columns[0] and steps.max() > 1
    moves = np.mean(steps > 0) > 0.5 or is_unix_time or leads_and_leaps
    return bool(moves and np.mean(steps < 0) <= 0.07)


def clock_columns(table: Table, options: Options, signals: list[str]) -> list[str]:
    """Return the columns other than `signals` that may be the clock, the likeliest first."""
    if str(options.time_column).lower() == "none" and options.time_column is not None:
        return []
    if options.time_column is not None:
        return [table.columns[table.index(options.time_column)]]
    if len(table.columns) < 2:
        return []
    named = [c for c in time_columns(table) if any(map(is_value, table.head(c)[:20]))]
    rising = [c for c in table.columns if c not in named + signals and _opens_as_clock(table, c)]
    return [column for column in named if column not in signals] + rising


def _in_shorter_order(times: Times) -> Times:
    """Where day and month could be swapped, take the order in which the rows span less time."""
    if not times.swapped:
        return times
    span_s, swapped_span_s = (
        np.nanmax(each.seconds) - np.nanmin(each.seconds) for each in (times, times.swapped)
    )
    if span_s == swapped_span_s:
        return times
    return replace(times, swapped=None) if span_s < swapped_span_s else times.swapped


def _decode(table: Table, column: str, rows: np.ndarray, unit_s: float | None) -> Clock:
    """Parse a table's column into a Clock for these `rows`, and refuse it if it stands still.

    `unit_s` is the seconds in one unit of the column, or None if none was given.
    """
    times = _in_shorter_order(read_times(table, column, unit_s))
    stamps, notes = mend(times.take(rows).unwrapped(), lambda i: table.where(int(rows[i])))
    clock = Clock(column, times, stamps, None if times.kind == "count" else 1.0, notes, unit_s)
    if clock.known.size < 2 or not np.ptp(clock.known):
        raise UserError(
            f"{table.name}: the times in column '{column}' do not advance. "
            "Export them in full, or give the rate with fs=."
        )
    bare_numbers = not (unit_s or seconds_per(column)) and is_number(table.head(column)[-1])
    if times.kind == "dated" and bare_numbers and clock.rate_hz(1.0) <= 0.5:
        # A count as large as Unix time may be a phone's uptime in a finer unit.
        times = Times(table.numbers(column), "count")
        return Clock(column, times, mend(times.seconds[rows], table.where)[0], None, notes)
    return clock


def _unnamed_clock(
    table: Table, candidates: list[str], rows: np.ndarray, unit_s: float | None, may_count: bool
) -> Clock | None:
    """Find a clock among columns that are not named as times: the first that keeps rising.

    A row counter says less than a clock, so it is taken last: if it is the table's first column and
    `may_count` allows it. `unit_s` is the seconds in one unit, if the user gave it.
    """
    counter = None
    for column in candidates:
        with suppress(UserError):  # a column that is not named as a time need not be one
            clock = _decode(table, column, rows, unit_s)
            if clock.keeps_rising and not clock.counts_rows:
                return clock
            if clock.keeps_rising and may_count and column == table.columns[0]:
                counter = clock
    return counter


def usable_clocks(
    table: Table, candidates: list[str], rows: np.ndarray, options: Options
) -> list[Clock]:
    """Return the candidate columns that are named as times and keep time; else one that rises.

    If there is none, the fault of the first named column is raised.
    """
    named = candidates if options.time_column is not None else time_columns(table)
    unit_s = None if options.time_unit is None else parse_time_unit(options.time_unit)
    candidates = candidates[:_MOST_CLOCKS]
    clocks, errors = [], []
    for column in (column for column in candidates if column in named):
        try:
            clock = _decode(table, column, rows, unit_s or _KNOWN_TICKS_S.get(column))
        except UserError as error:
            errors.append(error)
            continue
        # The likeliest column is kept even if it goes back, so that the user is told where.
        if clock.keeps_rising or column == candidates[0]:
            clocks.append(clock)
    if clocks:
        return clocks[:1] if unit_s else clocks  # time_unit= is for one column
    unnamed = [column for column in candidates if column not in named]
    if fallback := _unnamed_clock(table, unnamed, rows, unit_s, may_count=not errors):
        return [fallback]
    if errors:
        raise errors[0]
    return []


def sample_counter(table: Table, candidates: list[str], rows: np.ndarray) -> Clock | None:
    """Return the candidate column in which the device numbers its samples, if there is one.

    Row numbers that were added on saving never skip, and so say nothing about lost samples.
    """
    for column in candidates[:_MOST_CLOCKS]:
        with suppress(UserError):
            if all(cell.isdecimal() for cell in table.head(column)):
                counter = _decode(table, column, rows, None)
                added = table.has_header and keys(column)[0] in _ROW_NUMBERS
                if counter.counts_rows and (not added or np.any(np.diff(counter.known) > 1)):
                    return counter
    return None


def _with_unit_from(clock: Clock, guide: Clock) -> Clock | None:
    """Give `clock` the unit in which it spans as long as `guide`, which is in seconds.

    Returns None if the two keep different time.
    """
    both = np.isfinite(clock.stamps) & np.isfinite(guide.stamps)
    stamps, guide_s = clock.stamps[both], guide.stamps[both]
    if stamps.size < 2 or not np.ptp(stamps):
        return None
    span, span_s = np.ptp(stamps), np.ptp(guide_s)
    steps_s = np.diff(np.sort(guide_s))
    slack_s = 0.03 * span_s + 0.3 + 2 * np.median(steps_s[steps_s > 0])
    for unit_s in [clock.unit_s] if clock.unit_s else SI_UNITS_S:
        if abs(span * unit_s - span_s) <= slack_s and span * unit_s > 0.1 * span_s:
            return replace(clock, unit_s=unit_s)
    if clock.unit_s or slack_s > 0.2 * span_s:
        return None
    # The stamps are ticks of some other length, which the guide is fine enough to measure.
    tick_s = np.polyfit(stamps - stamps[0], guide_s, 1)[0]
    return replace(clock, unit_s=float(tick_s))


def best_clock(table: Table, clocks: list[Clock], fs_hz: float | None) -> Clock:
    """Return the steadiest of a table's clocks, which is a device's own rather than its host's.

    A clock in known units is the guide that shows the others' units. Clocks that disagree are
    refused, unless `fs_hz` says which is right.
    """
    with_unit = [clock for clock in clocks if clock.unit_s]
    if not with_unit or len(clocks) == 1:
        return clocks[0]
    confirmed = [clock for clock in with_unit if fs_hz and rates_agree(clock.rate_hz(1.0), fs_hz)]
    guide = (confirmed or with_unit)[0]
    agreeing = [guide]
    for clock in clocks:
        if clock is guide or clock.counts_rows:
            continue
        if timed := _with_unit_from(clock, guide):
            agreeing.append(timed)
        elif clock.unit_s and not confirmed:
            raise UserError(
                f"{table.name}: its clocks disagree: '{guide.column}' spans "
                f"{np.ptp(guide.known):.4g} s and '{clock.column}' {np.ptp(clock.known):.4g} s. "
                "Name the right one with time_column=."
            )
    return min(agreeing, key=lambda clock: round(clock.unsteadiness, 1))
