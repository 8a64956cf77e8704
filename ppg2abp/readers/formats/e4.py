"""Empatica E4 exports: a zip, a folder, or BVP.csv. Each file is a start, a rate and samples."""

import re
import zipfile
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import cast

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader, name_of, refuse_column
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
_RATES_HZ = (1, 4, 32, 64)
_NO_ACC = "so motion is judged from the PPG alone."


@dataclass(frozen=True)
class _Sensor:
    start: datetime | None
    fs_hz: float
    samples: Table


def _number(cell: str) -> float:
    value = to_number(cell, ".")
    # No rate reaches 1000, so 64,000 has a decimal comma.
    if value is None or re.fullmatch(r"\d+,\d+", cell):
        value = to_number(cell, ",")
    return np.nan if value is None else value


def _opening(table: Table, name: str) -> tuple[Row, Row] | None:
    """The rows with the start and the rate, if the table opens as an E4's do."""
    rows = [row for row in table.layout.above + table.layout.body[:3] if row.cells]
    for first, second in zip(rows, rows[1:], strict=False):
        start, rate = first.cells[0], _number(second.cells[0])
        same = all(len(set(row.cells[: row.extent])) == 1 for row in (first, second))
        if is_time(start) or from_unix(_number(start)):
            # Else a plain signal under a date would lose its first sample as a rate.
            likely = rate in _RATES_HZ or ("bvp" in words(name) and 0 < rate < 1000)
            return (first, second) if same and likely else None
        if np.isfinite(_number(start)):  # a start that was blanked for privacy
            return (first, second) if "bvp" in words(name) and rate == 64 else None
    return None


def _moments(cells: list[str], name: str, near: datetime | None = None) -> list[datetime | None]:
    if not is_time(cells[0]):
        # A spreadsheet's 1.57E+09 has lost the time of day.
        exact = [not re.fullmatch(r"\d[.,]\d{0,8}e\+?\d+", cell.lower()) for cell in cells]
        return [from_unix(_number(c)) if ok else None for c, ok in zip(cells, exact, strict=True)]
    times = parse_times(cells, lambda _: name).settled(near)
    return [times.moment(seconds) for seconds in times.seconds]


def _refuse_long(path: Source, fs_hz: float) -> None:
    """Count lines, which is far quicker than parsing them, until there must be too many."""
    size = path.stat().st_size if isinstance(path, Path) else path.root.getinfo(path.at).file_size
    if size < 2 * MAX_DURATION_S * fs_hz:
        return
    lines, blocks, longest = 0, 0, 1.0
    with reading(path), path.open("rb") as stream:
        while block := stream.read(_COUNT_BYTES):
            found = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            lines, blocks = lines + found, blocks + 1
            longest = max(longest, len(block) / max(found, 1))
            # After a day of samples, the rest is taken to have lines as long as its longest hours'.
            rest = (size - stream.tell()) / (1.01 * longest) if blocks >= 8 else 0
            if lines - 2 + rest > MAX_DURATION_S * fs_hz:
                check_extent(str(path), lines * size / stream.tell(), fs_hz)


def _sensor(path: Source, width: int, near: datetime | None = None) -> _Sensor:
    table = read_table(path)
    opening = _opening(table, path.name)
    if opening is None:
        raise UserError(
            f"{path}: does not open with a start time and a rate, as an E4's files do. "
            "Export it again, or pass this file alone with fs=."
        )
    fs_hz = _number(opening[1].cells[0])
    if opening[1].extent != width or fs_hz < MIN_FS_HZ:
        raise UserError(
            f"{path}: is another sensor of an E4 ({opening[1].extent} channel(s) at {fs_hz:g} Hz). "
            "Pass BVP.csv, its folder or the zip."
        )
    _refuse_long(path, fs_hz)
    (start,) = _moments(opening[0].cells[:1], f"{path}, line {opening[0].line}", near)
    samples = table.starting_at(opening[1].line + 1, np.float32)
    if not len(samples):
        raise UserError(f"{path}: has a header but no samples. Export the session again.")
    if len(samples.columns) != width:
        raise UserError(f"{path}: should have {width} column(s) throughout. Export it again.")
    return _Sensor(start, fs_hz, samples)


def _seconds_after(moment: datetime, start: datetime) -> float:
    if not (moment.tzinfo and start.tzinfo):
        moment, start = moment.replace(tzinfo=None), start.replace(tzinfo=None)
    return (moment - start).total_seconds()


def _add_acc(recording: Recording, path: Source) -> None:
    acc = _sensor(path, 3, recording.start_time)
    late_s = 0.0
    if acc.start and recording.start_time:
        late_s = _seconds_after(acc.start, recording.start_time)
    shift, total = round(late_s * acc.fs_hz), int(np.ceil(recording.duration_s * acc.fs_hz))
    first, stop = max(shift, 0), min(shift + len(acc.samples), total)
    if first >= stop:
        raise UserError(f"{path}: is from another time than the PPG.")
    acc_g = np.full((stop, 3), np.nan, np.float32)
    for axis in range(3):
        acc_g[first:, axis] = acc.samples.numbers(axis)[first - shift : stop - shift]
    acc_g /= _COUNTS_PER_G
    recording.acc_g, recording.acc_fs_hz = acc_g, acc.fs_hz


def _add_tags(recording: Recording, path: Source) -> None:
    start = recording.start_time
    if start is None or not first_bytes(path, 64).strip(b"\xef\xbb\xbf\xff\xfe\0\r\n "):
        return
    cells = [cell for cell in read_table(path).text(0) if cell]
    moments = _moments(cells, str(path), start) if cells else []
    offsets = (_seconds_after(moment, start) for moment in moments if moment)
    recording.tags_s = tuple(s for s in offsets if 0 <= s <= recording.duration_s)


def _sibling(bvp: Source, sensor: str) -> Source | None:
    """ACC.csv beside BVP.csv, or S01_ACC.csv beside S01_BVP.csv."""
    if "bvp" not in bvp.name.lower():
        return None
    name = bvp.name.lower().replace("bvp", sensor)
    folder = cast(Source, bvp.parent)
    return next((path for path in folder.iterdir() if path.name.lower() == name), None)


def _read_session(bvp: Source, name: str) -> Recording:
    sensor = _sensor(bvp, 1)
    # The zeros that the filter starts with stay: they are part of the time axis.
    recording = Recording(sensor.samples.numbers(0), sensor.fs_hz, None, sensor.start, name, "e4")
    if sensor.start is None:
        recording.notes.append("The file's start time is missing or rounded, and was not used.")
    elif sensor.start.utcoffset() == timedelta(0):
        recording.notes.append(UTC_NOTE)
    acc, tags = _sibling(bvp, "acc"), _sibling(bvp, "tags")
    try:
        if acc is None:
            recording.notes.append(f"There is no ACC.csv, {_NO_ACC}")
        else:
            _add_acc(recording, acc)
    except UserError as error:
        recording.notes.append(f"ACC.csv was not used, {_NO_ACC} {error}")
    try:
        if tags is not None:
            _add_tags(recording, tags)
    except UserError as error:
        recording.notes.append(f"The tags were not used. {error}")
    return recording


def _opens_as_e4(path: Path) -> bool:
    head = first_bytes(path, 1000)
    # Workbooks and one-line signals are slow to open, and seldom an E4's.
    if "bvp" not in words(path.name) and (head[:2] == b"PK" or len(head.splitlines()) < 2):
        return False
    try:
        return _opening(read_table(path), path.name) is not None
    except UserError:
        return False


def is_bvp(path: Path) -> bool:
    """Whether a file that opens as an E4's is its PPG, not another sensor."""
    opening = _opening(read_table(path), path.name)
    return bool(opening and opening[1].extent == 1 and _number(opening[1].cells[0]) >= MIN_FS_HZ)


def _bvp_in(folder: Path) -> Path | None:
    """The BVP.csv of a folder that is an E4 session."""
    files = {path.name.lower(): path for path in folder.iterdir()}
    bvp = files.get("bvp.csv")
    return bvp if bvp and ("eda.csv" in files or _opens_as_e4(bvp)) else None


def _read_zip(path: Path) -> Recording:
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
    return first_bytes(path, 4) in (b"PK\x03\x04", b"PK\x05\x06") and not is_workbook(path)


def _detect(path: Path) -> bool:
    if path.is_dir():
        return _bvp_in(path) is not None
    return _is_zip(path) or _opens_as_e4(path)


def _read(path: Path, options: Options) -> Recording:
    refuse_column(path, options, "BVP")
    if _is_zip(path):
        return _read_zip(path)
    return _read_session((path.is_dir() and _bvp_in(path)) or path, name_of(path))


READER = Reader("e4", _detect, _read)
