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
    """The same span of time in `size` samples."""
    if values.size == size:
        return values
    return np.interp(np.arange(round(size)) * (values.size / size), np.arange(values.size), values)


def best_abp(lines: Sequence[np.ndarray]) -> int:
    """With two arterial lines on the monitor, one is often a transducer left open."""
    return int(np.argmax([np.count_nonzero((line > 20) & (line < 250)) for line in lines]))


def _named(path: Path, signals: Sequence[Signal], column: str | int) -> int:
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
    """The signals most plainly named as a PPG that share a rate."""
    if options.column is not None:
        return [_named(path, signals, options.column)]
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


def _in_known_units(
    signals: Sequence[Signal], found: list[int], unit: str, notes: list[str]
) -> dict[int, float]:
    """Each signal's factor to `unit`. One in another unit is left out, and named."""
    scales = {}
    for index in found:
        label, own = signals[index].label, signals[index].unit
        if scale := _PER_UNIT[unit].get(own.lower().replace(" ", "")):
            scales[index] = scale
        else:
            text = f"'{label}' was not used: its unit is '{own}', not {unit}."
            notes.append(Note("signal_left_out", text))
    return scales


def _on_ppg(values: np.ndarray, fs_hz: float, recording: Recording) -> np.ndarray:
    values = stretched(values, values.size * (recording.fs / fs_hz))[: recording.ppg.size]
    return np.pad(values, (0, recording.ppg.size - values.size), constant_values=np.nan)


def assemble(
    path: Path, format: str, signals: Sequence[Signal], load: Loader, options: Options
) -> Recording:
    """The PPG as the file has it, with its ABP, accelerometer and the channels asked for."""
    labels, notes = [signal.label for signal in signals], list[str]()
    candidates = ppg_candidates(path, signals, options)
    fs_hz = signals[candidates[0]].fs_hz
    others = [i for i, s in enumerate(signals) if i not in candidates and s.fs_hz >= MIN_FS_HZ]
    lines = [i for i in others if names.is_abp(labels[i])]
    mmhg = _in_known_units(signals, lines, "mmHg", notes)
    axes = {names.acc_axis(labels[i]): i for i in reversed(others)}
    found = [axes[axis] for axis in "xyz"] if axes.keys() >= set("xyz") else []
    g = _in_known_units(signals, found, "g", notes)
    further = names.wanted_channels(labels, options.channels)

    needed = list(dict.fromkeys([*candidates, *mmhg, *g, *further.values()]))
    check_extent(str(path), signals[candidates[0]].samples, fs_hz)
    check_samples(path, max(signals[index].samples for index in needed))
    values = dict(zip(needed, load(needed), strict=True))

    pulses = {str(i): values[i] for i in candidates if np.isfinite(values[i]).any()}
    if not pulses:
        raise UserError(f"{path}: '{labels[candidates[0]]}' has no samples. Check the sensor.")
    chosen = int(pick_channel(pulses, fs_hz))
    recording = Recording(values[chosen], fs_hz, name=name_of(path), format=format, notes=notes)
    if len(signals) > 1:
        among = f", the most regular of {len(pulses)}" if len(pulses) > 1 else ""
        notes.append(Note("column", f"The PPG is signal '{labels[chosen]}'{among}."))
    if lines := [i for i in mmhg if np.isfinite(values[i]).any()]:
        pressures = [_on_ppg(values[i], signals[i].fs_hz, recording) * mmhg[i] for i in lines]
        recording.abp = pressures[best := best_abp(pressures)].astype(np.float32)
        notes.append(Note("reference_column", f"The reference is '{labels[lines[best]]}'."))
    if len(g) == 3 and (size := values[found[0]].size) and all(values[i].size for i in g):
        acc_g = np.column_stack([stretched(values[i], size) * g[i] for i in found])
        recording.acc_g, recording.acc_fs_hz = acc_g.astype(np.float32), signals[found[0]].fs_hz
    recording.channels = {
        name: Channel(values[i], signals[i].fs_hz) for name, i in further.items() if values[i].size
    }
    return recording
