"""What a table holds beside the PPG: a reference pressure and further channels."""

from collections.abc import Sequence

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
from ppg2abp.tables.units import mmhg_per

_PRESSURE_WORDS = (*columns.SBP[:3], *columns.DBP[:3], "map", "nibp", "mmhg", "finapres", "cnap")
_OTHER_UNITS = {"v", "mv", "volt", "volts"}


def note_left_out(recording: Recording, what: str, labels: Sequence[str], why: object) -> None:
    """Tell the user that a signal (`what`) in these columns or files was not used, and why."""
    listed = ", ".join(f"'{label}'" for label in labels[:6])
    text = f"The {what} in {listed} was not used: {str(why).rstrip('.')}."
    recording.notes.append(Note("signal_left_out", text))


def check_is_waveform_rate(step_s: float) -> None:
    """Refuse a companion signal whose values are too far apart to follow a pulse."""
    if step_s > 1.05 / MIN_FS_HZ:
        raise UserError(f"it has a value only every {step_s:.2g} s")


def _interpolated(at_s: np.ndarray, time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate `values`, stamped `time_s` in any order, at `at_s`; NaN in their gaps."""
    timed = np.flatnonzero(np.isfinite(time_s))
    order = timed[np.argsort(time_s[timed], kind="stable")]
    if order.size < 2 or not np.ptp(time_s[order]):
        return np.full(at_s.size, np.nan)
    time_s, values = spread(time_s[order]), values[order]
    steps_s = np.diff(time_s)
    check_is_waveform_rate(np.median(steps_s))
    ends_a_gap = np.r_[False, steps_s > 4.5 * np.median(steps_s), False]
    in_gap = ends_a_gap[np.searchsorted(time_s, at_s)]
    return np.where(in_gap, np.nan, np.interp(at_s, time_s, values, left=np.nan, right=np.nan))


def at_ppg_samples(table: Table, column: str, timing: Timing) -> np.ndarray:
    """Return a column at the PPG's samples, also where its values are fewer or on other rows."""
    values, grid, clock = table.numbers(column), timing.grid, timing.clock
    filled = np.flatnonzero(np.isfinite(values))
    shared = np.flatnonzero(np.isfinite(values[grid.rows]))
    skips_rows = shared.size > 1 and np.median(np.diff(shared)) > 1
    if shared.size > 0.9 * filled.size and not skips_rows:
        return grid.resample(values)
    if clock and shared.size < filled.size:  # its own rows have their own stamps
        time_s = clock.elapsed_s(table, clock.column, filled)
        return _interpolated(grid.stamp_s, time_s, values[filled])
    order = np.argsort(grid.rows)
    time_s = np.interp(filled, grid.rows[order], grid.row_s[order], left=np.nan, right=np.nan)
    return _interpolated(np.arange(grid.size) / grid.fs_hz, time_s, values[filled])


def _is_pressure_waveform(mmhg: np.ndarray) -> bool:
    """Tell whether values are an arterial pressure waveform, not a monitor's occasional readings.

    Their median must be a possible pressure, and they must change on over a tenth of the samples.
    """
    known = mmhg[np.isfinite(mmhg)]
    return known.size > 1 and np.mean(np.diff(known) != 0) > 0.1 and 20 < np.median(known) < 250


def _reference_mmhg(table: Table, column: str, timing: Timing, trusted: bool) -> np.ndarray:
    """Return a column as the reference arterial pressure, in mmHg at the PPG's samples.

    It is refused if it is empty, or if it does not look like a pressure waveform. That last check
    is skipped if its name leaves no doubt (`trusted`).
    """
    mmhg = at_ppg_samples(table, column, timing) * mmhg_per(column)
    if not np.isfinite(mmhg).any():
        raise UserError("it is empty")
    if not trusted and not _is_pressure_waveform(mmhg):
        raise UserError("it is no waveform in mmHg")
    return mmhg


def _plainly_abp(table: Table) -> str | None:
    """Return the one column named just `ABP` or the like, which is trusted as arterial pressure.

    One in volts does not count, nor one that is named as a monitor's number, not a waveform.
    """
    for name in columns.ABP:
        found = [
            column
            for column in table.find_all(name)
            if not names.is_numeric(column) and not _OTHER_UNITS & set(words(column))
        ]
        if found:
            return found[0] if len(found) == 1 else None
    return None


def add_reference(recording: Recording, table: Table, timing: Timing, others: list[str]) -> None:
    """Set the recording's reference arterial pressure (ABP) from the table's best column for it.

    `others` are the columns other than the PPG. Notes name those of pressures that were not used.
    """
    plain = _plainly_abp(table)
    named = [column for column in others if column == plain or names.is_abp(column)]
    waveforms = {}
    for column in named:
        try:
            waveforms[column] = _reference_mmhg(table, column, timing, trusted=column == plain)
        except UserError as error:
            note_left_out(recording, "reference", [column], error)
    if plain in waveforms:
        recording.abp = waveforms.pop(plain)
    elif waveforms:
        best = list(waveforms)[best_abp(list(waveforms.values()))]
        recording.abp = waveforms.pop(best)
        recording.notes.append(Note("reference_column", f"The reference is column '{best}'."))
    numerics = [
        c for c in columns.mentions(table, _PRESSURE_WORDS) if c in others and c not in named
    ]
    if waveforms or (numerics and recording.abp is None):
        why = "one waveform is read; give beats or cuff readings as a file of their own"
        note_left_out(recording, "reference", [*waveforms, *numerics], why)


def add_channels(
    recording: Recording, table: Table, timing: Timing, ppg_column: str, wanted: Sequence[str]
) -> None:
    """Add the `wanted` channels that the table has, and the other colours if the PPG is one."""
    labels = [columns.without_unit(column) for column in table.columns]
    found = {name: table.columns[i] for name, i in names.wanted_channels(labels, wanted).items()}
    colours = columns.colour_columns(table)
    if ppg_column in colours.values():
        for colour, column in colours.items():
            if column != ppg_column or COLOUR_NAMES[colour] in wanted:
                found[COLOUR_NAMES[colour]] = column
    for name, column in found.items():
        try:
            values = at_ppg_samples(table, column, timing)
        except UserError as error:
            note_left_out(recording, "channel", [column], error)
            continue
        if np.isfinite(values).any():
            recording.channels[name] = Channel(values, recording.fs)
