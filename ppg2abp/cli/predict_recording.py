"""`predict` on one recording: its result, its files and its table."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.cli.config import Config
from ppg2abp.cli.console import say, show_errors, show_table
from ppg2abp.cli.folder import RunFolder
from ppg2abp.cli.predict_input import Input
from ppg2abp.evaluation.one_recording import against_reference
from ppg2abp.files import write_csv, write_json
from ppg2abp.inference.calibration import choose_method
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.prediction import Prediction
from ppg2abp.inference.predictor import Predictor
from ppg2abp.models.features import beat_features
from ppg2abp.reports.page import duration, number, span
from ppg2abp.reports.prediction import write_prediction_report
from ppg2abp.reports.summary import summarise_prediction
from ppg2abp.reports.waveform_csv import write_waveform

OTHER_GATE = "The quality gate was set with quality=; the intervals may be for another gate."
LEAK = "LEAK: the checkpoint has met this recording in training, so its errors here are too small."
BEAT_DECIMALS = 6  # amplitudes are in the sensor's units, which can be small


@dataclass
class Outcome:
    prediction: Prediction
    reference: pd.DataFrame | None  # each window's, where the recording has one
    summary: dict[str, Any]  # metrics.json


def load_model(config: Config) -> Checkpoint:
    checkpoint = load_checkpoint(config["checkpoint"], config["trust"])
    choose_method(config["cuff_method"], checkpoint.estimator)
    return checkpoint


def predict(given: Input, checkpoint: Checkpoint, config: Config) -> Outcome:
    quality = config.get("quality", checkpoint.quality) or {}
    prediction = Predictor(replace(checkpoint, quality=quality)).predict(
        given.recording, calibration=given.calibration, cuff_method=config["cuff_method"]
    )
    prediction.warnings += given.warnings
    if quality != checkpoint.quality:
        prediction.warnings.append(OTHER_GATE)
    reference, errors = against_reference(prediction, checkpoint)
    prediction.warnings += [LEAK] * errors["leak"]
    summary = summarise_prediction(prediction, given.wearers_clock) | errors
    return Outcome(prediction, reference, summary)


def write(outcome: Outcome, folder: RunFolder) -> None:
    prediction, path = outcome.prediction, folder.start()
    write_csv(path / "windows.csv", prediction.windows)
    if folder.config["abp"]:
        write_waveform(path / "abp.csv", prediction.abp, prediction.fs)
    if folder.config["beats"]:
        write_csv(path / "beats.csv", beat_features(prediction._signals), BEAT_DECIMALS)
    write_json(path / "metrics.json", outcome.summary)
    write_prediction_report(prediction, outcome.summary, outcome.reference, path / "report.html")
    folder.finish()


def show(summary: dict[str, Any], folder: Path) -> None:
    counts, median = summary["counts"], summary["median"]
    title = (
        f"{summary['recording']}: {duration(summary['duration_s'])}, {counts['accepted']} of "
        f"{counts['total']} windows accepted ({summary['accepted_share']:.0%})"
    )
    if counts["accepted"]:
        rows = [
            (label, number(median[key], ".0f"), span(summary["interval"].get(key), ".0f"))
            for key, label in (("sbp", "SBP"), ("dbp", "DBP"), ("map", "MAP"))
        ]
        rows.append(("heart rate, bpm", number(median["hr_bpm"], ".0f"), ""))
        show_table(title, ["mmHg", "median", "a window's 90% interval"], rows)
    else:
        show_table(title, ["rejected as", "windows"], counts["rejected_ppg"].items())
    if summary["models"]:
        scored = f"Against the recording's own reference: {summary['windows']} windows"
        show_errors(scored, summary["models"])
    for line in (*summary["notes"], *summary["warnings"], f"Report: {folder / 'report.html'}"):
        say(line)
