"""`predict` on one recording: its result and its files."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ppg2abp.calibration.schedules import EVERY_READING, Plan
from ppg2abp.calibration.timeline import ALONE
from ppg2abp.data.days import Day
from ppg2abp.data.memory import LARGE_WINDOWS, release_freed
from ppg2abp.errors import Note, UserError
from ppg2abp.evaluation.recordings import (
    NOTHING_COMPARED,
    Compared,
    Referenced,
    compare_prediction,
    score_recordings,
)
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.predict_input import Input, Settings
from ppg2abp.files import write_csv, write_json
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.person import as_demographics
from ppg2abp.inference.prediction import Prediction
from ppg2abp.inference.predictor import Predictor
from ppg2abp.inference.recordings import GatedRecording, with_sheets_columns
from ppg2abp.models.devices import usable_device
from ppg2abp.reports.prediction import write_prediction_report
from ppg2abp.reports.summary import summarise_prediction
from ppg2abp.reports.waveform_csv import write_waveform
from ppg2abp.reports.zoom import check_zoomable, write_zoom_page

OTHER_GATE = Note(
    "other_gate", "The quality gate was set with quality=; the intervals may be for another gate."
)
LEAK = Note(
    "leak",
    "LEAK: the checkpoint has met this recording in training, so its errors here are too small.",
)
BEAT_DECIMALS = 6  # amplitudes are in the sensor's units, which can be small


@dataclass
class Outcome:
    prediction: Prediction
    reference: pd.DataFrame | None  # each window's, where the recording has one
    summary: dict[str, Any]  # metrics.json


def load_model(settings: Settings) -> Checkpoint:
    """Load the checkpoint, with the gate that the settings ask for.

    A bad setting is refused here, so that it does not pass for a fault of every recording.
    """
    checkpoint = load_checkpoint(settings.checkpoint, settings.trust)
    checkpoint.estimator.to(usable_device(settings.device))
    checkpoint.method(settings.cuff_method, "awake")
    as_demographics(settings.person)
    if settings.quality is None or settings.quality == checkpoint.quality:
        return checkpoint
    return replace(checkpoint, quality=settings.quality, notes=[*checkpoint.notes, OTHER_GATE])


def outcome_of(
    prediction: Prediction,
    checkpoint: Checkpoint,
    reference: pd.DataFrame | None,
    compared: Compared,
    day: Day | None = None,
) -> Outcome:
    """Sum up a prediction, with its errors if any of its windows was scored."""
    errors = {"models": {}, "windows": 0, "leak": False}
    if len(compared.scored_rows):
        metrics = score_recordings(checkpoint, [compared]).metrics
        errors = {"models": metrics["models"], "windows": metrics["windows"]}
        errors["leak"] = metrics["audit"]["leak"]
    if errors["leak"]:
        prediction.warnings.append(LEAK)
    return Outcome(prediction, reference, summarise_prediction(prediction, day) | errors)


def predict(given: Input, checkpoint: Checkpoint, settings: Settings) -> Outcome:
    """Predict one recording, and score it if it carries a reference."""
    recording, carried = given.recording, given.carried
    if settings.zoom:
        check_zoomable(recording)
    prediction = Predictor(checkpoint).predict(
        recording,
        calibration=(carried, given.readings) if carried is not None else given.readings,
        cuff_method=settings.cuff_method,
        person=settings.person,
        population=settings.population,
        phases=given.annotations.phases,
        exclude=given.annotations.exclude,
        corrections=given.annotations.corrections,
    )
    prediction.warnings += given.warnings
    if given.cuff_sheet:
        prediction.readings = with_sheets_columns(prediction, given.cuff_sheet)
    if settings.subject:
        prediction.calibration = replace(prediction.calibration, _subject=settings.subject)
    if recording.abp is None and recording.readings is None:
        return outcome_of(prediction, checkpoint, None, NOTHING_COMPARED)
    described = replace(recording, person=prediction.calibration.person)
    subject = settings.subject or recording.name
    gated = GatedRecording(described, prediction._signals, prediction._marks, subject=subject)
    referenced = Referenced.of(gated, settings.reading_span_s)
    plan = Plan(ALONE, referenced.with_own_copies(prediction._calibrating))
    compared = compare_prediction(prediction, checkpoint, referenced, plan, EVERY_READING, None)
    return outcome_of(prediction, checkpoint, referenced.shown_reference(plan.readings), compared)


def write(outcome: Outcome, folder: RunFolder, inputs: str = "") -> None:
    """Write a recording's files. `inputs` is a key for what they were made from."""
    prediction, summary, config = outcome.prediction, outcome.summary, folder.config
    if config["embeddings"] and prediction._result and prediction.embeddings is None:
        raise UserError(f"{prediction.model} gives no embedding. Leave embeddings=true out.")
    if len(prediction.windows) > LARGE_WINDOWS:
        release_freed()
    with folder.claim(inputs):
        write_csv(folder.file("windows.csv"), prediction.windows)
        if config["abp"]:
            write_waveform(folder.file("abp.csv"), prediction.abp, prediction.fs, prediction.copied)
            del prediction.abp  # the report needs the memory, and not this copy
        if config["beats"]:
            write_csv(folder.file("beats.csv"), prediction.beats, BEAT_DECIMALS)
        write_csv(folder.file("hrv.csv"), prediction.hrv)
        write_csv(folder.file("indices.csv"), prediction.indices)
        if len(prediction.phases):
            write_csv(folder.file("phases.csv"), prediction.phases)
        if len(prediction.corrections):
            write_csv(folder.file("corrections.csv"), prediction.corrections)
        if config["embeddings"] and (values := prediction.embeddings) is not None:
            table = prediction.windows[["start_s"]].join(pd.DataFrame(values).add_prefix("e"))
            write_csv(folder.file("embeddings.csv"), table, BEAT_DECIMALS)
        if len(prediction.readings):
            write_csv(folder.file("readings.csv"), prediction.readings)
        if prediction.calibration:
            prediction.calibration.save(folder.file("calibration.json"))
        write_json(folder.file("metrics.json"), summary)
        if config.get("zoom"):
            write_zoom_page(prediction, folder.file("signal.html"))
        write_prediction_report(prediction, summary, outcome.reference, folder.file("report.html"))
