"""Scoring a checkpoint, or another program's predictions."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import PositiveFloat

from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold, Partition, Split
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import UserError, applying
from ppg2abp.evaluation.predictions import BOUNDS, Predictions
from ppg2abp.evaluation.scored_models import ScoredModel, Trial, distinct
from ppg2abp.evaluation.scores import Scores, Spool
from ppg2abp.evaluation.scoring import score
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.robustness import Corruptions, check_folds
from ppg2abp.experiments.settings import Config, ScoringSettings
from ppg2abp.files import atomic, user_path, write_csv, write_json
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.provenance import hashes_by_subject
from ppg2abp.inference.shipped import DEFAULT, shipped_with
from ppg2abp.models.devices import usable_device
from ppg2abp.models.estimator import channels_of
from ppg2abp.reports.evaluation import write_evaluation_report
from ppg2abp.validation import validated

USUALLY_BESIDE = "ridge_calibrated"  # under calibration, unless `beside` names others


class Settings(ScoringSettings):
    checkpoint: str | None
    predictions: str | None
    waveforms: str | None
    waves: bool = False
    calibrate: bool
    calibration: str | None
    part: Literal["auto", "train", "val", "test", "all"]
    beside: list[str] | str | None
    device: str
    device_fs_hz: PositiveFloat | None
    preprocess: Preprocess | None = None
    quality: Config | None = None
    corruptions: Config | None = None


def _write_waves(path: Path, pieces: Spool, number: int) -> None:
    """Write the estimated waves (0) or the reference's (1) as one array, a piece at a time."""
    shapes = [piece.shape for piece in pieces]
    shape = (sum(rows for _, rows, _ in shapes), shapes[0][-1])
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for piece in pieces:
            file.write(piece[number].astype("<f4").tobytes())


def write_scores(scores: Scores, folder: RunFolder, curves: pd.DataFrame | None = None) -> None:
    """Write an evaluation's tables, its metrics.json and its report, with any learning curves."""
    write_csv(folder.file("windows.csv"), scores._pieces)
    if len(per_subject := scores._per_subject()):
        write_csv(folder.file("per_subject.csv"), per_subject)
    if len(scores.readings):
        write_csv(folder.file("readings.csv"), scores.readings)
    if len(robustness := scores.robustness):
        write_csv(folder.file("robustness.csv"), robustness)
    if scores._waves is not None:
        for number, name in enumerate(("waves.npy", "reference_waves.npy")):
            _write_waves(folder.file(name), scores._waves, number)
    write_json(folder.file("metrics.json"), scores.metrics)
    write_evaluation_report(scores, folder.file("report.html"), curves)


def _usually_beside(own: ScoredModel) -> str:
    """Name the shipped Ridge to set beside a model. An earlier default gets its own release's."""
    name = shipped_with(own.checkpoint.fingerprint) if own.checkpoint else None
    if name and name.startswith(DEFAULT):
        return name.replace(DEFAULT, USUALLY_BESIDE)
    return USUALLY_BESIDE


def _with_beside(settings: Settings, own: ScoredModel, preprocess: Preprocess) -> list[ScoredModel]:
    """Return the model to score, and then the checkpoints that are to stand beside it.

    They must cut their windows by the same `preprocess`. The usual one is left out if it does not.
    """
    asked = [settings.beside] if isinstance(settings.beside, str) else settings.beside
    calibrated = Schedule.parse(settings.calibration).calibrates
    usual = [_usually_beside(own)] if calibrated else []
    models = [own]
    for name in usual if asked is None else asked:
        other = load_checkpoint(name, settings.trust)
        fits = other.preprocess == preprocess
        if asked and not fits:
            raise UserError(f"{name}: prepares its windows differently. Use `ppg2abp compare`.")
        if asked or (fits and other.name != own.name):
            taken = [each.name for each in models]
            label = other.label if other.name in taken else other.name
            models.append(ScoredModel.of(other, distinct(label, taken)))
    return models


def _chosen(settings: Settings, data: Dataset, checkpoint: Checkpoint) -> tuple[str, Fold]:
    """Choose the part of the data to score a checkpoint on, and return its name and its fold.

    `part=auto` is the test split if the data declares one, if the split was set, or if the
    checkpoint has trained on the train split. Otherwise it is every record.
    """
    part, declared, drawn = settings.part, Partition(data), Partition.draw(data, settings.split)
    if part not in ("auto", "all") or settings.split != Split():
        partition = drawn
    elif part == "auto" and drawn.has("test"):
        train = set().union(*hashes_by_subject(drawn.data.part("train")).values())
        partition = drawn if train.intersection(checkpoint.provenance.subjects) else declared
    else:
        partition = declared
    if part == "auto":
        part = "test" if partition.has("test") else "all"
    return part, partition.holdout(part)


def _count_predictions(scores: Scores, predictions: Predictions, calibrate: bool) -> None:
    """Add to the scores what was not used of another program's predictions, which may be none."""
    given, scored = len(predictions.rows), scores.metrics["windows"]
    incomplete = "unpredicted" in scores.metrics["note_codes"]
    for_calibration = "To be calibrated, a prediction also needs a row for its reading's window."
    if incomplete and not scored:
        no_rows = f"It has no row for any scored window of the {scores.metrics['part']} split."
        raise UserError(
            f"{predictions.name}: cannot be scored. {for_calibration if calibrate else no_rows} "
            "Predict all the windows of `ppg2abp prepare export=true`, or set part=."
        )
    left_out = (
        f"{given - scored:,} of the {given:,} predictions were left out: their windows are in "
        "another split, were rejected, have no valid reference, or calibrate."
    )
    notes = {
        "predictions_left_out": (given > scored, left_out),
        "reading_unpredicted": (calibrate and incomplete, for_calibration),
        "intervals_dropped": (
            calibrate and BOUNDS[0] in predictions.rows,
            "The given intervals were not scored, since they are not of the calibrated estimates.",
        ),
    }
    counts = {"total": given, "scored": scored, "left_out": given - scored}
    scores.notes += applying(notes)
    scores._update(predictions=counts)


def _checkpoint_trial(
    settings: Settings, checkpoint: Checkpoint, preprocess: Preprocess, quality: Config | None
) -> tuple[str, Trial]:
    """Prepare the data for a checkpoint. Returns the name of the part to score, and its trial."""
    if (
        replace(preprocess, device_fs_hz=checkpoint.preprocess.device_fs_hz)
        != checkpoint.preprocess
    ):
        raise UserError("A checkpoint brings its own preprocess settings. Leave preprocess= out.")
    if settings.calibrate or settings.waveforms:
        raise UserError("calibrate and waveforms are for predictions=FILE. Leave them out.")
    models = _with_beside(
        settings, ScoredModel.of(checkpoint, variants=True), checkpoint.preprocess
    )
    if settings.device != "cpu":  # a caller's model may already be on a GPU, and stays there
        for model in models:
            model.estimator.to(usable_device(settings.device))
    data = settings.load(preprocess, quality, channels_of(model.estimator for model in models))
    part, fold = _chosen(settings, data, checkpoint)
    return part, (fold, models)


def _predictions_trial(
    settings: Settings, predictions: Predictions, data: Dataset
) -> tuple[str, Trial]:
    """Return the name of the part to score another program's predictions on, and their trial.

    That program is taken to have trained on the train split, as it was exported.
    """
    if settings.calibrate and not Schedule.parse(settings.calibration).calibrates:
        raise UserError("calibrate needs readings. Give a schedule, such as calibration=first.")
    drawn = Partition.draw(data, settings.split)
    part = "test" if settings.part == "auto" else settings.part
    fold = replace(drawn.holdout(part), train=drawn.data.part("train"))
    own = ScoredModel(
        "predictions", predictions, partial=True, has_used_readings=not settings.calibrate
    )
    return part, (fold, _with_beside(settings, own, data.recipe.preprocess))


def run(
    config: Config,
    checkpoint: Checkpoint | None = None,
    predictions: pd.DataFrame | None = None,
    write: bool = True,
    waveforms: np.ndarray | None = None,
) -> tuple[Scores, Path | None]:
    """Run `ppg2abp evaluate`, and return the Scores, with their folder if they are written.

    `checkpoint`, `predictions` and `waveforms` stand in for the files that the config names.
    """
    settings = validated(Settings, config)
    folder = RunFolder("evaluate", config) if write else None
    scoring = settings.scoring([settings.calibration])
    # A caller's model may have been changed since an interrupted run, and a file has a hash.
    can_resume = checkpoint is None and not settings.predictions
    checkpoint = checkpoint or load_checkpoint(settings.checkpoint, settings.trust)
    preprocess = settings.preprocess or checkpoint.preprocess
    if settings.device_fs_hz:
        preprocess = replace(preprocess, device_fs_hz=settings.device_fs_hz)
    quality = config.get("quality", checkpoint.quality)
    table = user_path(settings.predictions) if settings.predictions else predictions
    corruptions = Corruptions.of(settings.corruptions)
    if corruptions and table is not None:
        raise UserError("corruptions need a model to run, not its predictions. Give checkpoint=.")
    if table is None:
        part, (fold, models) = _checkpoint_trial(settings, checkpoint, preprocess, quality)
    else:
        data = settings.load(preprocess, quality)
        waves = user_path(settings.waveforms) if settings.waveforms else waveforms
        part, (fold, models) = _predictions_trial(settings, Predictions(table, data, waves), data)
    if corruptions:
        check_folds([fold])
    say(f"Scoring {models[0].name} on {fold.test.name}")
    fingerprints = "".join(model.checkpoint.fingerprint for model in models if model.checkpoint)
    with folder.claim(fold.test.key + fingerprints) if folder else nullcontext():
        if folder and can_resume:
            scoring = replace(scoring, resume=folder.resume / "estimates")
        (scores,) = score([(fold, models)], fold.test, part, replace(scoring, waves=settings.waves))
        if isinstance(models[0].estimator, Predictions):
            _count_predictions(scores, models[0].estimator, settings.calibrate)
        if corruptions:
            corruptions.add_curves([scores], [(fold, models)], fold.test, scoring)
        if folder:
            write_scores(scores, folder)
    return scores, folder.path if folder else None
