"""When a table's samples were taken: by its clock, whose unit may be unknown, or by `fs=`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.base import Options, required_rate
from ppg2abp.readers.formats.table.clocks import Clock, best_clock, fits, usable_clocks
from ppg2abp.readers.signals.channels import pulse_rate_bpm
from ppg2abp.readers.timing.grid import Grid, make_grid
from ppg2abp.recording import MIN_FS_HZ
from ppg2abp.tables.cells import words
from ppg2abp.tables.text import Table
from ppg2abp.tables.time_column import SI_UNITS_S, time_columns
from ppg2abp.tables.units import parse_time_unit

OVERRULED = "rate_overruled"
_PLAUSIBLE_HZ = (0.95 * MIN_FS_HZ, 1100.0)  # under a factor of 1000, so at most one unit fits
_USUAL_BPM, _POSSIBLE_BPM = (33, 135), (25, 240)
_SLOWER_THAN_BREATH_BPM = 9
_UNIT_NAMES = dict(zip(SI_UNITS_S, ("s", "ms", "us", "ns"), strict=True))
_COUNTS = frozenset(
    {"tick", "ticks", "tics", "count", "counts", "counter", "cycles", "raw", "rtc", "index", "idx"}
    | {"sample", "samples", "frame", "frames", "packet", "seq", "n", "no", "id", "row"}
)


@dataclass
class Timing:
    grid: Grid
    clock: Clock | None = None
    start: datetime | None = None
    notes: list[str] = field(default_factory=list)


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


def _is_named(table: Table, clock: Clock) -> bool:
    return clock.column in time_columns(table) or clock.column == table.columns[0]


def _may_time(table: Table, clock: Clock, rate_hz: float) -> bool:
    """A column that merely rises, as a distance does, is a clock only if it gives the rate."""
    units_s = [clock.unit_s] if clock.unit_s else SI_UNITS_S
    return _is_named(table, clock) or any(fits(clock.rate_hz(u), rate_hz) for u in units_s)


def _with_unit(
    table: Table, clock: Clock, values: np.ndarray, fs_hz: float | None, stated_hz: float | None
) -> Clock:
    """A clock of bare numbers: in s, ms, µs or ns, or in ticks whose length the rate gives."""
    ticks_alike = np.ptp(np.diff(clock.known)) == 0 and not np.any(clock.known % 1)
    counts = clock.counts_rows or bool(_COUNTS & set(words(clock.column)))
    rates = {} if counts else {unit_s: clock.rate_hz(unit_s) for unit_s in SI_UNITS_S}
    low, high = _PLAUSIBLE_HZ
    guess_s = next((unit_s for unit_s, rate in rates.items() if low <= rate <= high), None)

    def in_unit(unit_s: float, code: str, text: str) -> Clock:
        note = Note(code, f"Column '{clock.column}' {text}.")
        return replace(clock, unit_s=unit_s, notes=[*clock.notes, note])

    if rate_hz := fs_hz or stated_hz:
        for unit_s in (unit_s for unit_s, rate in rates.items() if fits(rate, rate_hz)):
            return replace(clock, unit_s=unit_s)
        if guess_s and not fs_hz:
            why = f", which is {rates[guess_s]:.4g} Hz, but the header says {rate_hz:g}"
            raise _unclear_unit(table, clock, why)
        tick_s = 1 / rate_hz if clock.counts_rows else _tick_s(clock, rate_hz)
        text = f"was taken as ticks of {1000 * tick_s:.4g} ms, to give {rate_hz:g} Hz"
        if guess_s:
            text += f"; in {_UNIT_NAMES[guess_s]} it gives {rates[guess_s]:.4g} Hz. Check fs="
        return in_unit(tick_s, OVERRULED if guess_s else "clock_unit", text)
    if guess_s is None or (ticks_alike and not _is_named(table, clock)):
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
    clock = best_clock(table, clocks, fs_hz or stated_hz)
    if clock.unit_s is None:
        clock = _with_unit(table, clock, next(iter(channels.values()))[rows], fs_hz, stated_hz)
    time_s = np.full(len(table), np.nan)
    time_s[rows] = (clock.stamps - clock.known.min()) * (clock.unit_s or 1.0)
    grid = make_grid(time_s, channels, table.name, table.where)
    notes = [*clock.notes, *grid.notes()]
    if len(clocks) > 1 or clock.column not in time_columns(table):
        notes.append(Note("time_column", f"The clock is column '{clock.column}'."))
    if stated_hz and not fs_hz and not fits(grid.fs_hz, stated_hz):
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
        clocks = usable_clocks(table, names, rows, options)
        if options.time_column is None and rate_hz:
            clocks = [clock for clock in clocks if _may_time(table, clock, rate_hz)]
        if clocks:
            timing = _by_clock(table, clocks, channels, rows, fs_hz, stated_hz)
            if not fs_hz or fits(timing.grid.fs_hz, fs_hz):
                return timing
            text = f"fs={fs_hz:g} overrules the file's clock, which gives {timing.grid.fs_hz:g} Hz."
            start, notes = timing.start, [Note(OVERRULED, f"{text} Check fs=.")]
    except UserError as error:
        if not fs_hz:
            raise
        cause = str(error).removeprefix(table.name).lstrip(":, ").partition(". ")[0]
        notes = [Note(OVERRULED, f"fs={fs_hz:g} overrules the file's clock ({cause}).")]
    if stated_hz and stated_hz != rate_hz:
        code = "rate_differs" if fits(stated_hz, rate_hz or 0) else OVERRULED
        notes.append(Note(code, f"fs={rate_hz:g} overrules the header's {stated_hz:g} Hz."))
    elif stated_hz and not fs_hz:
        notes.append(Note("rate_stated", f"The rate of {stated_hz:g} Hz is the file's own."))
    return Timing(
        Grid(rate_hz or required_rate(table.name, options, table.encoding_advice), rows),
        None,
        start,
        notes,
    )
