"""Empatica EmbracePlus raw data: one Avro file, or a folder of consecutive ones."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import UserError, require
from ppg2abp.readers.base import Options, Reader, name_of, refuse_column
from ppg2abp.readers.polarity import invert
from ppg2abp.readers.timing.grid import check_span
from ppg2abp.readers.timing.stretches import Stretch, join
from ppg2abp.recording import Recording, check_extent
from ppg2abp.tables.decoding import first_bytes

MAX_FILE_BYTES = 64 * 2**20  # a file is at most half an hour, about 1 MiB


@dataclass(frozen=True)
class _Part:
    """What one Avro record holds. `wearer` is the device's serial number and the participant."""

    start: datetime
    wearer: tuple[str, str]
    bvp: Stretch
    acc: Stretch | None
    tags_s: list[float]


def _stretch(sensor: dict[str, Any], values: np.ndarray) -> Stretch:
    """Return an EmbracePlus sensor's `values` with their start time in seconds and their rate.

    `sensor` is its entry in the Avro record, which gives the start in microseconds.
    """
    return Stretch(sensor["timestampStart"] / 1e6, float(sensor["samplingFrequency"]), values)


def _acc(sensor: dict[str, Any] | None) -> Stretch | None:
    """Return the accelerometer in g, or None if it was off. Newer files state their scale."""
    if not sensor or not sensor["x"] or not 1 <= sensor["samplingFrequency"] <= 1000:
        return None
    imu = sensor["imuParams"]
    g_per_count = imu.get("conversionFactor")
    if not g_per_count:
        range_g = imu["physicalMax"] - imu["physicalMin"]
        g_per_count = range_g / (imu["digitalMax"] - imu["digitalMin"])
    counts = np.array([sensor[axis] for axis in "xyz"], np.float32).T
    return _stretch(sensor, counts * g_per_count)


def _part(record: dict[str, Any]) -> _Part:
    """Take the PPG, accelerometer, event times and wearer from an EmbracePlus's Avro record."""
    raw = record["rawData"]
    bvp = _stretch(raw["bvp"], np.array(raw["bvp"]["values"], np.float32))
    zone = timezone(timedelta(seconds=record.get("timezone") or 0))
    wearer = record.get("deviceSn", ""), (record.get("enrollment") or {}).get("participantID", "")
    tags_s = [micros / 1e6 for micros in (raw.get("tags") or {}).get("tagsTimeMicros", [])]
    start = datetime.fromtimestamp(bvp.start_s, zone)
    return _Part(start, wearer, bvp, _acc(raw.get("accelerometer")), tags_s)


def _parts(path: Path, fastavro: Any) -> list[_Part]:
    """Return the records with PPG (BVP) in an EmbracePlus Avro file; refuse a file with none."""
    if path.stat().st_size > MAX_FILE_BYTES:
        raise UserError(
            f"{path}: is past the limit of {MAX_FILE_BYTES >> 20} MiB. Export it again."
        )
    try:
        with path.open("rb") as stream:
            parts = [_part(record) for record in fastavro.reader(stream)]
    except Exception as error:  # fastavro has no error type of its own for damage
        raise UserError(
            f"{path}: is damaged, or not EmbracePlus raw data ({error!r:.80}). Export it again."
        ) from error
    parts = [part for part in parts if part.bvp.values.size]
    if not parts:
        raise UserError(f"{path}: holds no BVP samples. Check that the sensor was switched on.")
    check_extent(str(path), 0, parts[0].bvp.fs_hz)
    return parts


def _avro_files(folder: Path) -> list[Path]:
    """Return a folder's Avro files, in the order of their names."""
    files = (path for path in folder.iterdir() if path.suffix.lower() == ".avro")
    return sorted(path for path in files if path.is_file() and not path.name.startswith("."))


def participant(path: Path) -> str | None:
    """Return the participant id stored in an EmbracePlus Avro file, or None if there is none.

    Of a folder, the first file that can be read is used.
    """
    if not path.is_dir() and not _detect(path):
        return None
    for file in _avro_files(path) if path.is_dir() else [path]:
        with suppress(UserError):
            _, participant_id = _parts(file, require("fastavro", "avro", str(path)))[0].wearer
            return participant_id or None
    return None


def _all_parts(path: Path) -> tuple[list[_Part], list[UserError]]:
    """Return the records in an EmbracePlus Avro file, or in a folder of them, in time order.

    The errors of the files that could not be read come second. If none could, the first is raised.
    """
    fastavro = require("fastavro", "avro", f"{path}: reading EmbracePlus files")
    parts: list[_Part] = []
    faults, samples = [], 0
    for file in _avro_files(path) if path.is_dir() else [path]:
        try:
            new_parts = _parts(file, fastavro)
        except UserError as error:
            faults.append(error)
            continue
        parts += new_parts
        samples += sum(part.bvp.values.size for part in new_parts)
        check_extent(str(path), samples, parts[0].bvp.fs_hz)
    if not parts:
        raise faults[0]
    return sorted(parts, key=lambda part: part.bvp.start_s), faults


def _same_rate(stretch: Stretch, fs_hz: float) -> bool:
    """Tell whether a run of samples has the rate `fs_hz`, allowing 0.1% for a clock's drift."""
    return abs(stretch.fs_hz / fs_hz - 1) <= 1e-3


def _read(path: Path, options: Options) -> Recording:
    """Join one wearer's Empatica EmbracePlus files into a recording, with NaN in the gaps."""
    refuse_column(path, options, "BVP")
    parts, faults = _all_parts(path)
    first, bvps = parts[0], [part.bvp for part in parts]
    start_s, end_s, fs_hz = first.bvp.start_s, max(bvp.end_s for bvp in bvps), first.bvp.fs_hz
    if not all(part.wearer == first.wearer and _same_rate(part.bvp, fs_hz) for part in parts):
        raise UserError(
            f"{path}: mixes devices, participants or sampling rates. Give each its own folder."
        )
    check_span(path, end_s - start_s, fs_hz, sum(bvp.values.size for bvp in bvps))
    ppg = join(bvps, start_s, end_s, fs_hz)
    recording = Recording(ppg, fs_hz, None, first.start, name_of(path), "embraceplus")
    if accs := [part.acc for part in parts if part.acc]:
        acc_hz = accs[0].fs_hz
        accs = [acc for acc in accs if _same_rate(acc, acc_hz)]
        recording.acc_g, recording.acc_fs_hz = join(accs, start_s, end_s, acc_hz), acc_hz
    tags_s = {tag - start_s for part in parts for tag in part.tags_s if start_s <= tag <= end_s}
    recording.tags_s = tuple(sorted(tags_s))
    if missing := int(np.isnan(ppg).sum()):
        recording.notes.append(f"Gaps between the files, left empty: {missing / fs_hz:.1f} s.")
    if faults:
        recording.notes.append(f"Files left out: {len(faults)}. The first: {faults[0]}")
    return invert(recording)


def _detect(path: Path) -> bool:
    """Tell whether a path may be EmbracePlus data: an Avro file, or a folder of several."""
    return len(_avro_files(path)) > 1 if path.is_dir() else first_bytes(path, 4) == b"Obj\x01"


READER = Reader("embraceplus", _detect, _read)
