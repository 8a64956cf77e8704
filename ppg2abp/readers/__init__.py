"""Files to recordings, with the format found from the content."""

import math
from collections.abc import Sequence
from datetime import datetime, tzinfo
from pathlib import Path
from typing import get_args

from ppg2abp.errors import Note, NotFoundError, UserError, unknown
from ppg2abp.files import user_path
from ppg2abp.readers.base import Options, Polarity, Reader
from ppg2abp.readers.clock import parse_start, parse_zone, set_clock
from ppg2abp.readers.folders import recordings_under
from ppg2abp.readers.formats import unreadable
from ppg2abp.readers.polarity import set_polarity
from ppg2abp.readers.registry import known_readers, register
from ppg2abp.readers.timing.grid import RATE_TOLERANCE
from ppg2abp.readers.watch import reporting_files
from ppg2abp.recording import AMBULATORY_HOURS, SIMULATED_MARK, Recording, check_extent
from ppg2abp.tables.demographics import impossible_notes, without_impossible

__all__ = ["Options", "Reader", "find_recordings", "read", "register"]


def find_recordings(folder: str | Path) -> list[Path]:
    """Return the recordings under a folder, broken ones too, without their side files."""
    folder = user_path(folder)
    if not folder.is_dir():
        raise NotFoundError(f"{folder}: no such folder. Check the path.")
    return recordings_under(folder, known_readers())


def _mark_ambulatory(recording: Recording) -> None:
    """Take the wearer of a long recording to be up and about, unless they are a patient.

    A wearable's file has a start time or an accelerometer. One with neither is a bare array.
    """
    minutes = round(recording.duration_s / 60)  # so that a few lost samples do not decide it
    if recording.population != "awake" or minutes < 60 * AMBULATORY_HOURS:
        return
    if recording.start_time is not None or recording.acc_g is not None:
        recording.population = "ambulatory"
    else:
        text = (
            "Nothing shows that this long recording is a wearable's. If the person was up and "
            "about, use population=ambulatory."
        )
        recording.notes.append(Note("no_wearable", text))


def _read(path: Path, options: Options) -> Recording:
    """Read a path with the first reader that knows it. A folder may hold just one recording."""
    for reader in known_readers():
        if reader.detect(path):
            recording = reader.read(path, options)
            if reader.population != "awake":  # else the reader may have told it from the file
                recording.population = reader.population
            return recording
    if not path.exists():
        raise NotFoundError(f"{path}: no such file or folder. Check the path.")
    if not path.is_dir():
        formats = ", ".join(r.name for r in known_readers() if r is not unreadable.READER)
        raise UserError(
            f"{path}: is damaged, or in none of the known formats ({formats}). Save the PPG as CSV."
        )
    found = find_recordings(path)
    if len(found) != 1:
        raise UserError(f"{path}: holds {len(found)} recordings. Name one recording.")
    return _read(found[0], options)


def _checked_rate(path: Path, fs: object) -> float:
    """Return the user's `fs=` in Hz, and refuse one that is no number or out of range."""
    try:
        fs_hz = float(str(fs))
    except ValueError:
        raise UserError(f"{path}: fs={fs} is not a number. Give it in Hz, as in fs=64.") from None
    check_extent(str(path), 0, fs_hz)
    return fs_hz


def _compare_rates(path: Path, recording: Recording, fs_hz: float) -> None:
    """Refuse an `fs=` that is far from the file's own rate, and note one that is near it."""
    if not math.isclose(fs_hz, recording.fs, rel_tol=RATE_TOLERANCE):
        raise UserError(
            f"{path}: fs={fs_hz:g} contradicts the file's own rate of {recording.fs:g} Hz. "
            "Leave fs= out, or correct the file."
        )
    if not math.isclose(fs_hz, recording.fs, rel_tol=1e-3):
        text = f"The file's own rate of {recording.fs:g} Hz was used, not {fs_hz:g}."
        recording.notes.append(text)


def read(
    path: str | Path,
    fs: float | None = None,
    *,
    column: str | int | None = None,
    polarity: Polarity = "auto",
    channels: Sequence[str] = (),
    time_column: str | int | None = None,
    time_unit: str | float | None = None,
    timezone: str | float | tzinfo | None = None,
    start: str | float | datetime | None = None,
    encoding: str | None = None,
) -> Recording:
    """Read a file or a device's folder as a Recording, with systole pointing up.

    - `fs`: the rate in Hz, for a file that gives none.
    - `column`: the PPG's name, or its position from 0.
    - `polarity`: `up` or `down`, the way that the file's values go in systole.
    - `channels`: further signals to read where the file has them, such as `["ecg"]`.
    - `time_column`: a table's clock, or `"none"` to ignore it.
    - `time_unit`: that clock's unit, such as `ms`, `2.5ms` or `32768Hz`.
    - `timezone`: the wearer's zone.
    - `start`: the time of the first sample, in place of the file's own.
    - `encoding`: that of a table which is not Unicode, such as `gbk`, if it was guessed wrongly.
    """
    if polarity not in get_args(Polarity):
        raise unknown("polarity", polarity, get_args(Polarity))
    path = user_path(path)
    fs = None if fs is None else _checked_rate(path, fs)
    zone, moment = parse_zone(timezone), parse_start(start)
    options = Options(fs, column, polarity, tuple(channels), time_column, time_unit, encoding)
    try:
        with reporting_files(path):
            recording = _read(path, options)
    except UserError:
        raise
    except OSError as error:
        raise UserError(f"{path}: cannot be read ({error}). Check the path and access.") from error
    if fs is not None:
        _compare_rates(path, recording, fs)
    if polarity != "auto":
        set_polarity(recording, polarity)
    set_clock(recording, zone, moment)
    _mark_ambulatory(recording)
    recording.simulated |= ((path if path.is_dir() else path.parent) / SIMULATED_MARK).exists()
    recording.notes += impossible_notes({path.name: recording.person})
    recording.person = without_impossible(recording.person)
    return recording
