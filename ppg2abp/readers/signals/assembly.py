"""From a file's labelled signals, each at its own rate, to a recording."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ppg2abp.errors import Note, UserError, unknown
from ppg2abp.readers.base import Options, name_of
from ppg2abp.readers.limits import check_samples
from ppg2abp.readers.signals import names
from ppg2abp.readers.signals.channels import pick_channel
from ppg2abp.recording import MIN_FS_HZ, Channel, Recording, check_extent
from ppg2abp.tables.units import MMHG_PER_UNIT

_G_PER_UNIT = {"g": 1.0, "mg": 1e-3, **dict.fromkeys(("m/s2", "m/s^2", "m/s²"), 1 / 9.80665)}
_PER_UNIT = {"mmHg": MMHG_PER_UNIT, "g": _G_PER_UNIT}


@dataclass(frozen=True)
class Signal:
    """A signal as its file's header describes it. `samples` is 0 where that does not say."""

    label: str
    unit: str
    fs_hz: float
    samples: int = 0


# Is given the positions of the signals needed, the PPG first. Returns them from its start on.
Loader = Callable[[list[int]], Sequence[np.ndarray]]


def stretched(values: np.ndarray, size: float) -> np.ndarray:
    """Resample values linearly, so that the same span of time has `size` samples."""
    if values.size == size:
        return values
    return np.interp(np.arange(round(size)) * (values.size / size), np.arange(values.size), values)


def best_abp(lines: Sequence[np.ndarray]) -> int:
    """Return the position of the arterial line that is most often within 20 to 250 mmHg.

    With two lines on the monitor, one is often a transducer left open.
    """
    return int(np.argmax([np.count_nonzero((line > 20) & (line < 250)) for line in lines]))


def _users_signal(path: Path, signals: Sequence[Signal], column: str | int) -> int:
    """Return the position of the signal that `column=` names or numbers, if it is fast enough."""
    labels = [signal.label for signal in signals]
    index = names.find(labels, column) if isinstance(column, str) else None
    if index is None and str(column).isdecimal() and int(column) < len(signals):
        index = int(column)
    if index is None:
        raise UserError(f"{path}: {unknown('column', column, labels[:40])}")
    if signals[index].fs_hz < MIN_FS_HZ:
        raise UserError(
            f"{path}: '{labels[index]}' has a rate of {signals[index].fs_hz:g} Hz, but a PPG "
            f"needs {MIN_FS_HZ:g}. Name the pulse's waveform with column=."
        )
    return index


def ppg_candidates(path: Path, signals: Sequence[Signal], options: Options) -> list[int]:
    """Return the user's signal, or those most plainly named as a PPG that share one rate."""
    if options.column is not None:
        return [_users_signal(path, signals, options.column)]
    ranks = {
        index: rank
        for index, signal in enumerate(signals)
        if signal.fs_hz >= MIN_FS_HZ
        and (rank := names.ppg_rank(signal.label, signal.unit)) is not None
    }
    if not ranks:
        listed = ", ".join(
            f"{s.label} ({s.fs_hz:g} Hz)" if math.isfinite(s.fs_hz) else s.label
            for s in signals[:20]
        )
        more = f" and {len(signals) - 20} more" if len(signals) > 20 else ""
        raise UserError(
            f"{path}: no waveform is named as a PPG. It has {listed or 'none'}{more}. "
            "Name the PPG with column=."
        )
    best = min(ranks, key=ranks.__getitem__)
    return [i for i in ranks if (ranks[i], signals[i].fs_hz) == (ranks[best], signals[best].fs_hz)]


def _unit_factors(
    signals: Sequence[Signal], indices: list[int], unit: str, notes: list[str]
) -> dict[int, float]:
    """Return the factor that takes each of these signals to `unit`, which is mmHg or g.

    A signal whose own unit is not known is left out, and named in `notes`.
    """
    factors = {}
    for index in indices:
        label, own_unit = signals[index].label, signals[index].unit
        if factor := _PER_UNIT[unit].get(own_unit.lower().replace(" ", "")):
            factors[index] = factor
        else:
            text = f"'{label}' was not used: its unit is '{own_unit}', not {unit}."
            notes.append(Note("signal_left_out", text))
    return factors


def _acc_axes(signals: Sequence[Signal], indices: list[int]) -> list[int]:
    """Return which of these signals are an accelerometer's x, y and z; nothing unless all three."""
    by_axis: dict[str | None, int] = {}
    for index in indices:
        by_axis.setdefault(names.acc_axis(signals[index].label), index)
    return [by_axis[axis] for axis in "xyz"] if by_axis.keys() >= set("xyz") else []


def _at_ppg_samples(values: np.ndarray, fs_hz: float, recording: Recording) -> np.ndarray:
    """Resample a signal to the PPG's rate, and cut it or pad it with NaN to the PPG's length."""
    values = stretched(values, values.size * (recording.fs / fs_hz))[: recording.ppg.size]
    return np.pad(values, (0, recording.ppg.size - values.size), constant_values=np.nan)


def _set_abp(
    recording: Recording,
    signals: Sequence[Signal],
    values: dict[int, np.ndarray],
    to_mmhg: dict[int, float],
) -> None:
    """Set the recording's reference pressure (ABP) to the most plausible of a file's pressures.

    `values` has the loaded samples by position in `signals`. `to_mmhg` has the position of each
    arterial pressure, with the factor that takes it to mmHg.
    """
    lines = [index for index in to_mmhg if np.isfinite(values[index]).any()]
    if not lines:
        return
    mmhg = [_at_ppg_samples(values[i], signals[i].fs_hz, recording) * to_mmhg[i] for i in lines]
    best = best_abp(mmhg)
    recording.abp = mmhg[best].astype(np.float32)
    text = f"The reference is '{signals[lines[best]].label}'."
    recording.notes.append(Note("reference_column", text))


def _set_acc(
    recording: Recording,
    signals: Sequence[Signal],
    values: dict[int, np.ndarray],
    to_g: dict[int, float],
) -> None:
    """Set the recording's accelerometer, at the rate of its x axis, if all three axes have samples.

    `values` has the loaded samples by position in `signals`. `to_g` has the positions of x, y and
    z, each with the factor that takes it to g.
    """
    if len(to_g) < 3 or not all(values[index].size for index in to_g):
        return
    x = next(iter(to_g))
    axes = [stretched(values[index], values[x].size) * factor for index, factor in to_g.items()]
    recording.acc_g, recording.acc_fs_hz = (
        np.column_stack(axes).astype(np.float32),
        signals[x].fs_hz,
    )


def assemble(
    path: Path, format: str, signals: Sequence[Signal], load: Loader, options: Options
) -> Recording:
    """Make a recording of a file's `signals`: its PPG, ABP, accelerometer and wanted channels.

    They are chosen by their labels, and only those are loaded. The PPG's polarity is not changed.
    """
    labels, notes = [signal.label for signal in signals], list[str]()
    candidates = ppg_candidates(path, signals, options)
    fs_hz = signals[candidates[0]].fs_hz
    others = [i for i, s in enumerate(signals) if i not in candidates and s.fs_hz >= MIN_FS_HZ]
    to_mmhg = _unit_factors(signals, [i for i in others if names.is_abp(labels[i])], "mmHg", notes)
    to_g = _unit_factors(signals, _acc_axes(signals, others), "g", notes)
    wanted = names.wanted_channels(labels, options.channels)

    needed = list(dict.fromkeys([*candidates, *to_mmhg, *to_g, *wanted.values()]))
    check_extent(str(path), signals[candidates[0]].samples, fs_hz)
    check_samples(path, max(signals[index].samples for index in needed))
    values = dict(zip(needed, load(needed), strict=True))

    pulses = {str(i): values[i] for i in candidates if np.isfinite(values[i]).any()}
    if not pulses:
        raise UserError(f"{path}: '{labels[candidates[0]]}' has no samples. Check the sensor.")
    chosen = int(pick_channel(pulses, fs_hz))
    if len(signals) > 1:
        among = f", the most regular of {len(pulses)}" if len(pulses) > 1 else ""
        notes.append(Note("column", f"The PPG is signal '{labels[chosen]}'{among}."))
    recording = Recording(values[chosen], fs_hz, name=name_of(path), format=format, notes=notes)
    _set_abp(recording, signals, values, to_mmhg)
    _set_acc(recording, signals, values, to_g)
    recording.channels = {
        name: Channel(values[i], signals[i].fs_hz) for name, i in wanted.items() if values[i].size
    }
    return recording
