"""When a table's samples were taken: which column is its clock, in what unit, and `fs=`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from ppg2abp.errors import Note, UserError
from ppg2abp.readers import packets
from ppg2abp.readers.base import Options, required_rate
from ppg2abp.readers.channels import pulse_rate_bpm
from ppg2abp.readers.stamps import mend
from ppg2abp.readers.timing import RATE_TOLERANCE, Grid, make_grid, typical_step
from ppg2abp.recording import MIN_FS_HZ
from ppg2abp.tables.cells import is_number, is_value, words
from ppg2abp.tables.text import Table
from ppg2abp.tables.time_column import SI_UNITS_S, read_times, time_columns
from ppg2abp.tables.times import Times, from_unix
from ppg2abp.tables.units import parse_time_unit, seconds_per

OVERRULED = "rate_overruled"
_PLAUSIBLE_HZ = (0.95 * MIN_FS_HZ, 1100.0)  # under a factor of 1000, so at most one unit fits
_USUAL_BPM, _POSSIBLE_BPM = (33, 135), (25, 240)
_SLOWER_THAN_BREATH_BPM = 9
_UNIT_NAMES = dict(zip(SI_UNITS_S, ("s", "ms", "us", "ns"), strict=True))
_COUNTS = frozenset(
    {"tick", "ticks", "tics", "count", "counts", "counter", "cycles", "raw", "rtc", "index", "idx"}
    | {"sample", "samples", "frame", "frames", "packet", "seq", "n", "no", "id", "row"}
)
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


@dataclass
class Timing:
    grid: Grid
    clock: Clock | None = None
    start: datetime | None = None
    notes: list[str] = field(default_factory=list)


def _rises(table: Table, column: str) -> bool:
    """Whether a column with no telling name opens as a clock or a counter does."""
    cells = table.head(column)[1:]  # the first line may be torn
    if len(cells) < 2 or not all(map(is_number, cells)):
        return False
    values = table.convert(cells, column)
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


def _usable_clocks(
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


def _fits(rate_hz: float, fs_hz: float) -> bool:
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


def _best_clock(table: Table, clocks: list[Clock], fs_hz: float | None) -> Clock:
    """A device's own clock is steadier than its host's, which may show its unit."""
    absolute = [clock for clock in clocks if clock.unit_s]
    if not absolute or len(clocks) == 1:
        return clocks[0]
    fitting = [clock for clock in absolute if fs_hz and _fits(clock.rate_hz(1.0), fs_hz)]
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


def _unclear_unit(table: Table, clock: Clock, why: str = "") -> UserError:
    step = np.ptp(clock.known) / (clock.known.size - 1)
    return UserError(
        f"{table.name}: the unit of column '{clock.column}' is unclear: it advances by {step:.3g} "
        f"a row{why}. Give the sampling rate with fs=, or the unit with time_unit=, as in ms, "
        "2.5ms or 32768Hz."
    )


def _unlikely_bpm(values: np.ndarray, rate_hz: float, like_ticks: bool) -> float | None:
    """The pulse's rate at a guessed unit, if it speaks against that unit.

    Equal steps that do not start at 0 are often a device's ticks, so they are held to more.
    """
    low, high = _USUAL_BPM if like_ticks else _POSSIBLE_BPM
    if bpm := pulse_rate_bpm(values, rate_hz):
        return None if low <= bpm <= high else bpm
    if rate_hz > 50:
        return None
    # A pulse that is slowed many times over shows only when it is played faster.
    bpm = (pulse_rate_bpm(values, 16 * rate_hz) or np.inf) / 16
    return bpm if bpm < _SLOWER_THAN_BREATH_BPM else None


def _with_unit(
    table: Table, clock: Clock, values: np.ndarray, fs_hz: float | None, stated_hz: float | None
) -> Clock:
    """A clock of bare numbers: in s, ms, µs or ns, or in ticks whose length the rate gives."""
    named = clock.column in time_columns(table) or clock.column == table.columns[0]
    ticks_alike = np.ptp(np.diff(clock.known)) == 0 and not np.any(clock.known % 1)
    counts = clock.counts_rows or bool(_COUNTS & set(words(clock.column)))
    rates = {} if counts else {unit_s: clock.rate_hz(unit_s) for unit_s in SI_UNITS_S}
    low, high = _PLAUSIBLE_HZ
    guess_s = next((unit_s for unit_s, rate in rates.items() if low <= rate <= high), None)

    def in_unit(unit_s: float, code: str, text: str) -> Clock:
        note = Note(code, f"Column '{clock.column}' {text}.")
        return replace(clock, unit_s=unit_s, notes=[*clock.notes, note])

    if rate_hz := fs_hz or stated_hz:
        for unit_s in (unit_s for unit_s, rate in rates.items() if _fits(rate, rate_hz)):
            return replace(clock, unit_s=unit_s)
        if guess_s and not fs_hz:
            why = f", which is {rates[guess_s]:.4g} Hz, but the header says {rate_hz:g}"
            raise _unclear_unit(table, clock, why)
        tick_s = 1 / rate_hz if clock.counts_rows else _tick_s(clock, rate_hz)
        text = f"was taken as ticks of {1000 * tick_s:.4g} ms, to give {rate_hz:g} Hz"
        if guess_s:
            text += f"; in {_UNIT_NAMES[guess_s]} it gives {rates[guess_s]:.4g} Hz. Check fs="
        return in_unit(tick_s, OVERRULED if guess_s else "clock_unit", text)
    if guess_s is None or (ticks_alike and not named):
        raise _unclear_unit(table, clock)
    if bpm := _unlikely_bpm(values, rates[guess_s], ticks_alike and clock.known[0] > 0):
        why = f", and in {_UNIT_NAMES[guess_s]} the pulse would beat {bpm:.0f} times a minute"
        raise _unclear_unit(table, clock, why)
    if guess_s == 1:
        return replace(clock, unit_s=guess_s)
    text = f"names no unit, and was taken as {_UNIT_NAMES[guess_s]}. If wrong, give time_unit="
    return in_unit(guess_s, "clock_unit", text)


def _tick_s(clock: Clock, fs_hz: float) -> float:
    """Found twice, as what counts as a pause among the stamps depends on their unit."""
    tick_s = (clock.known.size - 1) / np.ptp(clock.known) / fs_hz
    for _ in range(2):
        tick_s *= clock.rate_hz(tick_s) / fs_hz
    return float(tick_s)


def _start(clocks: list[Clock], notes: list[str]) -> datetime | None:
    for clock in clocks:
        if clock.times.swapped:
            text = f"{clock.times.ambiguity} It was not used; start= gives the start."
            notes.append(Note("start_unknown", text))
        elif start := clock.times.moment(float(clock.known.min())):
            return start
    return None


def _by_clock(
    table: Table,
    clocks: list[Clock],
    channels: Mapping[str, np.ndarray],
    rows: np.ndarray,
    fs_hz: float | None,
    stated_hz: float | None,
) -> Timing:
    clock = _best_clock(table, clocks, fs_hz or stated_hz)
    if clock.unit_s is None:
        clock = _with_unit(table, clock, next(iter(channels.values()))[rows], fs_hz, stated_hz)
    time_s = np.full(len(table), np.nan)
    time_s[rows] = (clock.stamps - clock.known.min()) * (clock.unit_s or 1.0)
    grid = make_grid(time_s, channels, table.name, table.where)
    notes = [*clock.notes, *grid.notes()]
    if len(clocks) > 1 or clock.column not in time_columns(table):
        notes.append(Note("time_column", f"The clock is column '{clock.column}'."))
    if stated_hz and not fs_hz and not _fits(grid.fs_hz, stated_hz):
        text = f"The clock's {grid.fs_hz:g} Hz was used, not the header's {stated_hz:g}. Check it."
        notes.append(Note("rate_differs", text))
    return Timing(grid, clock, _start(clocks, notes), notes)


def find_timing(
    table: Table,
    names: list[str],
    channels: Mapping[str, np.ndarray],
    rows: np.ndarray,
    options: Options,
    stated_hz: float | None,
) -> Timing:
    """The grid for these `rows`, by the clock among the columns `names` or by a rate.

    A clock within 15% of `fs=` is the finer measure. Any other is overruled, with a note.
    """
    fs_hz, rate_hz = options.fs, options.fs or stated_hz
    if options.time_unit is not None:
        parse_time_unit(options.time_unit)  # a faulty setting is no fault of the clock
    start, notes = None, list[str]()
    try:
        if clocks := _usable_clocks(table, names, rows, options):
            timing = _by_clock(table, clocks, channels, rows, fs_hz, stated_hz)
            if not fs_hz or _fits(timing.grid.fs_hz, fs_hz):
                return timing
            text = f"fs={fs_hz:g} overrules the file's clock, which gives {timing.grid.fs_hz:g} Hz."
            start, notes = timing.start, [Note(OVERRULED, f"{text} Check fs=.")]
    except UserError as error:
        if not fs_hz:
            raise
        cause = str(error).removeprefix(table.name).lstrip(":, ").partition(". ")[0]
        notes = [Note(OVERRULED, f"fs={fs_hz:g} overrules the file's clock ({cause}).")]
    if stated_hz and stated_hz != rate_hz:
        code = "rate_differs" if _fits(stated_hz, rate_hz or 0) else OVERRULED
        notes.append(Note(code, f"fs={rate_hz:g} overrules the header's {stated_hz:g} Hz."))
    elif stated_hz and not fs_hz:
        notes.append(Note("rate_stated", f"The rate of {stated_hz:g} Hz is the file's own."))
    return Timing(Grid(rate_hz or required_rate(table.name, options), rows), None, start, notes)
