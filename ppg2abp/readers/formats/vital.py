"""The .vital files of VitalDB and Vital Recorder, read through their makers' package."""

import io
import zlib
from collections.abc import Sequence
from contextlib import redirect_stdout
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import Note, require
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.limits import check_gzip, check_samples, check_size, decoding
from ppg2abp.readers.signals.assembly import Signal, assemble
from ppg2abp.readers.timing.grid import check_span
from ppg2abp.readers.timing.stretches import Stretch, join
from ppg2abp.recording import Recording
from ppg2abp.tables.decoding import first_bytes

MAX_FILE_BYTES = 2**29
MAX_UNPACKED_BYTES = 2**31
_WAVE = 1  # a track's type; the others are numerics and text
_FLUSHED = b"\x00\x00\xff\xff"  # how a gzip stream ends that was flushed but never closed


def _check_whole(path: Path) -> list[str]:
    """The package reads a cut file up to the cut without a word, so it is unpacked once here."""
    try:
        check_gzip(path, MAX_UNPACKED_BYTES)
    except EOFError:
        with path.open("rb") as raw:
            raw.seek(-len(_FLUSHED), io.SEEK_END)
            if raw.read() != _FLUSHED:
                raise
        return [Note("not_closed", "The file was not closed by its recorder, and may end early.")]
    return []


def _open(path: Path, tracks: Sequence[str] = ()) -> Any:
    """These tracks with their samples; with none named, every track without."""
    file = require("vitaldb", "vital", f"{path}: reading .vital files").VitalFile()
    # The constructor would pick a parser by suffix, and both fetch whatever looks like an address.
    with redirect_stdout(io.StringIO()) as printed:
        if not file.load_vital(str(path.resolve()), list(tracks), header_only=not tracks):
            raise ValueError(printed.getvalue().strip() or "no header")
    return file


def _stretches(track: Any) -> list[Stretch]:
    records = (record for record in track.recs if record["dt"] > 0 and len(record["val"]))
    found = [Stretch(record["dt"], track.srate, record["val"]) for record in records]
    return sorted(found, key=lambda stretch: stretch.start_s)


def _physical(track: Any, stretches: list[Stretch], start_s: float, end_s: float) -> np.ndarray:
    if not stretches:
        return np.empty(0, np.float32)
    values, stored = join(stretches, start_s, end_s, track.srate), stretches[0].values.dtype
    if stored.kind == "f":
        values[np.isinf(values) | (values > 4e9)] = np.nan
        return values
    if stored.itemsize > 1:  # counts mark a gap with their type's far end; a byte may reach it
        values[values == (np.iinfo(stored).min or np.iinfo(stored).max)] = np.nan
    return values * np.float32(track.gain) + np.float32(track.offset)


def _read(path: Path, options: Options) -> Recording:
    check_size(path, MAX_FILE_BYTES)
    with decoding(path, ".vital"):
        notes = _check_whole(path)
        listed = _open(path)
        signals = [
            Signal(name, track.unit, track.srate)
            for name, track in listed.trks.items()
            if track.type == _WAVE and track.srate > 0
        ]
        start_s = 0.0

        def load(needed: list[int]) -> list[np.ndarray]:
            nonlocal start_s
            labels = [signals[index].label for index in needed]
            loaded = _open(path, labels).trks
            tracks = [(loaded[label], _stretches(loaded[label])) for label in labels]
            first = next((stretches for _, stretches in tracks if stretches), [])
            start_s = first[0].start_s if first else 0.0
            end_s = max((stretch.end_s for stretch in first), default=0.0)
            check_span(path, end_s - start_s, tracks[0][0].srate, sum(len(s.values) for s in first))
            check_samples(path, (end_s - start_s) * max(track.srate for track, _ in tracks))
            return [_physical(track, stretches, start_s, end_s) for track, stretches in tracks]

        recording = assemble(path, "vital", signals, load, options)
        zone = timezone(timedelta(minutes=-listed.dgmt))
        recording.start_time = datetime.fromtimestamp(start_s, zone)
    recording.notes += notes
    return recording


def _detect(path: Path) -> bool:
    try:
        return (
            zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(first_bytes(path, 4096), 4)
            == b"VITA"
        )
    except zlib.error:
        return False


READER = Reader("vital", _detect, _read, "bedside")
