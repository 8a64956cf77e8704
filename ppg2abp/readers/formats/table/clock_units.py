"""The unit of a clock of bare numbers: s, ms, µs or ns, or ticks whose length the rate gives."""

from dataclasses import replace

import numpy as np

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.formats.table.clocks import Clock, rates_agree
from ppg2abp.readers.signals.channels import pulse_rate_bpm
from ppg2abp.recording import MIN_FS_HZ
from ppg2abp.tables.cells import words
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import SI_UNITS_S, time_columns

OVERRULED = "rate_overruled"  # the code of a note that fs= is far from the file's own rate
_PLAUSIBLE_HZ = (0.95 * MIN_FS_HZ, 1100.0)  # under a factor of 1000, so at most one unit fits
_USUAL_BPM, _POSSIBLE_BPM = (33, 135), (25, 240)
_SLOWER_THAN_BREATH_BPM = 9
_UNIT_NAMES = dict(zip(SI_UNITS_S, ("s", "ms", "us", "ns"), strict=True))
_COUNTS = frozenset(
    {"tick", "ticks", "tics", "count", "counts", "counter", "cycles", "raw", "rtc", "index", "idx"}
    | {"sample", "samples", "frame", "frames", "packet", "seq", "n", "no", "id", "row"}
)


def stands_as_clock(table: Table, clock: Clock) -> bool:
    """Tell whether a column is named as a time, or comes first as a time usually does."""
    return clock.column in time_columns(table) or clock.column == table.columns[0]


def _unclear_unit(table: Table, clock: Clock, why: str = "") -> UserError:
    """Return the error for a clock whose unit cannot be told. `why` continues its cause."""
    step = np.ptp(clock.known) / (clock.known.size - 1)
    return UserError(
        f"{table.name}: the unit of column '{clock.column}' is unclear: it advances by {step:.3g} "
        f"a row{why}. Give the sampling rate with fs=, or the unit with time_unit=, as in ms, "
        "2.5ms or 32768Hz."
    )


def _noted(clock: Clock, unit_s: float, code: str, text: str) -> Clock:
    """Return the clock with `unit_s` seconds as its unit, and a note for the user on that guess.

    The note has this `code`, and its `text` follows the column's name.
    """
    note = Note(code, f"Column '{clock.column}' {text}.")
    return replace(clock, unit_s=unit_s, notes=[*clock.notes, note])


def _rate_by_unit(clock: Clock) -> dict[float, float]:
    """Return the sampling rate that a clock would give if it counted s, ms, µs or ns.

    The keys are those units in seconds. A column that counts ticks or rows gives nothing.
    """
    if clock.counts_rows or _COUNTS & set(words(clock.column)):
        return {}
    return {unit_s: clock.rate_hz(unit_s) for unit_s in SI_UNITS_S}


def _plausible_unit_s(rate_by_unit: dict[float, float]) -> float | None:
    """Return the unit that gives a rate at which PPGs are sampled, if one does."""
    low_hz, high_hz = _PLAUSIBLE_HZ
    return next((unit_s for unit_s, hz in rate_by_unit.items() if low_hz <= hz <= high_hz), None)


def _tick_s(clock: Clock, fs_hz: float) -> float:
    """Return the length of a tick with which the clock gives `fs_hz`."""
    if clock.counts_rows:
        return 1 / fs_hz
    tick_s = (clock.known.size - 1) / np.ptp(clock.known) / fs_hz
    for _ in range(2):  # what counts as a pause among the stamps depends on their unit
        tick_s *= clock.rate_hz(tick_s) / fs_hz
    return float(tick_s)


def unit_from_rate(table: Table, clock: Clock, rate_hz: float, rate_is_users: bool) -> Clock:
    """Give a clock the unit that makes it agree with a rate from `fs=` or from the header.

    Where an SI unit suggests another rate, the user's rate wins with a note, and the header's is
    refused.
    """
    rate_by_unit = _rate_by_unit(clock)
    for unit_s, unit_hz in rate_by_unit.items():
        if rates_agree(unit_hz, rate_hz):
            return replace(clock, unit_s=unit_s)
    other_unit_s = _plausible_unit_s(rate_by_unit)
    if other_unit_s and not rate_is_users:
        why = f", which is {rate_by_unit[other_unit_s]:.4g} Hz, but the header says {rate_hz:g}"
        raise _unclear_unit(table, clock, why)
    tick_s = _tick_s(clock, rate_hz)
    text = f"was taken as ticks of {1000 * tick_s:.4g} ms, to give {rate_hz:g} Hz"
    if other_unit_s is None:
        return _noted(clock, tick_s, "clock_unit", text)
    doubt = f"in {_UNIT_NAMES[other_unit_s]} it gives {rate_by_unit[other_unit_s]:.4g} Hz"
    return _noted(clock, tick_s, OVERRULED, f"{text}; {doubt}. Check fs=")


def _unlikely_bpm(ppg: np.ndarray, fs_hz: float, likely_bpm: tuple[int, int]) -> float | None:
    """Return the pulse rate at a guessed sampling rate if it is outside `likely_bpm`, else None."""
    if bpm := pulse_rate_bpm(ppg, fs_hz):
        return None if likely_bpm[0] <= bpm <= likely_bpm[1] else bpm
    # A pulse that is slowed many times over shows only when it is played faster.
    speed_up = 16
    fast_bpm = pulse_rate_bpm(ppg, speed_up * fs_hz) if fs_hz <= 50 else None
    if fast_bpm and fast_bpm / speed_up < _SLOWER_THAN_BREATH_BPM:
        return fast_bpm / speed_up
    return None


def unit_from_pulse(table: Table, clock: Clock, ppg: np.ndarray) -> Clock:
    """Guess whether a clock of bare numbers counts s, ms, µs or ns, and return it with that unit.

    The unit must give a plausible sampling rate, and `ppg` a likely pulse rate; else it is refused.
    """
    rate_by_unit = _rate_by_unit(clock)
    unit_s = _plausible_unit_s(rate_by_unit)
    equal_whole_steps = np.ptp(np.diff(clock.known)) == 0 and not np.any(clock.known % 1)
    if unit_s is None or (equal_whole_steps and not stands_as_clock(table, clock)):
        raise _unclear_unit(table, clock)
    # Equal steps that do not start at 0 are often a device's ticks, so they are held to more.
    likely_bpm = _USUAL_BPM if equal_whole_steps and clock.known[0] > 0 else _POSSIBLE_BPM
    if bpm := _unlikely_bpm(ppg, rate_by_unit[unit_s], likely_bpm):
        why = f", and in {_UNIT_NAMES[unit_s]} the pulse would beat {bpm:.0f} times a minute"
        raise _unclear_unit(table, clock, why)
    if unit_s == 1:
        return replace(clock, unit_s=unit_s)
    text = f"names no unit, and was taken as {_UNIT_NAMES[unit_s]}. If wrong, give time_unit="
    return _noted(clock, unit_s, "clock_unit", text)
