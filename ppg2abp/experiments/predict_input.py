"""What `predict` is given: a recording, the wearer's clock and cuff readings. Needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import NonNegativeInt

from ppg2abp.dsp.preprocess import check_signal
from ppg2abp.errors import Note, NotFoundError, UserError
from ppg2abp.experiments.settings import Config, Population, RunSettings
from ppg2abp.files import user_path
from ppg2abp.readers import read
from ppg2abp.readers.base import Polarity
from ppg2abp.readers.cuff import check_reading, parse_reading, read_cuff, read_sheet
from ppg2abp.recording import Readings, Recording

BESIDE = "beside"
TABLES = (".csv", ".tsv", ".txt", ".xlsx")
CUFF_CLOCK = Note(
    "cuff_clock",
    "The cuff's clock times were taken as UTC, like the recording's. If they are the wearer's "
    "local times, give timezone=.",
)
READING = ("column", "polarity", "time_column", "time_unit", "timezone", "start")
PERSON = ("age", "sex", "height_cm", "weight_kg")


class Settings(RunSettings):
    """configs/predict.yaml"""

    input: str | None
    fs: float | None
    column: str | int | None
    polarity: Polarity
    time_column: str | int | None
    time_unit: str | float | None
    timezone: str | float | None
    start: str | float | None
    checkpoint: str | None
    cuff: str | None
    calibration: str | None
    subject: str | None
    cuff_method: str
    population: Population
    age: float | None
    sex: str | None
    height_cm: float | None
    weight_kg: float | None
    abp: bool
    beats: bool
    embeddings: bool
    workers: NonNegativeInt | None
    quality: Config | None = None

    @property
    def person(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in PERSON}


@dataclass
class Input:
    recording: Recording
    readings: Readings | list[tuple[None, float, float]] | None = None
    carried: str | None = None  # an earlier calibration.json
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


def read_input(settings: Settings, channels: Sequence[str] = ()) -> Input:
    """The one recording that the settings name. They are checked before the long read."""
    path, cuff, carried = str(settings.input), settings.cuff, settings.calibration
    if reading := cuff and parse_reading(cuff):
        check_reading(*reading, "cuff")
    elif cuff and not user_path(cuff).is_file():
        raise NotFoundError(f"cuff={cuff}: no such file, and no reading such as cuff=120/80.")
    elif cuff and cuff.lower().endswith(".json"):
        if carried:
            raise UserError(f"cuff={cuff} and calibration= both name a calibration. Keep one.")
        cuff, carried = None, cuff
    options = {name: getattr(settings, name) for name in READING}
    recording = read(path, settings.fs, channels=channels, **options)
    try:
        check_signal(recording)
    except UserError as error:
        raise UserError(f"{path}{str(error).removeprefix(recording.name)}") from error
    if reading or not cuff:
        return Input(recording, [(None, *reading)] if reading else None, carried)
    start = recording.start_time
    readings = read_cuff(cuff, start, settings.subject)
    recording.notes.append(f"{len(readings.time_s)} cuff reading(s) from {Path(cuff).name}.")
    unsure = start and not recording.wearers_clock and read_sheet(cuff).on_local_clock
    return Input(recording, readings, carried, [CUFF_CLOCK] * bool(unsure))
