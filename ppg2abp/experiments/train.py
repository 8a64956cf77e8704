"""Training a model, and scoring it on what it has not seen."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from ppg2abp.data.partition import Partition
from ppg2abp.errors import Note, UserError
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import score
from ppg2abp.experiments.config import INHERITED
from ppg2abp.experiments.dashboards import make_dashboard
from ppg2abp.experiments.evaluate import write_scores
from ppg2abp.experiments.fitting import FittingSettings, checked_model
from ppg2abp.experiments.folder import RunFolder, is_main_process
from ppg2abp.experiments.processes import local_processes, run_ranks
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.provenance import Provenance
from ppg2abp.inference.trust import remember
from ppg2abp.training.fit import fit_weights, make_checkpoints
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
    calibration: str | None
    cross_validate: list[str | None] | None
    score_test: bool


def _inherited(config: Config) -> Config:
    """With what `init_from` brings. Its weights fit no other model or preprocessing."""
    start = load_checkpoint(config["init_from"], config["trust"])
    own = dict(zip(INHERITED, (start.model, asdict(start.preprocess), start.quality), strict=True))
    for name in INHERITED[:2]:
        for key, value in (config[name] or {}).items():
            if own[name].get(key) != value and (name, key) != ("model", "name"):
                raise UserError(
                    f"init_from={config['init_from']} brings its own {name}, whose {key} is "
                    f"{own[name].get(key)} and not {value}. Leave out the {name} settings, or "
                    "train from nothing."
                )
    own["model"] = own["model"] | (config["model"] or {})
    return config | own | ({} if config["quality"] is None else {"quality": config["quality"]})


def _renamed_leaks(scores: Scores, place: str) -> list[str]:
    leaks = (note for note in scores.notes if getattr(note, "code", "") == "leak")
    return [Note("leak", note.replace("LEAK:", f"LEAK in {place}:", 1)) for note in leaks]


def _score(
    settings: Settings, partition: Partition, checkpoint: Checkpoint, folds: list[Any]
) -> Scores:
    """The test split's Scores, with the val or cross-validated figures in its metrics."""
    scoring, entrants = (
        settings.scoring([settings.calibration]),
        [ScoredModel.of(checkpoint, variants=True)],
    )

    def on(part: str) -> Scores:
        fold = partition.holdout(part)
        return score([(fold, entrants)], fold.test, part, scoring)[0]

    if not folds:
        part = next(name for name in ("test", "val", "train") if partition.has(name))
        scores = on(part)
        if part == "test" and partition.has("val"):
            val, keys = on("val"), ("models", "subjects", "windows", "coverage", "audit")
            scores._update(_renamed_leaks(val, "val"), val={key: val.metrics[key] for key in keys})
        return scores
    asked = settings.scoring(settings.cross_validate or [settings.calibration]).schedules
    needed = [] if partition.has("test") else scoring.schedules
    crossed = replace(scoring, schedules=list(dict.fromkeys([*asked, *needed])))
    trials = [(fold, [ScoredModel.of(own)]) for fold, own in folds]
    found = score(trials, partition.data.part("train", "val"), "train_val", crossed)
    by_schedule = dict(zip(crossed.schedules, found, strict=True))
    scores = by_schedule[needed[0]] if needed else on("test")
    figures = {schedule.name: by_schedule[schedule]._by_source() for schedule in asked}
    scores._update(_renamed_leaks(found[0], "folds"), cross_validation=figures)
    return scores


def _train(config: Config) -> None:
    settings, folder = validated(Settings, config), RunFolder("train", config)
    dashboard, loop = make_dashboard(settings.logger.model_dump()), settings.loop(folder.resume)
    settings.scoring([settings.calibration, *(settings.cross_validate or [])])  # fail early
    earlier = load_checkpoint(settings.init_from, settings.trust) if settings.init_from else None
    start = earlier.estimator if earlier else checked_model(settings.model)
    for note in earlier.notes if earlier else ():
        say(note)
    encoder_key = settings.encoder_key()
    whole = settings.load(settings.preprocess, settings.quality, start.inputs.channels)
    data = Partition.draw(whole, settings.split).data
    partition = Partition(data if settings.score_test else data.part("train", "val"))
    fold = partition.training()
    if not is_main_process():
        fit_weights(start, fold, settings.training, loop)
        return
    with folder.claim(data.key + (earlier.fingerprint if earlier else "") + encoder_key):
        if folder.restarted:
            say("The data, its splits or the first weights have changed, so training starts again.")
        counts = {name: len(data.part(name).subjects) for name in ("train", "val", "test")}
        who = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
        say(f"Training {settings.model['name']} on {data.name} (subjects: {who}) in {folder.path}")
        with dashboard.open(folder.path, config):
            table, state = folder.live_file("curves.csv"), folder.resume / "curves.json"
            dashboard.watch(loop, table, state)
            fitted = fit_weights(start, fold, settings.training, loop)
            say("Fitting the calibration and the intervals, and scoring")
            seen = earlier.provenance if earlier else Provenance()
            checkpoint, folds = make_checkpoints(
                settings.model, fitted, settings.training, seen, earlier
            )
            if earlier:
                checkpoint.files = earlier.files
                remember(settings.model)
            checkpoint.save(saved := folder.live_file("model.ckpt"))
            scores = _score(settings, partition, checkpoint, folds)
            write_scores(scores, folder)
            dashboard.report(scores, saved)


def run(config: Config) -> tuple[dict[str, Any], Path]:
    """What metrics.json holds (in the main process only), and the folder."""
    config = _inherited(config) if config["init_from"] else config
    settings, path = validated(Settings, config), RunFolder("train", config).path
    config = config | {"output_dir": str(path)}
    if count := local_processes(settings.trainer.model_dump(exclude_unset=True)):
        if "_instance_" in settings.model:
            raise UserError("Several processes cannot share an instance. Give its class instead.")
        run_ranks(_train, config, count)
    else:
        _train(config)
    done = is_main_process() and (path / "metrics.json").exists()
    return json.loads((path / "metrics.json").read_bytes()) if done else {}, path
