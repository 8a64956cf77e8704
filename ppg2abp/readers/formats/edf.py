"""EDF and BDF, with their + forms: sleep recorders and EEG amplifiers. Read through edfio."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import Note, UserError, require
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.limits import check_samples, check_size, decoding
from ppg2abp.readers.polarity import orient
from ppg2abp.readers.signals.assembly import Signal, assemble
from ppg2abp.readers.timing.grid import check_span
from ppg2abp.readers.timing.stretches import Stretch, join
from ppg2abp.recording import Recording
from ppg2abp.tables.decoding import first_bytes
from ppg2abp.tables.demographics import demographics

MAX_FILE_BYTES = 8 * 2**30
_BLOCK_BYTES = 2**22
_EDF, _BDF = b"0       ", b"\xffBIOSEMI"
# Where the fields are in the header's first 256 bytes.
_START, _HEADER_LENGTH, _CONTINUITY = slice(168, 184), slice(184, 192), slice(195, 197)
_RECORD_COUNT, _RECORD_DURATION, _SIGNAL_COUNT = slice(236, 244), slice(244, 252), slice(252, 256)
_ANONYMOUS_DATE = date(1985, 1, 1)
_ONSET = re.compile(rb"[+-]\d+(\.\d*)?")


def _signal_fields(header: bytearray, signals: int, offset: int, width: int) -> list[bytes]:
    """Return one field of an EDF header, such as the label, for each of its `signals`.

    After 256 bytes the header lists each field for all signals in turn. The field is `width` bytes
    long, and the fields before it take `offset` bytes for each signal.
    """
    first = 256 + offset * signals
    return [bytes(header[first + i * width : first + (i + 1) * width]) for i in range(signals)]


def _mended_header(path: Path, signals: int) -> bytearray:
    """Return the header of an EDF or BDF file with so many `signals`, mended so that it parses.

    Against the standard, some writers pad with NUL, write decimal commas, or misstate its length.
    """
    length = 256 * (signals + 1)
    header = bytearray(first_bytes(path, length).replace(b"\0", b" "))
    signal_ranges = slice(256 + 104 * signals, 256 + 136 * signals)
    for numbers in (_RECORD_DURATION, signal_ranges):
        header[numbers] = header[numbers].replace(b",", b".")
    header[_HEADER_LENGTH] = b"%-8d" % length
    return header


class _File:
    """An EDF or BDF file that is handed to edfio a block of data records at a time.

    edfio would load a BDF whole, as 32-bit. The header has 256 bytes of its own, and then 256 for
    each signal, laid out field by field: all the labels, then all the next fields, and so on.
    """

    def __init__(self, path: Path) -> None:
        """Read an EDF or BDF file's header, and work out its data records' size and number."""
        self.path, self.notes = path, list[str]()
        self.kind = "BDF" if first_bytes(path, 8) == _BDF else "EDF"
        edfio = require("edfio", "edf", f"{path}: reading {self.kind} files")
        self._read = edfio.read_bdf if self.kind == "BDF" else edfio.read_edf
        signals = int(first_bytes(path, 256)[_SIGNAL_COUNT].strip(b"\0 "))
        self.header = _mended_header(path, signals)
        self._labels = _signal_fields(self.header, signals, offset=0, width=16)
        samples = _signal_fields(self.header, signals, offset=216, width=8)
        sample_bytes = 3 if self.kind == "BDF" else 2
        self._signal_bytes = [sample_bytes * int(count) for count in samples]
        self.record_bytes = sum(self._signal_bytes)
        self.records = self._count_records()

    def _count_records(self) -> int:
        """Return the number of data records, and refuse a file with fewer than its header says.

        A recorder that never closed the file has left the number at -1.
        """
        stated = int(self.header[_RECORD_COUNT])
        present = (self.path.stat().st_size - len(self.header)) // self.record_bytes
        if present < max(stated, 1):
            raise UserError(
                f"{self.path}: the {self.kind} file is cut short, with {present} of its {stated} "
                "data records. Copy or export it again."
            )
        if stated > 0:
            return stated
        text = "The file was not closed by its recorder. Its whole data records were read."
        self.notes.append(Note("not_closed", text))
        return present

    def blocks(self, records: int) -> Iterator[bytes]:
        """Yield the bytes of an EDF or BDF file's first so many data `records`, in small blocks.

        A few MiB are read at a time, so that a long recording is never in memory whole.
        """
        per_block = max(1, _BLOCK_BYTES // self.record_bytes)
        with self.path.open("rb") as file:
            file.seek(len(self.header))
            for start in range(0, records, per_block):
                yield file.read(min(per_block, records - start) * self.record_bytes)

    def parse(self, block: bytes) -> Any:
        """Have edfio read a block of data records as if it were the whole file."""
        self.header[_RECORD_COUNT] = b"%-8d" % (len(block) // self.record_bytes)
        return self._read(bytes(self.header) + block, header_encoding="latin-1")

    def onsets_s(self, block: bytes) -> list[float]:
        """Return when each data record of a block starts; nothing for a file without pauses.

        In a file with pauses, each record's annotations open with that time.
        """
        if self.header[_CONTINUITY] != b"+D":
            return []
        annotations = [label[3:].strip() for label in self._labels].index(b"Annotations")
        starts = range(sum(self._signal_bytes[:annotations]), len(block), self.record_bytes)
        onsets = [_ONSET.match(block, start) for start in starts]
        if not all(onsets):
            raise ValueError("a data record has no start time")
        return [float(onset[0]) for onset in onsets if onset]


def _with_gaps(
    file: _File, values: np.ndarray, onsets_s: np.ndarray, record_s: float
) -> np.ndarray:
    """Lay out a signal from an EDF file with pauses on an even time axis, with NaN in the pauses.

    `values` are its data records end to end. Each lasts `record_s` and starts at its `onsets_s`.
    """
    rows = values.reshape(len(onsets_s), -1)
    fs_hz, end_s = rows.shape[1] / record_s, onsets_s[-1] + record_s
    steps_s = np.diff(onsets_s)
    if np.any(steps_s < 0):
        raise ValueError("its data records go back in time")
    check_span(file.path, end_s - onsets_s[0], fs_hz, values.size)
    check_samples(file.path, (end_s - onsets_s[0]) * fs_hz)
    cuts = np.flatnonzero(np.abs(steps_s - record_s) > 1e-6) + 1
    runs = zip(onsets_s[np.r_[0, cuts]], np.split(rows, cuts), strict=True)
    return join(
        [Stretch(at_s, fs_hz, run.ravel()) for at_s, run in runs], onsets_s[0], end_s, fs_hz
    )


def _load(file: _File, record_s: float, needed: list[int]) -> list[np.ndarray]:
    """Load an EDF or BDF file's signals at the `needed` positions, in their physical units.

    Pauses between its data records, which each last `record_s`, are filled with NaN.
    """
    parts: list[list[np.ndarray]] = [[] for _ in needed]
    onsets_s = []
    for block in file.blocks(file.records):
        signals = file.parse(block).signals
        onsets_s += file.onsets_s(block)
        for part, index in zip(parts, needed, strict=True):
            # float32 would round a BDF's 24 bits once they are scaled.
            part.append(signals[index].data.astype(float if file.kind == "BDF" else np.float32))
    # Each signal's parts are let go as soon as they are joined, to keep the memory down.
    values = [np.concatenate(parts.pop(0)) for _ in needed]
    if onsets_s:
        return [_with_gaps(file, each, np.array(onsets_s), record_s) for each in values]
    return values


def _unit(signal: Any) -> str:
    """Return a signal's unit; nothing if its ranges are unusable, as edfio then gives counts."""
    with suppress(ValueError):
        if signal.physical_min != signal.physical_max and signal.digital_min != signal.digital_max:
            return signal.physical_dimension.strip()
    return ""


def _start(file: _File, edf: Any) -> datetime | None:
    """Return the start time, or None if it is withheld.

    An anonymised file is dated 1 January 1985. It may keep its time of day, which is then used.
    """
    try:
        start = edf.startdatetime
    except ValueError:
        try:
            start = datetime.combine(_ANONYMOUS_DATE, edf.starttime)
        except ValueError:
            return None
    if start.date() != _ANONYMOUS_DATE:
        return start
    if start.time() == time():
        return None
    file.notes.append(Note("date_unknown", "The file gives a time of day but no true date."))
    return start


def _person(edf: Any) -> dict[str, float]:
    """Return the patient's sex and age from an EDF+ or BDF+ header; nothing from a plain EDF's."""
    if not edf.reserved.startswith(("EDF+", "BDF+")):  # the field is free text otherwise
        return {}
    age = ""
    with suppress(ValueError):  # either date may be withheld
        years = int((edf.startdate - edf.patient.birthdate).days / 365.25)
        age = str(years) if years else ""  # anonymising may set both dates to one day
    return demographics(["sex", "age"], [edf.patient.sex, age])


def _read(path: Path, options: Options) -> Recording:
    """Read the PPG and what comes with it from an EDF or BDF file."""
    check_size(path, MAX_FILE_BYTES)
    with decoding(path, "EDF or BDF"), warnings.catch_warnings(action="ignore"):
        file = _File(path)
        edf = file.parse(next(file.blocks(1)))
        signals = [
            Signal(
                s.label, _unit(s), s.sampling_frequency, s.samples_per_data_record * file.records
            )
            for s in edf.signals
        ]
        recording = assemble(
            path,
            file.kind.lower(),
            signals,
            lambda needed: _load(file, edf.data_record_duration, needed),
            options,
        )
        recording.start_time, recording.person = _start(file, edf), _person(edf)
    recording.notes += file.notes
    if missing_s := np.isnan(recording.ppg).sum() / recording.fs:
        text = f"Gaps between the data records, left empty: {missing_s:.1f} s."
        recording.notes.append(Note("gaps", text))
    return orient(recording, options)


def _detect(path: Path) -> bool:
    """Tell whether a file opens with the header of a BDF or an EDF."""
    head = first_bytes(path, 256)
    # A padded table may open with a 0 too, but has no date and time at this place.
    dated = re.fullmatch(rb"([ \d]\d\D){2}..([ \d]\d\D){2}[ \d]\d", head[_START])
    return head[:8] == _BDF or (head[:8] == _EDF and bool(dated or path.suffix.lower() == ".edf"))


READER = Reader("edf", _detect, _read)
