"""What `predict` is given: a recording, the wearer's clock and cuff readings. Needs no torch."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from pathlib import Path

from ppg2abp.cli.config import Config
from ppg2abp.dsp.preprocess import check_signal
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.readers import read
from ppg2abp.readers.clock import parse_zone
from ppg2abp.readers.cuff import check_reading, parse_reading, read_cuff
from ppg2abp.recording import Readings, Recording

BESIDE = "beside"
TABLES = (".csv", ".tsv", ".txt", ".xlsx")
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
    recording = read(
        path, config["fs"], column=config["column"], polarity=config["polarity"], timezone=zone
    )
    try:
        check_signal(recording)
    except UserError as error:
        raise UserError(f"{path}{str(error).removeprefix(recording.name)}") from error
    wearers_clock = recording.wearers_clock
    if reading:
        return Input(recording, [(None, *reading)], wearers_clock)
    if cuff is None:
        return Input(recording, None, wearers_clock)
    start = recording.start_time
    readings = read_cuff(str(cuff), start)
    recording.notes.append(f"{len(readings.time_s)} cuff reading(s) from {Path(str(cuff)).name}.")
    doubt = start is not None and not wearers_clock and _hang_on_zone(str(cuff), start, readings)
    return Input(recording, readings, wearers_clock, [CUFF_CLOCK] * doubt)
