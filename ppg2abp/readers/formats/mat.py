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
    """A row of numbers in the file, which `load` reads when it is needed."""

    signal: Signal  # its rate is infinite where the file does not give it
    load: Callable[[], np.ndarray]


@contextmanager
def _opened(path: Path, record: Callable[[int], int]) -> Iterator[Variables]:
    """Open a MATLAB file of any version as its variables by name.

    If the file is a struct array, `record` is given its length and picks the element to read.
    """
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
    """Return a variable's texts if it holds just `count` of them, and otherwise None."""
    found = variables.get(name)
    return found if isinstance(found, list) and len(found) == count else None


def _stated_rates(variables: Variables) -> list[tuple[set[str], float]]:
    """Return each rate in Hz that the file states, with the other words of its variable's name.

    So both `ppg.fs` and `fs_ppg` give the word `ppg`.
    """
    rates = []
    for name, value in variables.items():
        if not isinstance(value, Array) or value.shape:  # no single number
            continue
        spaced_name = " ".join(words(name))
        if _RATE.search(spaced_name):
            rates.append((set(_RATE.sub("", spaced_name).split()), float(value.load())))
        elif name == "isi" and (unit := _texts(variables, "isi_units", 1)):  # BIOPAC's export
            step_s = float(value.load()) * (seconds_per(unit[0]) or math.nan)
            rates.append((set(), 1 / step_s))
    return [(about, fs_hz) for about, fs_hz in rates if 0 < fs_hz < math.inf]


def _rate_of(name: str, rates: list[tuple[set[str], float]], all_words: set[str]) -> float:
    """Return the sampling rate of the MATLAB array called `name`, or infinity if it is unclear.

    `rates` pairs the words in each rate variable's name with its Hz, and the one that shares most
    words with `name` wins. `all_words` are those in any array's name: a rate that is named after
    another array, as `fs_ecg` is, is not this one's.
    """
    own_words = set(words(name))
    others_words = all_words - own_words
    possible = [(about, fs_hz) for about, fs_hz in rates if not about & others_words]
    most_shared = max((len(about & own_words) for about, _ in possible), default=0)
    best = {fs_hz for about, fs_hz in possible if len(about & own_words) == most_shared}
    return best.pop() if len(best) == 1 else math.inf


def _channel(array: Array, index: int) -> np.ndarray:
    """Load one channel of a vector or a matrix, whose channels lie along its shorter axis."""
    values = np.atleast_2d(array.load())
    values = np.array((values.T if len(values) > values.shape[1] else values)[index], float)
    values[np.isinf(values)] = np.nan
    return values


def _labels_and_units(variables: Variables, name: str, channels: int) -> list[tuple[str, str]]:
    """Return the label and the unit of each channel of an array. A pressure is taken as mmHg."""
    labels = [name] if channels == 1 else [f"{name}_{index}" for index in range(channels)]
    units = [""] * channels
    if name == "data":  # BIOPAC's export lists them in variables of their own
        labels = _texts(variables, "labels", channels) or labels
        labels = [f"{x}_{i}" if labels.count(x) > 1 else x for i, x in enumerate(labels)]
        units = _texts(variables, "units", channels) or units
    return [
        (label, "mmHg" if not unit and names.is_abp(label) else unit)
        for label, unit in zip(labels, units, strict=True)
    ]


def _vectors(variables: Variables) -> list[_Vector]:
    """Return every long vector, and each channel of a matrix: those lie along its shorter axis."""
    arrays = {
        name: value
        for name, value in variables.items()
        if isinstance(value, Array) and len(value.shape) in (1, 2)
        if max(value.shape) >= _MIN_SAMPLES
    }
    rates, all_words = _stated_rates(variables), {word for name in arrays for word in words(name)}
    vectors = []
    for name, array in arrays.items():
        channels = min(array.shape) if len(array.shape) == 2 else 1
        if channels > _MAX_CHANNELS:
            continue
        fs_hz = _rate_of(name, rates, all_words)
        for index, (label, unit) in enumerate(_labels_and_units(variables, name, channels)):
            signal = Signal(label, unit, fs_hz, max(array.shape))
            vectors.append(_Vector(signal, partial(_channel, array, index)))
    return vectors


def _is_time(label: str) -> bool:
    """Tell whether a variable is named as a time, such as `t` or `data.time_s`."""
    return keys(label.rpartition(".")[2])[1] in TIME


def _find_ppg(path: Path, signals: list[Signal], options: Options) -> Signal:
    """Return the user's signal; else a lone one that is no ABP or ECG; else the one named a PPG."""
    not_times = [signal for signal in signals if not _is_time(signal.label)]
    if options.column is None and len(not_times) == 1:
        label = not_times[0].label
        if not names.is_abp(label) and not names.wanted_channels([label], ["ecg"]):
            return not_times[0]
    named = [signals[index] for index in ppg_candidates(path, signals, options)]
    # A shorter vector of a like name holds such things as the pulses' peaks.
    most_samples = max(signal.samples for signal in named)
    longest = [signal for signal in named if signal.samples == most_samples]
    if len(longest) > 1:
        labels = ", ".join(signal.label for signal in longest[:12])
        raise UserError(
            f"{path}: cannot tell which is the PPG among {labels}. Name it with column=."
        )
    return longest[0]


def _lasting_as_long(vectors: list[_Vector], samples: int, fs_hz: float) -> list[_Vector]:
    """Return the vectors that last as long as a PPG of so many `samples` at `fs_hz`.

    A vector of that very length with no stated rate is given the PPG's.
    """
    found = []
    for vector in vectors:
        signal = vector.signal
        if math.isinf(signal.fs_hz) and signal.samples == samples:
            signal = replace(signal, fs_hz=fs_hz)
        if math.isclose(signal.samples / signal.fs_hz, samples / fs_hz, rel_tol=0.01):
            found.append(_Vector(signal, vector.load))
    return found


def _recording(path: Path, vectors: list[_Vector], options: Options) -> Recording:
    """Make a recording of the PPG among a MATLAB file's vectors, with the signals that go with it.

    The sampling rate is the one that the file states, or comes from a vector of times or `fs=`.
    """
    ppg = _find_ppg(path, [vector.signal for vector in vectors], options)
    options = replace(options, column=ppg.label)
    same_length = {v.signal.label: v.load for v in vectors if v.signal.samples == ppg.samples}
    has_only_times = math.isinf(ppg.fs_hz) and any(map(_is_time, same_length))
    if has_only_times or options.time_column not in (None, "none"):
        recording = table.from_table(ArrayTable.of(str(path), same_length), path, options)
        recording.format = "mat"
        return recording
    fs_hz = required_rate(path, options) if math.isinf(ppg.fs_hz) else ppg.fs_hz
    used = _lasting_as_long(vectors, ppg.samples, fs_hz)
    signals = [vector.signal for vector in used]
    recording = assemble(path, "mat", signals, lambda at: [used[i].load() for i in at], options)
    return orient(recording, options)


def _read(path: Path, options: Options) -> Recording:
    """Read the PPG in a MATLAB file. In a struct array, `column=` picks the element."""
    remaining = options

    def pick_record(count: int) -> int:
        """Return which of a struct array's `count` elements the user chose with `column=`.

        That option is then cleared, so that it is not also taken for a signal's name.
        """
        nonlocal remaining
        remaining = replace(options, column=None)
        return matlab.chosen_record(path, count, options.column, "records")

    with _opened(path, pick_record) as variables:
        return _recording(path, _vectors(variables), remaining)


def holds_signal(path: Path) -> bool:
    """Tell whether a MATLAB file has a vector long enough for a signal, not labels or settings."""
    with _opened(path, lambda count: 0) as variables:
        signals = [vector.signal for vector in _vectors(variables)]
    return any(signal.samples >= 250 for signal in signals)


def _detect(path: Path) -> bool:
    """Tell whether a file opens as a MATLAB file of version 4, 5 or 7.3 does."""
    head = first_bytes(path, 20)
    if head.startswith((b"MATLAB 5", b"MATLAB 7.3")):
        return True
    # Version 4 opens with a type, rows, columns, a flag and the length of a name.
    old = re.fullmatch(rb"..\0\0.{8}[\x00\x01]\0{3}[^\0]\0{3}", head, re.DOTALL)
    return bool(old) and path.suffix.lower() == ".mat"


READER = Reader("mat", _detect, _read)
