"""Training a model, and scoring it on what it has not seen."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pydantic import BaseModel

from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Partition
from ppg2abp.errors import Note, UserError
from ppg2abp.evaluation.head_fits import head_fits
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import Scoring, score
from ppg2abp.experiments.dashboards import make_dashboard
from ppg2abp.experiments.evaluate import write_scores
from ppg2abp.experiments.fitting import FittingSettings, checked_model
from ppg2abp.experiments.folder import RunFolder, is_main_process
from ppg2abp.experiments.processes import local_processes, run_ranks
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.run_record import run_record, write_model_card
from ppg2abp.experiments.settings import Config
from ppg2abp.experiments.train_on import check_can_train_on, keep_state, take_over_state
from ppg2abp.files import fingerprint, user_path
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.trust import remember
from ppg2abp.training.folds import FoldResult, FoldRunner
from ppg2abp.validation import CLOSED, validated


class Logger(BaseModel):
    model_config = CLOSED

    name: Literal["csv", "tensorboard", "wandb"]
    mode: str | None = None
    project: str = "ppg2abp"
    entity: str | None = None
    group: str | None = None
    tags: list[str] = []
    weights: bool = True
    waveforms: bool = False


class Settings(FittingSettings):
    model: Config
    logger: Logger
    search: Config | None = None
    init_from: str | None
    resume_from: str | None
    calibration: str | None
    cross_validate: list[str | None] | None
    score_test: bool


def _check_inherited(config: Config, section: str, own: Config) -> None:
    """Refuse a `model` or `preprocess` setting that differs from that of `init_from`.

    `own` is the checkpoint's section. Its weights fit no other, though it may get another name.
    """
    for key, value in (config[section] or {}).items():
        if own.get(key) != value and (section, key) != ("model", "name"):
            raise UserError(
                f"init_from={config['init_from']} brings its own {section}, whose {key} is "
                f"{own.get(key)} and not {value}. Leave out the {section} settings, or "
                "train from nothing."
            )


def _with_inherited(config: Config) -> Config:
    """Fill the config with the model, preprocessing and gate that `init_from` brings."""
    start = load_checkpoint(config["init_from"], config["trust"])
    preprocess = asdict(start.preprocess)
    _check_inherited(config, "model", start.model)
    _check_inherited(config, "preprocess", preprocess)
    return config | {
        "model": start.model | (config["model"] or {}),
        "preprocess": preprocess,
        "quality": start.quality if config["quality"] is None else config["quality"],
    }


def _leaks_in(scores: Scores, place: str) -> list[str]:
    """Return the leak warnings of `scores`, reworded to say in which `place` they were found."""
    leaks = (note for note in scores.notes if getattr(note, "code", "") == "leak")
    return [Note("leak", note.replace("LEAK:", f"LEAK in {place}:", 1)) for note in leaks]


def _score_part(
    scoring: Scoring, partition: Partition, checkpoint: Checkpoint, part: str
) -> Scores:
    """Score the checkpoint on one split, beside the baselines and the plain cuff methods."""
    fold, models = partition.holdout(part), [ScoredModel.of(checkpoint, variants=True)]
    return score([(fold, models)], fold.test, part, scoring)[0]


def _last_part(partition: Partition) -> str:
    """Name the split that a training is scored on: test, or else val, or else train."""
    return next(name for name in ("test", "val", "train") if partition.has(name))


def _score_holdout(scoring: Scoring, partition: Partition, checkpoint: Checkpoint) -> Scores:
    """Score the test split, with the val figures added. Without one, score val, or else train."""
    part = _last_part(partition)
    scores = _score_part(scoring, partition, checkpoint, part)
    if part == "test" and partition.has("val"):
        val = _score_part(scoring, partition, checkpoint, "val")
        keys = ("models", "subjects", "windows", "coverage", "audit")
        scores._update(_leaks_in(val, "val"), val={key: val.metrics[key] for key in keys})
    return scores


def _score_ensemble(
    scoring: Scoring, partition: Partition, result: FoldResult, reported: Sequence[Schedule]
) -> Scores:
    """Score the test split, and add each member's figures on the subjects that it left out.

    Those are given under the `reported` schedules. Without a test split, they are the main result.
    """
    (main,), has_test = scoring.schedules, partition.has("test")
    schedules = reported if has_test or main in reported else [*reported, main]
    trials = [(fold, [ScoredModel.of(member)]) for fold, member in result.members]
    seen = partition.data.part("train", "val")
    crossed = score(trials, seen, "train_val", replace(scoring, schedules=schedules))
    by_schedule = dict(zip(schedules, crossed, strict=True))
    if has_test:
        scores = _score_part(scoring, partition, result.checkpoint, "test")
    else:
        scores = by_schedule[main]
    figures = {schedule.name: by_schedule[schedule]._by_source() for schedule in reported}
    scores._update(_leaks_in(crossed[0], "folds"), cross_validation=figures)
    return scores


def _score(settings: Settings, partition: Partition, result: FoldResult, resume: Path) -> Scores:
    """Score a finished training on the subjects that it has not met, resuming in that folder."""
    scoring = replace(settings.scoring([settings.calibration]), resume=resume)
    if result.members:
        reported = settings.scoring(settings.cross_validate or [settings.calibration]).schedules
        scores = _score_ensemble(scoring, partition, result, reported)
        fold, checkpoint = result.members[0]
    else:
        scores = _score_holdout(scoring, partition, result.checkpoint)
        fold, checkpoint = partition.holdout(_last_part(partition)), result.checkpoint
    if fits := head_fits(checkpoint.estimator, fold.test):
        scores._head_fits = fits
        scores._update(heads={name: row for fit in fits for name, row in fit.agreement().items()})
    return scores


def _runner(settings: Settings) -> FoldRunner:
    """Return the runner for a new model, or for the checkpoint that `init_from` names."""
    if not settings.init_from:
        start = checked_model(settings.model)
        return FoldRunner(settings.model, start, settings.training, None, settings.trust, say)
    earlier = load_checkpoint(settings.init_from, settings.trust)
    for note in earlier.notes:
        say(note)
    remember(settings.model)
    start = earlier.estimator
    return FoldRunner(settings.model, start, settings.training, earlier, settings.trust, say)


def _announce(settings: Settings, data: Dataset, folder: RunFolder) -> None:
    """Say what is about to be trained, on how many subjects, and where."""
    if folder.restarted:
        say("The data, its splits or the first weights have changed, so training starts again.")
    counts = {name: len(data.part(name).subjects) for name in ("train", "val", "test")}
    subjects = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
    say(f"Training {settings.model['name']} on {data.name} (subjects: {subjects}) in {folder.path}")


def _train(config: Config) -> None:
    """Prepare, fit, score and write one run. Each process of a distributed run calls this."""
    settings, folder = validated(Settings, config), RunFolder("train", config)
    dashboard, loop = make_dashboard(settings.logger.model_dump()), settings.loop(folder.resume)
    settings.scoring([settings.calibration, *(settings.cross_validate or [])])  # fail early
    runner = _runner(settings)
    first_weights = (runner.earlier.fingerprint if runner.earlier else "") + settings.encoder_key()
    whole = settings.load(settings.preprocess, settings.quality, runner.start.inputs.channels)
    data = Partition.draw(whole, settings.split).data
    partition = Partition(data if settings.score_test else data.part("train", "val"))
    inputs = data.key + first_weights
    if settings.resume_from:
        check_can_train_on(user_path(settings.resume_from), config, inputs)
        loop.trains_on = True
    if not is_main_process():
        runner.assist(partition.training(), folder.resume, loop)
        return
    with folder.claim(inputs):
        _announce(settings, data, folder)
        folder.record = run_record(settings.seed)
        if settings.resume_from:
            take_over_state(user_path(settings.resume_from), folder)
        with dashboard.open(folder.path, config):
            dashboard.watch(loop, folder.live_file("curves.csv"), folder.resume / "curves.json")
            result = runner.run(partition.training(), folder.resume, loop)
            result.checkpoint.save(saved := folder.live_file("model.ckpt"))
            say("Scoring")
            weights = fingerprint(saved)
            scores = _score(settings, partition, result, folder.resume / f"estimates-{weights}")
            rows = dashboard.curves.rows  # a regression has none
            write_scores(scores, folder, pd.DataFrame(rows) if rows else None)
            card = folder.file("model_card.md")
            write_model_card(card, result.checkpoint, scores.metrics, config, folder.record)
            keep_state(folder)
            dashboard.report(scores, saved)


def run(config: Config) -> tuple[dict[str, Any], Path]:
    """Run `ppg2abp train`. Return the run's metrics (in the main process only) and its folder."""
    config = _with_inherited(config) if config["init_from"] else config
    settings, path = validated(Settings, config), RunFolder("train", config).path
    config = config | {"output_dir": str(path)}
    if count := local_processes(settings.trainer.arguments):
        if "_instance_" in settings.model:
            raise UserError("Several processes cannot share an instance. Give its class instead.")
        run_ranks(_train, config, count)
    else:
        _train(config)
    done = is_main_process() and (path / "metrics.json").exists()
    return json.loads((path / "metrics.json").read_bytes()) if done else {}, path
