"""The .vital files of VitalDB and Vital Recorder, read through their makers' package."""

import io
import zlib
from collections.abc import Sequence
from contextlib import redirect_stdout
from datetime import UTC, datetime, timedelta, timezone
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
# A de-identified file starts on 1 January 2100, and one that counts from 0 in 1970.
_TRUE_STARTS_UNIX_S = [datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (1990, 2099)]
_FLUSHED = b"\x00\x00\xff\xff"  # how a gzip stream ends that was flushed but never closed


def _check_whole(path: Path) -> list[str]:
    """Raise for a .vital file that is cut short; return a note if it was only never closed.

    The vitaldb package reads a cut file up to the cut without a word, so it is unpacked once here.
    """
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
    """Open a .vital file with the samples of these `tracks`; with none named, only list all."""
    file = require("vitaldb", "vital", f"{path}: reading .vital files").VitalFile()
    # The constructor would pick a parser by suffix, and both fetch whatever looks like an address.
    with redirect_stdout(io.StringIO()) as printed:
        if not file.load_vital(str(path.resolve()), list(tracks), header_only=not tracks):
            raise ValueError(printed.getvalue().strip() or "no header")
    return file


def _stretches(track: Any) -> list[Stretch]:
    """Return a track's packets of samples in time order, without those that have no time."""
    records = (record for record in track.recs if record["dt"] > 0 and len(record["val"]))
    found = [Stretch(record["dt"], track.srate, record["val"]) for record in records]
    return sorted(found, key=lambda stretch: stretch.start_s)


def _physical(track: Any, stretches: list[Stretch], start_s: float, end_s: float) -> np.ndarray:
    """Join a track's packets from `start_s` to `end_s`, in its own unit and with NaN in gaps."""
    if not stretches:
        return np.empty(0, np.float32)
    values, stored = join(stretches, start_s, end_s, track.srate), stretches[0].values.dtype
    if stored.kind == "f":
        values[np.isinf(values) | (values > 4e9)] = np.nan
        return values
    if stored.itemsize > 1:  # counts mark a gap with their type's far end; a byte may reach it
        gap_mark = np.iinfo(stored).min if stored.kind == "i" else np.iinfo(stored).max
        values[values == gap_mark] = np.nan
    return values * np.float32(track.gain) + np.float32(track.offset)


def _load_tracks(path: Path, labels: list[str]) -> tuple[float, list[np.ndarray]]:
    """Load a .vital file's tracks with these `labels`, and return their Unix start time and values.

    All are cut to the time span of the first one that has samples, with NaN in their gaps.
    """
    loaded = _open(path, labels).trks
    tracks = [(loaded[label], _stretches(loaded[label])) for label in labels]
    leading = next((stretches for _, stretches in tracks if stretches), [])
    start_s = leading[0].start_s if leading else 0.0
    end_s = max((stretch.end_s for stretch in leading), default=0.0)
    rates_hz = [track.srate for track, _ in tracks]
    check_span(path, end_s - start_s, rates_hz[0], sum(len(stretch.values) for stretch in leading))
    check_samples(path, (end_s - start_s) * max(rates_hz))
    return start_s, [_physical(track, stretches, start_s, end_s) for track, stretches in tracks]


def _set_start(recording: Recording, start_unix_s: float, minutes_west: int) -> None:
    """Set the start time in the recorder's zone, unless anonymising has made it up."""
    if _TRUE_STARTS_UNIX_S[0] < start_unix_s < _TRUE_STARTS_UNIX_S[1]:
        zone = timezone(timedelta(minutes=-minutes_west))
        recording.start_time = datetime.fromtimestamp(start_unix_s, zone)
    else:
        text = "The file's start time is anonymised, and was not used; start= gives the start."
        recording.notes.append(Note("start_unknown", text))


def _read(path: Path, options: Options) -> Recording:
    """Read the PPG and what comes with it from a .vital file's waveform tracks."""
    check_size(path, MAX_FILE_BYTES)
    with decoding(path, ".vital"):
        notes = _check_whole(path)
        listed = _open(path)
        signals = [
            Signal(name, track.unit, track.srate)
            for name, track in listed.trks.items()
            if track.type == _WAVE and track.srate > 0
        ]
        start_unix_s = 0.0

        def load(needed: list[int]) -> list[np.ndarray]:
            """Load the tracks at these positions, and keep the time at which the PPG starts."""
            nonlocal start_unix_s
            start_unix_s, values = _load_tracks(path, [signals[index].label for index in needed])
            return values

        recording = assemble(path, "vital", signals, load, options)
        _set_start(recording, start_unix_s, listed.dgmt)
    recording.notes += notes
    return recording


def _detect(path: Path) -> bool:
    """Tell whether a file is a VitalDB .vital recording: gzipped data that opens with VITA."""
    try:
        return (
            zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(first_bytes(path, 4096), 4)
            == b"VITA"
        )
    except zlib.error:
        return False


READER = Reader("vital", _detect, _read, "bedside")
