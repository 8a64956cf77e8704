"""What `predict` is given: a recording, the wearer's clock and cuff readings. Needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import NonNegativeInt, PositiveFloat

from ppg2abp.calibration.personal import Calibration
from ppg2abp.calibration.schedules import EVERY_READING, Schedule
from ppg2abp.data.study import Study, read_study
from ppg2abp.dsp.preprocess import check_signal
from ppg2abp.errors import Note, NotFoundError, UserError
from ppg2abp.experiments.predict_annotations import share_out
from ppg2abp.experiments.settings import Config, Population, RunSettings
from ppg2abp.files import user_path
from ppg2abp.inference.annotations import NO_ANNOTATIONS, Annotations
from ppg2abp.inference.shipped import DEFAULT, shipped_with
from ppg2abp.readers import read
from ppg2abp.readers.base import Options, Polarity
from ppg2abp.readers.cuff import CuffSheet, check_reading, parse_reading, read_cuff, read_sheet
from ppg2abp.recording import Readings, Recording
from ppg2abp.tables.people import folded_name

BESIDE = "beside"
TABLES = (".csv", ".tsv", ".txt", ".xlsx")
CUFF_CLOCK = Note(
    "cuff_clock",
    "The cuff's clock times were taken as UTC, like the recording's. If they are the wearer's "
    "local times, give timezone=.",
)
READING = ("column", "polarity", "time_column", "time_unit", "timezone", "start", "encoding")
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
    encoding: str | None
    checkpoint: str | None
    cuff: str | None
    calibration: str | None
    subject: str | None
    cuff_method: str | Config
    population: Population
    reading_span_s: PositiveFloat
    age: float | None
    sex: str | None
    height_cm: float | None
    weight_kg: float | None
    abp: bool
    beats: bool
    embeddings: bool
    workers: NonNegativeInt | None
    device: str
    quality: Config | None = None
    phases: str | list[str | None] | None = None
    exclude: str | list[Any] | None = None
    corrections: str | None = None
    zoom: bool = False

    def read_annotations(self) -> Annotations:
        """Read the phases and the corrections that the settings give."""
        return Annotations.read(self.phases, self.exclude, self.corrections, self.encoding)

    @property
    def saved_calibration(self) -> str | None:
        """The earlier calibration.json, which may be given as `cuff` or as `calibration`."""
        return self.cuff if self.cuff and self.cuff.lower().endswith(".json") else self.calibration

    @property
    def person(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in PERSON}


@dataclass
class Input:
    recording: Recording
    readings: Readings | Sequence[tuple[float | None, float, float]] | None = None
    carried: Calibration | None = None
    warnings: list[str] = field(default_factory=list)
    annotations: Annotations = NO_ANNOTATIONS
    cuff_sheet: CuffSheet | None = None


@dataclass
class StudyInput:
    """A study, which of its readings calibrate, and the annotations of each record."""

    study: Study
    schedule: Schedule
    annotations: dict[str, Annotations]


def cuff_beside(path: Path, alone: bool) -> Path | None:
    """Find NAME_cuff.csv next to a recording, or cuff.csv in a folder that it has `alone`."""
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


def _load_calibration(path: str, subject: str | None) -> Calibration:
    """Load a calibration.json, unless it was made for someone other than `subject`."""
    calibration = Calibration.load(path)
    owner = calibration._subject
    if subject and owner and folded_name(subject) != folded_name(owner):
        raise UserError(
            f"{path}: holds the readings of '{owner}', not of subject={subject}. Give that "
            "person's own calibration, or correct the name."
        )
    return calibration


def unnamed_checkpoint(settings: Settings) -> str:
    """Choose the checkpoint where none is named: the shipped one that made the calibration.

    With no such calibration it is the default. A missing file is left for `read_input` to name.
    """
    saved = settings.saved_calibration
    if saved and user_path(saved).is_file() and (carried := Calibration.load(saved)):
        return shipped_with(carried.checkpoint) or DEFAULT
    return DEFAULT


def read_input(settings: Settings, channels: Sequence[str] = ()) -> Input:
    """Read the one recording that the settings name, and its cuff readings or calibration.

    The settings are checked first, since the recording may take long to read.
    """
    path, cuff, saved = str(settings.input), settings.cuff, settings.calibration
    if reading := cuff and parse_reading(cuff):
        check_reading(*reading, "cuff")
    elif cuff and not user_path(cuff).is_file():
        raise NotFoundError(f"cuff={cuff}: no such file, and no reading such as cuff=120/80.")
    elif cuff and cuff.lower().endswith(".json"):
        if saved:
            raise UserError(f"cuff={cuff} and calibration= both name a calibration. Keep one.")
        cuff, saved = None, cuff
    if saved and not user_path(saved).exists() and not user_path(saved).suffix:
        raise NotFoundError(
            f"calibration={saved}: no such file. For one recording it is an earlier "
            "calibration.json; a schedule needs a study's table."
        )
    carried = _load_calibration(saved, settings.subject) if saved else None
    annotations = settings.read_annotations().of_one_recording(settings.subject)
    options = {name: getattr(settings, name) for name in READING}
    recording = read(path, settings.fs, channels=channels, **options)
    try:
        check_signal(recording)
    except UserError as error:
        raise UserError(f"{path}{str(error).removeprefix(recording.name)}") from error
    if reading or not cuff:
        return Input(recording, [(None, *reading)] if reading else None, carried, [], annotations)
    start = recording.start_time
    readings = read_cuff(cuff, start, settings.subject, settings.encoding)
    recording.notes.append(f"{len(readings.time_s)} valid cuff reading(s) from {Path(cuff).name}.")
    sheet = read_sheet(cuff, settings.encoding)
    unsure = start and not recording.wearers_clock and sheet.on_local_clock
    return Input(recording, readings, carried, [CUFF_CLOCK] if unsure else [], annotations, sheet)


def _schedule(calibration: str | None) -> Schedule:
    """Read a study's setting `calibration`. By default every cuff reading calibrates."""
    if calibration in (None, "all"):
        return EVERY_READING
    if str(calibration).lower().endswith(".json"):
        raise UserError(
            f"calibration={calibration} is one person's. For a study, give a schedule such as "
            "first_of_subject, and list the earlier sessions in its table."
        )
    return Schedule.parse(calibration)


def read_study_input(path: Path, settings: Settings) -> StudyInput:
    """Read a study's table, schedule and annotations. Settings apply where a row gives none."""
    cuff, schedule = settings.cuff, _schedule(settings.calibration)
    for name in ("start", *PERSON):
        if (value := getattr(settings, name)) is not None:
            raise UserError(
                f"{path}: is a study, so {name}={value} is ambiguous. Make it a column."
            )
    if cuff and (cuff.lower().endswith(".json") or not user_path(cuff).is_file()):
        raise NotFoundError(
            f"cuff={cuff}: is no sheet of readings. For a study, give a table of subject, time, "
            "sbp and dbp, or put sbp and dbp in its manifest."
        )
    clock = {"time_column": settings.time_column, "time_unit": settings.time_unit}
    study = read_study(path, cuff, settings.timezone, encoding=settings.encoding, **clock)  # type: ignore[arg-type]
    sessions = [
        replace(
            session,
            options=_with_defaults(session.options, settings),
            shared_fs=session.options.fs is None and settings.fs is not None,
        )
        for session in study.sessions
    ]
    study = replace(study, sessions=tuple(sessions))
    schedule = Schedule() if settings.cuff_method == "none" else schedule
    annotations, notes = share_out(settings.read_annotations(), study)
    study = replace(study, notes=(*study.notes, *notes))
    chosen = study.only(settings.subject) if settings.subject else study
    return StudyInput(chosen, schedule, annotations)


def _with_defaults(own: Options, settings: Settings) -> Options:
    """Fill in the options for reading a session's file that its row leaves out."""
    return replace(
        own,
        fs=own.fs or settings.fs,
        column=own.column or settings.column,
        polarity=settings.polarity if own.polarity == "auto" else own.polarity,
    )
