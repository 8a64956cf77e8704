"""`predict` on one recording: its result and its files."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ppg2abp.data.days import Day
from ppg2abp.data.memory import release_freed
from ppg2abp.errors import Note, UserError
from ppg2abp.evaluation.one_recording import Compared, against_reference
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.predict_input import Input, Settings
from ppg2abp.files import atomic, write_csv, write_json
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.person import as_demographics
from ppg2abp.inference.prediction import Prediction
from ppg2abp.inference.predictor import Predictor
from ppg2abp.reports.prediction import write_prediction_report
from ppg2abp.reports.summary import summarise_prediction
from ppg2abp.reports.waveform_csv import write_waveform

OTHER_GATE = Note(
    "other_gate", "The quality gate was set with quality=; the intervals may be for another gate."
)
LEAK = Note(
    "leak",
    "LEAK: the checkpoint has met this recording in training, so its errors here are too small.",
)
BEAT_DECIMALS = 6  # amplitudes are in the sensor's units, which can be small
LARGE_WINDOWS = 1000


@dataclass
class Outcome:
    prediction: Prediction
    reference: pd.DataFrame | None  # each window's, where the recording has one
    summary: dict[str, Any]  # metrics.json
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # Parquet files, by name


def load_model(settings: Settings) -> Checkpoint:
    """A bad setting is refused here, so that it does not pass for a fault of every recording."""
    checkpoint = load_checkpoint(settings.checkpoint, settings.trust)
    checkpoint.method(settings.cuff_method, "awake")
    as_demographics(settings.person)
    return checkpoint


def estimate(given: Input, checkpoint: Checkpoint, settings: Settings) -> Prediction:
    quality = checkpoint.quality if settings.quality is None else settings.quality
    carried = given.carried
    prediction = Predictor(replace(checkpoint, quality=quality)).predict(
        given.recording,
        calibration=(carried, given.readings) if carried is not None else given.readings,
        cuff_method=settings.cuff_method,
        person=settings.person,
        population=settings.population,
    )
    prediction.warnings += given.warnings + [OTHER_GATE] * (quality != checkpoint.quality)
    if settings.embeddings and prediction.embeddings is None and prediction._observed:
        raise UserError(f"{checkpoint.name} gives no embedding. Leave embeddings=true out.")
    return prediction


def outcome_of(prediction: Prediction, compared: Compared, day: Day | None = None) -> Outcome:
    prediction.warnings += [LEAK] * compared.errors["leak"]
    summary = summarise_prediction(prediction, day) | compared.errors
    return Outcome(prediction, compared.reference, summary)


def predict(given: Input, checkpoint: Checkpoint, settings: Settings) -> Outcome:
    prediction = estimate(given, checkpoint, settings)
    return outcome_of(
        prediction, against_reference(prediction, checkpoint, settings.reading_span_s)
    )


def write(outcome: Outcome, folder: RunFolder, inputs: str = "") -> None:
    prediction, summary = outcome.prediction, outcome.summary
    if len(prediction.windows) > LARGE_WINDOWS:
        release_freed()
    with folder.claim(inputs):
        write_csv(folder.file("windows.csv"), prediction.windows)
        if folder.config["abp"]:
            write_waveform(folder.file("abp.csv"), prediction.abp, prediction.fs)
            del prediction.abp  # the report needs the memory, and not this copy
        if folder.config["beats"]:
            write_csv(folder.file("beats.csv"), prediction.beats, BEAT_DECIMALS)
        write_csv(folder.file("hrv.csv"), prediction.hrv)
        if folder.config["embeddings"] and (values := prediction.embeddings) is not None:
            table = prediction.windows[["start_s"]].join(pd.DataFrame(values).add_prefix("e"))
            write_csv(folder.file("embeddings.csv"), table, BEAT_DECIMALS)
        if len(prediction.readings):
            write_csv(folder.file("readings.csv"), prediction.readings)
        if prediction.calibration:
            prediction.calibration.save(folder.file("calibration.json"))
        for name, table in outcome.tables.items():
            with atomic(folder.file(name)) as temporary, temporary.open("wb") as file:
                table.to_parquet(file)
        write_json(folder.file("metrics.json"), summary)
        write_prediction_report(prediction, summary, outcome.reference, folder.file("report.html"))
