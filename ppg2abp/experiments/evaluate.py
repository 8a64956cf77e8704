"""Scoring a checkpoint, or another program's predictions."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

import pandas as pd
from pydantic import PositiveFloat

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold, Partition, Split
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import UserError, applying
from ppg2abp.evaluation.predictions import Predictions
from ppg2abp.evaluation.scored_models import ScoredModel, distinct
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import Scoring, score
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config, ScoringSettings
from ppg2abp.files import user_path, write_csv, write_json
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint, shipped
from ppg2abp.inference.provenance import Provenance, hashes_by_subject
from ppg2abp.models.devices import usable_device
from ppg2abp.models.estimator import channels_of
from ppg2abp.reports.evaluation import write_evaluation_report
from ppg2abp.validation import validated

RIVAL = "ridge_calibrated"


class Settings(ScoringSettings):
    checkpoint: str | None
    predictions: str | None
    calibration: str | None
    part: Literal["auto", "train", "val", "test", "all"]
    beside: list[str] | str | None
    device: str
    device_fs_hz: PositiveFloat | None
    preprocess: Preprocess | None = None
    quality: Config | None = None


def write_scores(scores: Scores, folder: RunFolder, curves: pd.DataFrame | None = None) -> None:
    write_csv(folder.file("windows.csv"), scores._pieces)
    if len(per_subject := scores._per_subject()):
        write_csv(folder.file("per_subject.csv"), per_subject)
    if len(scores.readings):
        write_csv(folder.file("readings.csv"), scores.readings)
    write_json(folder.file("metrics.json"), scores.metrics)
    write_evaluation_report(scores, folder.file("report.html"), curves)


def _beside(
    settings: Settings, own: ScoredModel, checkpoint: Checkpoint, scoring: Scoring
) -> list[ScoredModel]:
    names = [settings.beside] if isinstance(settings.beside, str) else settings.beside
    entrants = [own]
    wanted = names is None and scoring.schedules[0].period_s and RIVAL in shipped()
    for name in [RIVAL] if wanted else names or []:
        rival = load_checkpoint(name, settings.trust)
        fits = rival.preprocess == checkpoint.preprocess
        if not fits and names:
            raise UserError(f"{name}: prepares its windows differently. Use `ppg2abp compare`.")
        if names or (fits and rival.name != own.name):
            taken = [each.name for each in entrants]
            label = rival.label if rival.name in taken else rival.name
            entrants.append(ScoredModel.of(rival, distinct(label, taken)))
    return entrants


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


def _count_predictions(scores: Scores, predictions: Predictions) -> None:
    """Add to the scores how many of another program's predictions were not scored."""
    given, scored = len(predictions.rows), scores.metrics["windows"]
    text = (
        f"{given - scored:,} of the {given:,} predictions were left out: their windows are in "
        "another split, were rejected, have no valid reference, or calibrate."
    )
    scores.notes += applying({"predictions_left_out": (given > scored, text)})
    scores._update(predictions={"total": given, "scored": scored, "left_out": given - scored})


def run(
    config: Config,
    checkpoint: Checkpoint | None = None,
    predictions: pd.DataFrame | None = None,
    write: bool = True,
) -> tuple[Scores, Path | None]:
    """`checkpoint` or `predictions` stand in for the files that the config names."""
    settings = validated(Settings, config)
    folder = RunFolder("evaluate", config) if write else None
    scoring = settings.scoring([settings.calibration])
    checkpoint = checkpoint or load_checkpoint(settings.checkpoint, settings.trust)
    given = user_path(settings.predictions) if settings.predictions else predictions
    preprocess = settings.preprocess or checkpoint.preprocess
    if given is None and preprocess != checkpoint.preprocess:
        raise UserError("A checkpoint brings its own preprocess settings. Leave preprocess= out.")
    if settings.device_fs_hz:
        preprocess = replace(preprocess, device_fs_hz=settings.device_fs_hz)
    if given is None:
        entrants = _beside(settings, ScoredModel.of(checkpoint, variants=True), checkpoint, scoring)
        if settings.device != "cpu":  # a caller's model may already be on a GPU, and stays there
            for each in entrants:
                each.estimator.to(usable_device(settings.device))
    channels = channels_of(each.estimator for each in entrants) if given is None else ()
    data = settings.load(preprocess, config.get("quality", checkpoint.quality), channels)
    if given is None:
        part, fold = _chosen(settings, data, checkpoint)
    else:
        # The other program is taken to have trained on the train split, as it was exported.
        drawn = Partition.draw(data, settings.split)
        part = "test" if settings.part == "auto" else settings.part
        fold = replace(drawn.holdout(part), train=drawn.data.part("train"))
        own = ScoredModel("predictions", Predictions(given, data), Provenance(), partial=True)
        entrants = _beside(settings, own, replace(checkpoint, preprocess=preprocess), scoring)
    say(f"Scoring {entrants[0].name} on {data.name}")
    (scores,) = score([(fold, entrants)], fold.test, part, scoring)
    if "unpredicted" in scores.metrics["note_codes"] and not scores.metrics["windows"]:
        raise UserError(
            f"{settings.predictions or 'predictions'}: has no row for any scored window of the "
            f"{part} split. Predict the windows of `ppg2abp prepare export=true`, or set part=."
        )
    if isinstance(entrants[0].estimator, Predictions):
        _count_predictions(scores, entrants[0].estimator)
    if folder:
        with folder.claim():
            write_scores(scores, folder)
    return scores, folder.path if folder else None
