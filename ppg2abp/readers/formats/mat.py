"""A PPG among the variables of a plain MATLAB file."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader, required_rate
from ppg2abp.readers.formats import mat_variables, matlab, table
from ppg2abp.readers.formats.mat_variables import Array, Variables
from ppg2abp.readers.limits import check_size, decoding
from ppg2abp.readers.polarity import orient
from ppg2abp.readers.signals import names
from ppg2abp.readers.signals.assembly import Signal, assemble, ppg_candidates
from ppg2abp.recording import Recording
from ppg2abp.tables.arrays import ArrayTable
from ppg2abp.tables.cells import keys, words
from ppg2abp.tables.decoding import first_bytes
from ppg2abp.tables.time_column import TIME
from ppg2abp.tables.units import seconds_per

MAX_FILE_BYTES = 8 * 2**30
_MIN_SAMPLES, _MAX_CHANNELS = 20, 512
_RATE = re.compile(
    r"\b(fs|sr|srate|sfreq|fsample|fps|f s|(sampling|sample) ?(rate|freq|frequency))\b"
)


@dataclass(frozen=True)
class _Vector:
    signal: Signal  # its rate is infinite where the file does not give it
    load: Callable[[], np.ndarray]


@contextmanager
def _opened(path: Path, record: Callable[[int], int]) -> Iterator[Variables]:
    check_size(path, MAX_FILE_BYTES)
    with decoding(path, "MATLAB"):
        if matlab.version(path) == "7.3":
            with matlab.open_hdf5(path) as file:
                yield mat_variables.from_hdf5(path, file)
        else:
            if matlab.version(path) == "5":
                mat_variables.check_whole(path)
            yield mat_variables.from_version_5(path, record)


def _texts(variables: Variables, name: str, count: int) -> list[str] | None:
    found = variables.get(name)
    return found if isinstance(found, list) and len(found) == count else None


def _rates(variables: Variables) -> list[tuple[set[str], float]]:
    """Each stated rate, with the other words of its name: those of ppg.fs, or of fs_ppg."""
    rates = []
    for name, value in variables.items():
        if isinstance(value, Array) and not value.shape:
            if _RATE.search(spelt := " ".join(words(name))):
                rates.append((set(_RATE.sub("", spelt).split()), float(value.load())))
            elif name == "isi" and (unit := _texts(variables, "isi_units", 1)):  # BIOPAC's export
                step_s = float(value.load()) * (seconds_per(unit[0]) or math.nan)
                rates.append((set(), 1 / step_s))
    return [(others, fs_hz) for others, fs_hz in rates if 0 < fs_hz < math.inf]


def _rate(name: str, rates: list[tuple[set[str], float]], in_use: set[str]) -> float:
    """The rate that is named most like a variable, and after no other. Two that differ are none."""
    own = set(words(name))
    fitting = [(len(rest & own), fs_hz) for rest, fs_hz in rates if not (rest - own) & in_use]
    best = {fs_hz for shared, fs_hz in fitting if shared == max(fitting)[0]}
    return best.pop() if len(best) == 1 else math.inf


def _channel(array: Array, index: int) -> np.ndarray:
    values = np.atleast_2d(array.load())
    values = np.array((values.T if len(values) > values.shape[1] else values)[index], float)
    values[np.isinf(values)] = np.nan
    return values


def _vectors(variables: Variables) -> list[_Vector]:
    """Every vector, and each channel of a matrix: those lie along its shorter axis."""
    arrays = {
        name: value
        for name, value in variables.items()
        if isinstance(value, Array) and len(value.shape) < 3
        if max(value.shape, default=0) >= _MIN_SAMPLES
    }
    rates, in_use = _rates(variables), {word for name in arrays for word in words(name)}
    vectors = []
    for name, array in arrays.items():
        count = min(array.shape) if len(array.shape) == 2 else 1
        if count > _MAX_CHANNELS:
            continue
        labels = [name] if count == 1 else [f"{name}_{index}" for index in range(count)]
        units = [""] * count
        if name == "data":  # as BIOPAC exports it
            labels = _texts(variables, "labels", count) or labels
            labels = [f"{x}_{i}" if labels.count(x) > 1 else x for i, x in enumerate(labels)]
            units = _texts(variables, "units", count) or units
        fs_hz = _rate(name, rates, in_use)
        for index, (label, unit) in enumerate(zip(labels, units, strict=True)):
            unit = unit or ("mmHg" if names.is_abp(label) else "")
            signal = Signal(label, unit, fs_hz, max(array.shape))
            vectors.append(_Vector(signal, partial(_channel, array, index)))
    return vectors


def _is_time(label: str) -> bool:
    return keys(label.rpartition(".")[2])[1] in TIME


def _ppg(path: Path, vectors: list[_Vector], options: Options) -> _Vector:
    signals = [vector.signal for vector in vectors]
    timeless = [vector for vector in vectors if not _is_time(vector.signal.label)]
    if options.column is None and len(timeless) == 1:
        label = timeless[0].signal.label
        if not names.is_abp(label) and not names.wanted_channels([label], ["ecg"]):
            return timeless[0]
    found = [vectors[index] for index in ppg_candidates(path, signals, options)]
    # A shorter vector of a like name holds such things as the pulses' peaks.
    longest = [v for v in found if v.signal.samples == max(v.signal.samples for v in found)]
    if len(longest) > 1:
        labels = ", ".join(vector.signal.label for vector in longest[:12])
        raise UserError(
            f"{path}: cannot tell which is the PPG among {labels}. Name it with column=."
        )
    return longest[0]


def _recording(path: Path, vectors: list[_Vector], options: Options) -> Recording:
    ppg = _ppg(path, vectors, options).signal
    options = replace(options, column=ppg.label)
    alike = {v.signal.label: v.load for v in vectors if v.signal.samples == ppg.samples}
    timed = math.isinf(ppg.fs_hz) and any(map(_is_time, alike))
    if timed or options.time_column not in (None, "none"):
        recording = table.from_table(ArrayTable.of(str(path), alike), path, options)
        recording.format = "mat"
        return recording
    fs_hz = required_rate(path, options) if math.isinf(ppg.fs_hz) else ppg.fs_hz
    signals, loads = [], []
    for vector in vectors:
        signal = vector.signal
        if math.isinf(signal.fs_hz) and signal.samples == ppg.samples:
            signal = replace(signal, fs_hz=fs_hz)
        if math.isclose(signal.samples / signal.fs_hz, ppg.samples / fs_hz, rel_tol=0.01):
            signals.append(signal)
            loads.append(vector.load)
    recording = assemble(path, "mat", signals, lambda needed: [loads[i]() for i in needed], options)
    return orient(recording, options)


def _read(path: Path, options: Options) -> Recording:
    chosen = options

    def record(count: int) -> int:
        nonlocal chosen
        chosen = replace(options, column=None)
        return matlab.chosen_record(path, count, options.column, "records")

    with _opened(path, record) as variables:
        return _recording(path, _vectors(variables), chosen)


def holds_signal(path: Path) -> bool:
    """Whether a file may be a recording, and not a study's labels, results or settings."""
    with _opened(path, lambda count: 0) as variables:
        signals = [vector.signal for vector in _vectors(variables)]
    return any(signal.samples >= 250 for signal in signals)


def _detect(path: Path) -> bool:
    head = first_bytes(path, 20)
    if head.startswith((b"MATLAB 5", b"MATLAB 7.3")):
        return True
    # Version 4 opens with a type, rows, columns, a flag and the length of a name.
    old = re.fullmatch(rb"..\0\0.{8}[\x00\x01]\0{3}[^\0]\0{3}", head, re.DOTALL)
    return bool(old) and path.suffix.lower() == ".mat"


READER = Reader("mat", _detect, _read)
