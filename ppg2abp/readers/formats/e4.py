"""Empatica E4 exports: a zip, a folder, or BVP.csv. Each file is a start, a rate and samples."""

import re
import zipfile
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader, name_of, refuse_column
from ppg2abp.readers.side_files import ACCELEROMETER, TAGS, files_beside
from ppg2abp.recording import MAX_DURATION_S, MIN_FS_HZ, Recording, check_extent
from ppg2abp.tables.cells import to_number, words
from ppg2abp.tables.decoding import Source, check_unpacked, first_bytes, is_workbook
from ppg2abp.tables.layout import Row
from ppg2abp.tables.table import Table, reading
from ppg2abp.tables.text import read_table
from ppg2abp.tables.times import from_unix, is_time, parse_times

MAX_UNPACKED_BYTES = 4 * 2**30
UTC_NOTE = "Clock times are UTC: an E4 does not record the wearer's zone."
_COUNT_BYTES = 2**22
_COUNTS_PER_G = 64
_BVP_HZ = 64
_RATES_HZ = (1, 4, 32, _BVP_HZ)
_NO_ACC = "so motion is judged from the PPG alone."


class _Header(NamedTuple):
    """The two rows that open each of an E4's files. They repeat their value for each channel."""

    start: Row
    rate: Row

    @property
    def fs_hz(self) -> float:
        """The sensor's sampling rate."""
        return _number(self.rate.cells[0])

    @property
    def channels(self) -> int:
        """The number of the sensor's channels: three for the accelerometer, else one."""
        return self.rate.extent


@dataclass(frozen=True)
class _Sensor:
    """One of an E4's files. `start` is None where it was blanked or rounded."""

    start: datetime | None
    fs_hz: float
    samples: Table


def _number(cell: str) -> float:
    """Return a header cell as a number, with either decimal mark; NaN if it is none."""
    value = to_number(cell, ".")
    # No rate reaches 1000, so 64,000 has a decimal comma.
    if value is None or re.fullmatch(r"\d+,\d+", cell):
        value = to_number(cell, ",")
    return np.nan if value is None else value


def _find_header(table: Table, file_name: str) -> _Header | None:
    """Return the rows with the start time and the rate that open an Empatica E4's file, or None.

    A `file_name` with BVP in it allows an unusual rate, or a start that was blanked.
    """
    named_bvp = "bvp" in words(file_name)
    rows = [row for row in table.layout.above + table.layout.body[:3] if row.cells]
    for header in (_Header(*pair) for pair in pairwise(rows)):
        start = header.start.cells[0]
        if is_time(start) or from_unix(_number(start)):
            repeats = all(len(set(row.cells[: row.extent])) == 1 for row in header)
            # Else a plain signal under a date would lose its first sample as a rate.
            is_rate = header.fs_hz in _RATES_HZ or (named_bvp and 0 < header.fs_hz < 1000)
            return header if repeats and is_rate else None
        if np.isfinite(_number(start)):  # a start that was blanked for privacy
            return header if named_bvp and header.fs_hz == _BVP_HZ else None
    return None


def _unix_time(cell: str) -> datetime | None:
    """Return a cell's Unix time; None where a spreadsheet has rounded it, as to 1.57E+09."""
    is_rounded = re.fullmatch(r"\d[.,]\d{0,8}e\+?\d+", cell.lower())
    return None if is_rounded else from_unix(_number(cell))


def _moments(cells: list[str], name: str, near: datetime | None) -> list[datetime | None]:
    """Return the times in an Empatica E4's cells, which hold either Unix times or dates.

    Where day and month could be swapped, the time `near` decides. `name` starts an error message.
    """
    if not is_time(cells[0]):
        return [_unix_time(cell) for cell in cells]
    times = parse_times(cells, lambda _: name).settled(near)
    return [times.moment(seconds) for seconds in times.seconds]


def _refuse_if_too_long(path: Source, fs_hz: float) -> None:
    """Refuse a file past the limit of duration by counting its lines, which is quick."""
    size = path.stat().st_size if isinstance(path, Path) else path.root.getinfo(path.at).file_size
    most_samples = MAX_DURATION_S * fs_hz
    if size < 2 * most_samples:  # a line takes two bytes at least
        return
    lines, blocks, most_bytes_per_line = 0, 0, 1.0
    with reading(path), path.open("rb") as stream:
        while block := stream.read(_COUNT_BYTES):
            block_lines = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            lines, blocks = lines + block_lines, blocks + 1
            most_bytes_per_line = max(most_bytes_per_line, len(block) / max(block_lines, 1))
            # After a day of samples, the rest is taken to have lines as long as its longest hours'.
            unread_bytes = size - stream.tell()
            least_lines_left = unread_bytes / (1.01 * most_bytes_per_line) if blocks >= 8 else 0
            if lines - 2 + least_lines_left > most_samples:
                check_extent(str(path), lines * size / stream.tell(), fs_hz)


def _open_sensor(path: Source, channels: int, near: datetime | None = None) -> _Sensor:
    """Open an Empatica E4's CSV of one waveform, and return its start time, rate and samples.

    A file with another number of `channels`, or with too low a rate, is refused. Where day and
    month of its start could be swapped, the time `near` decides.
    """
    table = read_table(path)
    header = _find_header(table, path.name)
    if header is None:
        raise UserError(
            f"{path}: does not open with a start time and a rate, as an E4's files do. "
            "Export it again, or pass this file alone with fs=."
        )
    if header.channels != channels or header.fs_hz < MIN_FS_HZ:
        raise UserError(
            f"{path}: is another sensor of an E4 ({header.channels} channel(s) at "
            f"{header.fs_hz:g} Hz). Pass BVP.csv, its folder or the zip."
        )
    _refuse_if_too_long(path, header.fs_hz)
    (start,) = _moments(header.start.cells[:1], f"{path}, line {header.start.line}", near)
    samples = table.starting_at(header.rate.line + 1, np.float32)
    if not len(samples):
        raise UserError(f"{path}: has a header but no samples. Export the session again.")
    if len(samples.columns) != channels:
        raise UserError(f"{path}: should have {channels} column(s) throughout. Export it again.")
    return _Sensor(start, header.fs_hz, samples)


def _seconds_after(moment: datetime, start: datetime) -> float:
    """Return the seconds from `start` to `moment`. If one has no zone, they share a clock."""
    if not (moment.tzinfo and start.tzinfo):
        moment, start = moment.replace(tzinfo=None), start.replace(tzinfo=None)
    return (moment - start).total_seconds()


def _add_acc(recording: Recording, path: Source) -> None:
    """Set the accelerometer from ACC.csv, moved and cut to the time of the PPG."""
    acc = _open_sensor(path, 3, recording.start_time)
    samples_late = 0
    if acc.start and recording.start_time:
        samples_late = round(_seconds_after(acc.start, recording.start_time) * acc.fs_hz)
    first = max(samples_late, 0)
    stop = min(samples_late + len(acc.samples), int(np.ceil(recording.duration_s * acc.fs_hz)))
    if first >= stop:
        raise UserError(f"{path}: is from another time than the PPG.")
    acc_g = np.full((stop, 3), np.nan, np.float32)
    for axis in range(3):
        acc_g[first:, axis] = acc.samples.numbers(axis)[first - samples_late : stop - samples_late]
    acc_g /= _COUNTS_PER_G
    recording.acc_g, recording.acc_fs_hz = acc_g, acc.fs_hz


def _tags_s(recording: Recording, path: Source) -> list[float]:
    """Return the presses of an E4's event button, in seconds from the recording's start.

    `path` is the file of tags, which lists their times. Those outside the recording are left out.
    """
    start = recording.start_time
    is_empty = not first_bytes(path, 64).strip(b"\xef\xbb\xbf\xff\xfe\0\r\n ")  # but for a BOM
    if start is None or is_empty:
        return []
    cells = [cell for cell in read_table(path).text(0) if cell]
    moments = _moments(cells, str(path), start) if cells else []
    tags_s = [_seconds_after(moment, start) for moment in moments if moment]
    return [tag_s for tag_s in tags_s if 0 <= tag_s <= recording.duration_s]


def _sensor_file(bvp: Source, sensor: re.Pattern[str], is_dated: bool) -> Source | None:
    """Find the file of another Empatica E4 sensor beside `bvp`, the PPG's file, or return None.

    `sensor` matches its name, as in S01_ACC.csv beside S01_BVP.csv. A file that is not named after
    the PPG's is taken if it is the only one, and if the PPG has a start time (`is_dated`), so that
    their times can show whether they belong together.
    """
    beside = files_beside(bvp, sensor)
    if beside.own:
        return beside.own[0]
    return beside.unclaimed[0] if is_dated and len(beside.unclaimed) == 1 else None


def _read_session(bvp: Source, name: str) -> Recording:
    """Read an Empatica E4's PPG (BVP.csv), with the accelerometer and button presses beside it.

    A fault in those two other files becomes a note on the recording, not an error.
    """
    sensor = _open_sensor(bvp, 1)
    # The zeros that the filter starts with stay: they are part of the time axis.
    ppg = sensor.samples.numbers(0)
    recording = Recording(ppg, sensor.fs_hz, start_time=sensor.start, name=name, format="e4")
    if sensor.start is None:
        recording.notes.append("The file's start time is missing or rounded, and was not used.")
    elif sensor.start.utcoffset() == timedelta(0):
        recording.notes.append(UTC_NOTE)
    if acc := _sensor_file(bvp, ACCELEROMETER, sensor.start is not None):
        try:
            _add_acc(recording, acc)
        except UserError as error:
            recording.notes.append(f"{acc.name} was not used, {_NO_ACC} {error}")
    else:
        recording.notes.append(f"There is no ACC.csv, {_NO_ACC}")
    if tags := _sensor_file(bvp, TAGS, sensor.start is not None):
        try:
            recording.tags_s = tuple(_tags_s(recording, tags))
        except UserError as error:
            recording.notes.append(f"The tags were not used. {error}")
    return recording


def _opens_as_e4(path: Path) -> bool:
    """Tell whether a file opens with a start time and a rate, as any of an E4's sensors does."""
    head = first_bytes(path, 1000)
    # Workbooks and one-line signals are slow to open, and seldom an E4's.
    if "bvp" not in words(path.name) and (head[:2] == b"PK" or len(head.splitlines()) < 2):
        return False
    try:
        return _find_header(read_table(path), path.name) is not None
    except UserError:
        return False


def is_bvp(path: Path) -> bool:
    """Tell whether a file that opens as an E4's is its PPG, not another sensor."""
    header = _find_header(read_table(path), path.name)
    return header is not None and header.channels == 1 and header.fs_hz >= MIN_FS_HZ


def _bvp_in(folder: Path) -> Path | None:
    """Return the BVP.csv of a folder that is an E4 session, and otherwise None."""
    files = {path.name.lower(): path for path in folder.iterdir()}
    bvp = files.get("bvp.csv")
    return bvp if bvp and ("eda.csv" in files or _opens_as_e4(bvp)) else None


def _read_zip(path: Path) -> Recording:
    """Read the one E4 session in a zip, without unpacking it."""
    with reading(path), zipfile.ZipFile(path) as archive:
        check_unpacked(path, archive.infolist(), MAX_UNPACKED_BYTES)
        found = [n for n in archive.namelist() if re.search(r"(?i)(^|/)(\w+[-_])?bvp\.csv$", n)]
        if len(found) != 1:
            raise UserError(
                f"{path}: a zip must hold one E4 session, and this has {len(found)} BVP.csv files. "
                "Unpack it and pass the folder or one file."
            )
        return _read_session(zipfile.Path(archive, found[0]), path.stem)


def _is_zip(path: Path) -> bool:
    """Tell whether a file is a zip archive, and not a workbook, which is one too."""
    return first_bytes(path, 4) in (b"PK\x03\x04", b"PK\x05\x06") and not is_workbook(path)


def _detect(path: Path) -> bool:
    """Tell whether a path is an E4's session folder, a zip, or one of its sensors' files."""
    if path.is_dir():
        return _bvp_in(path) is not None
    return _is_zip(path) or _opens_as_e4(path)


def _read(path: Path, options: Options) -> Recording:
    """Read an E4 session from its zip, its folder or its BVP.csv."""
    refuse_column(path, options, "BVP")
    if _is_zip(path):
        return _read_zip(path)
    bvp = _bvp_in(path) if path.is_dir() else None
    return _read_session(bvp or path, name_of(path))


READER = Reader("e4", _detect, _read)
