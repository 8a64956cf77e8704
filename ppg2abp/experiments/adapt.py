"""Did adapting help? A checkpoint fine-tuned on a study, beside the checkpoint as it was."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pydantic import Field

from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold, Partition, subject_folds, with_val
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import UserError, applying
from ppg2abp.evaluation.contrasts import adaptation_contrasts
from ppg2abp.evaluation.scored_models import ScoredModel, distinct
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import Trial, can_score, check_schedule, score
from ppg2abp.experiments.evaluate import write_scores
from ppg2abp.experiments.fitting import FittingSettings
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.processes import local_processes
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.tensor_files import is_intact
from ppg2abp.inference.trust import remember
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.training.fit import fit_weights, make_checkpoints
from ppg2abp.validation import validated

ONE_READING = "first_of_subject"


class Settings(FittingSettings):
    checkpoint: str | None
    folds: int = Field(ge=2)
    calibration: str | None
    keep: bool
    preprocess: Preprocess | None = None  # type: ignore[assignment]


def _folds(settings: Settings, whole: Dataset) -> tuple[list[Fold], Dataset]:
    """The folds, and the data that they are cut from. Declared test subjects stay out of both."""
    if not whole.having("usable"):
        raise UserError(
            f"{whole.name}: no accepted window has a usable reference. Run `ppg2abp evaluate` on "
            "the data to see what became of its readings."
        )
    if settings.split.by == "session":
        partition = Partition.draw(whole, settings.split)
        if not all(partition.data.part(part).having("usable") for part in ("train", "test")):
            raise UserError(
                f"{whole.name}: split.by=session needs people with a reference in an earlier "
                "session and in a later one. Lower split.train_sessions, or leave split.by out."
            )
        return [partition.training()], partition.data
    pool = Partition(whole).pool()
    people = pool.having("usable").subjects
    if len(people) < 2:
        raise UserError(
            f"{whole.name}: has {len(people)} subject(s) with a reference outside the test split, "
            "and folds of people need 2. Use split.by=session for a personal model."
        )
    pool = pool.where(pool.records["subject"].isin(people))
    folds = subject_folds(pool, min(settings.folds, len(people)))
    return [with_val(fold, settings.split) for fold in folds], pool


def _calibrations(settings: Settings, folds: list[Fold]) -> list[str | None]:
    """The headline's, and then none."""
    if settings.calibration != "auto":
        check_schedule(folds, Schedule.parse(settings.calibration))
        return [settings.calibration, None]
    repeated = any(can_score(fold, Schedule.parse(ONE_READING)) for fold in folds)
    return [ONE_READING if repeated else None, None]


def _adapted(
    settings: Settings, start: Checkpoint, name: str, fold: Fold, state: Path
) -> Checkpoint:
    """`state` names the files that an interrupted run resumes from."""
    if not is_intact(finished := state.with_suffix(".ckpt")):
        say(f"Adapting {start.label}, {state.name}: {len(fold.train.subjects)} people")
        loop = settings.loop(state) if isinstance(start.estimator, NetworkEstimator) else None
        if loop:
            loop.callbacks.clear()  # a line for each epoch of each member would bury the answer
        fitted = fit_weights(start.estimator, fold, settings.training, loop)
        model = start.model | {"name": name}
        found, _ = make_checkpoints(model, fitted, settings.training, start.provenance, start)
        replace(found, files=start.files).save(finished)
    return load_checkpoint(finished, settings.trust)


def run(config: Config) -> tuple[Scores, Path]:
    settings, folder = validated(Settings, config), RunFolder("adapt", config)
    if settings.split.by == "leaky_window" or settings.training.folds or settings.split.folds:
        raise UserError("adapt makes its own folds. Use folds=, or split.by=session.")
    if local_processes(settings.trainer.model_dump(exclude_unset=True)):
        raise UserError("`ppg2abp adapt` uses one device. Set trainer.devices=1.")
    if settings.calibration != "auto":
        Schedule.parse(settings.calibration)  # fail before the data is prepared
    start = load_checkpoint(settings.checkpoint, settings.trust)
    quality = config.get("quality") or start.quality
    whole = settings.load(start.preprocess, quality, start.estimator.inputs.channels)
    folds, data = _folds(settings, whole)
    scoring = settings.scoring(_calibrations(settings, folds))
    # A format 1 checkpoint uses readings in an older way, which is not what is being tested.
    older = start.format_version == 1 and not start.estimator.uses_cuff
    if retracked := older and scoring.cuff_method in ("auto", "model"):
        scoring = replace(scoring, cuff_method="tracker")
    before = ScoredModel.of(start, distinct(start.label, []), had_train=False)
    name = f"{before.name}_adapted"

    def trials() -> Iterator[Trial]:
        for number, fold in enumerate(folds, 1):
            adapted = _adapted(settings, start, name, fold, folder.resume / f"fold{number}")
            yield fold, [ScoredModel.of(adapted), before]

    with folder.claim(data.key + start.fingerprint + settings.encoder_key()):
        remember(start.model)
        personal = settings.split.by == "session"
        scored, part = (folds[0].test, "test") if personal else (data, "folds")
        scores, *without = score(trials(), scored, part, scoring)
        if settings.keep:
            everything = with_val(Fold(data, data.part()), settings.split)
            kept = _adapted(settings, start, name, everything, folder.resume / "everyone")
            kept.save(folder.file("model.ckpt"))
        left_out = len(whole.subjects) - len(Partition(whole).pool().subjects)
        notes = {
            "test_subjects": (
                left_out and not personal,
                f"The {left_out} test subject(s) were left out.",
            ),
            "retracked": (
                retracked and without,
                f"{before.name} is older than the tracker. Both models were given it, so that only "
                "the adapting differs.",
            ),
            "refitted": (
                not isinstance(start.estimator, NetworkEstimator),
                f"{before.name} is no network, so it was fitted anew on the study.",
            ),
        }
        scores.notes += applying(notes)
        keys = ("models", "differences", "subjects", "windows")
        plain = [{key: each.metrics.get(key) for key in keys} for each in without]
        scores._update(start=before.name, uncalibrated=next(iter(plain), None), kept=settings.keep)
        scores._update(contrasts=adaptation_contrasts([scores, *without], before.name))
        write_scores(scores, folder)
    return scores, folder.path
