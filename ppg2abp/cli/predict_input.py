"""What `predict` is given: a recording, the wearer's clock and cuff readings. Needs no torch."""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ppg2abp.cli.config import Config
from ppg2abp.dsp.preprocess import check_signal
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.readers import read
from ppg2abp.readers.cuff import check_reading, parse_reading, read_cuff
from ppg2abp.readers.e4 import UTC_NOTE
from ppg2abp.recording import Readings, Recording

BESIDE = "beside"
TABLES = (".csv", ".tsv", ".txt", ".xlsx")
MAX_OFFSET_H = 14
CUFF_CLOCK = (
    "The cuff's clock times were taken as UTC, like the recording's. If they are the wearer's "
    "local times, give timezone=."
)


@dataclass
class Input:
    recording: Recording
    calibration: Readings | list[tuple[None, float, float]] | None
    wearers_clock: bool  # False where the file's clock may well be UTC
    warnings: list[str] = field(default_factory=list)


def parse_zone(value: object) -> tzinfo | None:
    """A zone from its name, an offset such as +05:30, or a number of hours."""
    if value is None:
        return None
    text = str(value).strip()
    if found := re.fullmatch(r"(?i)(?:utc|gmt)? ?([+-]?)(\d{1,2}(?:\.\d+)?)(?::([0-5]\d))?", text):
        hours = float(found[2]) + int(found[3] or 0) / 60
        if hours <= MAX_OFFSET_H and not hours % 0.25:
            return timezone(timedelta(hours=-hours if found[1] == "-" else hours))
    try:
        return UTC if text.upper() in ("UTC", "Z") else ZoneInfo(text)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise UserError(
            f"timezone={text} is not known. Give a name such as Europe/Berlin, or +02:00."
        ) from None


def _set_clock(recording: Recording, zone: tzinfo | None) -> bool:
    """Move the start to the wearer's zone. Returns whether its clock is the wearer's."""
    start = recording.start_time
    if start is None:
        if zone:
            recording.notes.append("timezone= was not used: the file gives no start time.")
        return False
    if start.tzinfo is None and recording.format != "e4":
        if zone:
            recording.start_time = start.replace(tzinfo=zone)
            recording.notes.append(f"The file's clock names no zone, and was taken as {zone}.")
        return True
    if zone is None:
        return bool(start.utcoffset())
    # An E4's clock is UTC even where its files spell dates without a zone.
    recording.start_time = start.replace(tzinfo=start.tzinfo or UTC).astimezone(zone)
    recording.notes = [note for note in recording.notes if note != UTC_NOTE]
    recording.notes.append(f"Clock times were moved from {start.tzinfo or UTC} to {zone}.")
    return True


def cuff_beside(path: Path, alone: bool) -> Path | None:
    """NAME_cuff.csv next to a recording, or cuff.csv in a folder that it has to itself."""
    path = path.absolute()
    name = path.name if path.is_dir() else path.stem
    places = [(path.parent, f"{name}_cuff".lower())]
    if alone:
        places.append((path if path.is_dir() else path.parent, "cuff"))
    for folder, stem in places:
        files = sorted(file for file in folder.iterdir() if file.stem.lower() == stem)
        files = [file for file in files if file.suffix.lower() in TABLES]
        if len(files) > 1:
            raise UserError(f"{path}: both {files[0].name} and {files[1].name} fit. Keep only one.")
        if files:
            return files[0]
    return None


def _hang_on_zone(cuff: str, start: datetime, readings: Readings) -> bool:
    """Whether the readings would fall elsewhere if the recording's clock were in another zone."""
    step = timedelta(minutes=1)
    other = start.astimezone(timezone(step)) if start.tzinfo else start + step
    return bool(abs(read_cuff(cuff, other).time_s[0] - readings.time_s[0]) > 1)


def read_input(config: Config) -> Input:
    """The one recording that a config names. Settings are checked before the long read."""
    zone, cuff = parse_zone(config["timezone"]), config["cuff"]
    reading = None if cuff is None else parse_reading(str(cuff))
    if reading:
        check_reading(*reading, "cuff")
    elif cuff is not None and not Path(str(cuff)).expanduser().is_file():
        raise NotFoundError(f"cuff={cuff}: no such file, and no reading such as cuff=120/80.")
    path = config["input"]
    recording = read(path, config["fs"], column=config["column"], polarity=config["polarity"])
    try:
        check_signal(recording)
    except UserError as error:
        raise UserError(f"{path}{str(error).removeprefix(recording.name)}") from error
    wearers_clock = _set_clock(recording, zone)
    if reading:
        return Input(recording, [(None, *reading)], wearers_clock)
    if cuff is None:
        return Input(recording, None, wearers_clock)
    start = recording.start_time
    readings = read_cuff(str(cuff), start)
    recording.notes.append(f"{len(readings.time_s)} cuff reading(s) from {Path(str(cuff)).name}.")
    doubt = start is not None and not wearers_clock and _hang_on_zone(str(cuff), start, readings)
    return Input(recording, readings, wearers_clock, [CUFF_CLOCK] * doubt)
