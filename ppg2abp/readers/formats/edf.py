"""EDF and BDF, with their + forms: sleep recorders and EEG amplifiers. Read through edfio."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, time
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
_ONSET = re.compile(rb"[+-]\d+(\.\d*)?")


class _File:
    """Hands edfio a block of data records at a time: it would load a BDF whole, as 32-bit."""

    def __init__(self, path: Path) -> None:
        self.path, self.notes = path, list[str]()
        self.kind = "BDF" if first_bytes(path, 8) == _BDF else "EDF"
        edfio = require("edfio", "edf", f"{path}: reading {self.kind} files")
        self._read = edfio.read_bdf if self.kind == "BDF" else edfio.read_edf
        count = int(first_bytes(path, 256)[252:].strip(b"\0 "))
        # Against the standard, some writers pad with NUL, or write decimal commas.
        self.header = bytearray(first_bytes(path, 256 * (count + 1)).replace(b"\0", b" "))
        for numbers in (slice(244, 252), slice(256 + 104 * count, 256 + 136 * count)):
            self.header[numbers] = self.header[numbers].replace(b",", b".")
        self.header[184:192] = b"%-8d" % (256 * (count + 1))
        width = 3 if self.kind == "BDF" else 2
        self._sizes = [width * int(field) for field in self._fields(256 + 216 * count, 8, count)]
        self._labels = self._fields(256, 16, count)
        self.record_bytes = sum(self._sizes)
        self.records = self._count_records()

    def _fields(self, start: int, width: int, count: int) -> list[bytes]:
        return [
            bytes(self.header[at : at + width]) for at in range(start, start + width * count, width)
        ]

    def _count_records(self) -> int:
        stated = int(self.header[236:244])
        there = (self.path.stat().st_size - len(self.header)) // self.record_bytes
        if there < max(stated, 1):
            raise UserError(
                f"{self.path}: the {self.kind} file is cut short, with {there} of its {stated} "
                "data records. Copy or export it again."
            )
        if stated < 1:
            text = "The file was not closed by its recorder. Its whole data records were read."
            self.notes.append(Note("not_closed", text))
        return stated if stated > 0 else there

    def blocks(self, records: int) -> Iterator[bytes]:
        step = max(1, _BLOCK_BYTES // self.record_bytes)
        with self.path.open("rb") as file:
            file.seek(len(self.header))
            for start in range(0, records, step):
                yield file.read(min(step, records - start) * self.record_bytes)

    def parse(self, block: bytes) -> Any:
        self.header[236:244] = b"%-8d" % (len(block) // self.record_bytes)
        return self._read(bytes(self.header) + block, header_encoding="latin-1")

    def onsets_s(self, block: bytes) -> list[float]:
        """When each data record starts. In a discontinuous file its annotations open with that."""
        if self.header[195:197] != b"+D":
            return []
        index = [label[3:].strip() for label in self._labels].index(b"Annotations")
        starts = range(sum(self._sizes[:index]), len(block), self.record_bytes)
        onsets = [_ONSET.match(block, start) for start in starts]
        if not all(onsets):
            raise ValueError("a data record has no start time")
        return [float(onset[0]) for onset in onsets if onset]


def _with_gaps(
    file: _File, values: np.ndarray, onsets_s: np.ndarray, record_s: float
) -> np.ndarray:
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
    parts: list[list[np.ndarray]] = [[] for _ in needed]
    onsets_s = []
    for block in file.blocks(file.records):
        signals = file.parse(block).signals
        onsets_s += file.onsets_s(block)
        for part, index in zip(parts, needed, strict=True):
            # float32 would round a BDF's 24 bits once they are scaled.
            part.append(signals[index].data.astype(float if file.kind == "BDF" else np.float32))
    values = [np.concatenate(parts.pop(0)) for _ in needed]
    if onsets_s:
        return [_with_gaps(file, each, np.array(onsets_s), record_s) for each in values]
    return values


def _unit(signal: Any) -> str:
    """Nothing for a signal whose ranges are unusable: edfio then returns its raw counts."""
    with suppress(ValueError):
        if signal.physical_min != signal.physical_max and signal.digital_min != signal.digital_max:
            return signal.physical_dimension.strip()
    return ""


def _start(file: _File, edf: Any) -> datetime | None:
    """An anonymised file is dated 1 January 1985, and may keep its time of day."""
    try:
        start = edf.startdatetime
    except ValueError:
        try:
            start = datetime.combine(datetime(1985, 1, 1), edf.starttime)
        except ValueError:
            return None
    if start.date() != datetime(1985, 1, 1).date():
        return start
    if start.time() == time():
        return None
    file.notes.append(Note("date_unknown", "The file gives a time of day but no true date."))
    return start


def _person(edf: Any) -> dict[str, float]:
    if not edf.reserved.startswith(("EDF+", "BDF+")):  # the field is free text otherwise
        return {}
    age = ""
    with suppress(ValueError):
        age = str(int((edf.startdate - edf.patient.birthdate).days / 365.25) or "")
    return demographics(["sex", "age"], [edf.patient.sex, age])


def _read(path: Path, options: Options) -> Recording:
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
    head = first_bytes(path, 256)
    # A padded table may open with a 0 too, but has no date and time at this place.
    dated = re.fullmatch(rb"([ \d]\d\D){2}..([ \d]\d\D){2}[ \d]\d", head[168:184])
    return head[:8] == _BDF or (head[:8] == _EDF and bool(dated or path.suffix.lower() == ".edf"))


READER = Reader("edf", _detect, _read)
