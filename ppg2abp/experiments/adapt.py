"""Did adapting help? A checkpoint fine-tuned on a study, beside the checkpoint as it was."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pydantic import Field

from ppg2abp.calibration.own_method import CuffMethod
from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold, Partition, Split, subject_folds, with_val
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import Note, UserError
from ppg2abp.evaluation.contrasts import adaptation_contrasts
from ppg2abp.evaluation.scored_models import ScoredModel, distinct
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import Trial, can_score, check_schedule, score
from ppg2abp.experiments.evaluate import write_scores
from ppg2abp.experiments.fitting import FittingSettings
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.processes import local_processes
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.run_record import run_record, write_model_card
from ppg2abp.experiments.settings import Config
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.trust import remember
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.training.folds import FoldRunner
from ppg2abp.validation import validated

ONE_READING = "first_of_subject"


class Settings(FittingSettings):
    checkpoint: str | None
    folds: int = Field(ge=2)
    calibration: str | None
    keep: bool
    preprocess: Preprocess | None = None  # type: ignore[assignment]


def _session_fold(whole: Dataset, split: Split) -> tuple[list[Fold], Dataset]:
    """Return the one fold of personal models, from earlier sessions to later ones, and its data."""
    partition = Partition.draw(whole, split)
    if not all(partition.data.part(part).having("usable") for part in ("train", "test")):
        raise UserError(
            f"{whole.name}: split.by=session needs people with a reference in an earlier "
            "session and in a later one. Lower split.train_sessions, or leave split.by out."
        )
    return [partition.training()], partition.data


def _folds_of_people(whole: Dataset, split: Split, count: int) -> tuple[list[Fold], Dataset]:
    """Return up to `count` folds of people, and their data. Declared test subjects stay out."""
    pool = Partition(whole).pool()
    people = pool.having("usable").subjects
    if len(people) < 2:
        raise UserError(
            f"{whole.name}: has {len(people)} subject(s) with a reference outside the test split, "
            "and folds of people need 2. Use split.by=session for a personal model."
        )
    pool = pool.where(pool.records["subject"].isin(people))
    folds = subject_folds(pool, min(count, len(people)))
    return [with_val(fold, split) for fold in folds], pool


def _folds(settings: Settings, whole: Dataset) -> tuple[list[Fold], Dataset]:
    """Return the folds that `split.by` asks for, and the data that they are cut from."""
    if not whole.having("usable"):
        raise UserError(
            f"{whole.name}: no accepted window has a usable reference. Run `ppg2abp evaluate` on "
            "the data to see what became of its readings."
        )
    if settings.split.by == "session":
        return _session_fold(whole, settings.split)
    return _folds_of_people(whole, settings.split, settings.folds)


def _main_calibration(asked: str | None, folds: list[Fold]) -> str | None:
    """Return the schedule of the main result. `auto` is one reading a person, if that can score."""
    if asked != "auto":
        check_schedule(folds, Schedule.parse(asked))
        return asked
    has_later_reference = any(can_score(fold, Schedule.parse(ONE_READING)) for fold in folds)
    return ONE_READING if has_later_reference else None


def _adapt(settings: Settings, runner: FoldRunner, fold: Fold, folder: Path) -> Checkpoint:
    """Fine-tune the runner's checkpoint on one fold. An interrupted run resumes from `folder`."""
    assert runner.earlier is not None
    say(f"Adapting {runner.earlier.label}, {folder.name}: {len(fold.train.subjects)} people")
    loop = None
    if isinstance(runner.start, NetworkEstimator):
        loop = settings.loop(folder)
        loop.callbacks.clear()  # a line for each epoch of each member would bury the answer
    return runner.run(fold, folder, loop).checkpoint


def _check_settings(settings: Settings) -> None:
    """Refuse settings that `adapt` cannot follow, before the data is prepared."""
    if settings.split.by == "leaky_window" or settings.training.folds or settings.split.folds:
        raise UserError("adapt makes its own folds. Use folds=, or split.by=session.")
    if local_processes(settings.trainer.arguments):
        raise UserError("`ppg2abp adapt` uses one device. Set trainer.devices=1.")
    if settings.calibration != "auto":
        Schedule.parse(settings.calibration)


def _needs_tracker(start: Checkpoint, cuff_method: CuffMethod) -> bool:
    """Say whether both models must be given the tracker, for a fair comparison.

    Left to itself, a format 1 checkpoint uses readings in an older way than its adapted copy.
    """
    is_older = start.format_version == 1 and not start.estimator.uses_cuff
    return is_older and cuff_method in ("auto", "model")


def _notes(start: Checkpoint, name: str, left_out: int, given_tracker: bool) -> list[str]:
    """Return the caveats of adapting `start`, which the results call `name`."""
    notes: list[str] = []
    if left_out:
        notes.append(Note("test_subjects", f"The {left_out} test subject(s) were left out."))
    if given_tracker:
        text = (
            f"{name} is older than the tracker. Both models were given it, so that only the "
            "adapting differs."
        )
        notes.append(Note("retracked", text))
    if not isinstance(start.estimator, NetworkEstimator):
        notes.append(Note("refitted", f"{name} is no network, so it was fitted anew on the study."))
    return notes


def run(config: Config) -> tuple[Scores, Path]:
    """Run `ppg2abp adapt`: fine-tune on each fold, and score that beside the original.

    Return the Scores and the run's folder.
    """
    settings, folder = validated(Settings, config), RunFolder("adapt", config)
    _check_settings(settings)
    start = load_checkpoint(settings.checkpoint, settings.trust)
    quality = config.get("quality") or start.quality
    whole = settings.load(start.preprocess, quality, start.estimator.inputs.channels)
    folds, data = _folds(settings, whole)
    scoring = settings.scoring([_main_calibration(settings.calibration, folds), None])
    if needs_tracker := _needs_tracker(start, scoring.cuff_method):
        scoring = replace(scoring, cuff_method="tracker")
    before = ScoredModel.of(start, distinct(start.label, []), had_train=False)
    if gpu := settings.trainer.gpu():
        start.estimator.to(gpu)
    model = start.model | {"name": f"{before.name}_adapted"}
    runner = FoldRunner(model, start.estimator, settings.training, start, settings.trust)

    def trials() -> Iterator[Trial]:
        """Fine-tune on each fold in turn, and yield it with the adapted and the original model."""
        for number, fold in enumerate(folds, 1):
            adapted = _adapt(settings, runner, fold, folder.resume / f"fold{number}")
            yield fold, [ScoredModel.of(adapted), before]

    with folder.claim(data.key + start.fingerprint + settings.encoder_key()):
        remember(start.model)
        folder.record = run_record(settings.seed)
        if settings.split.by == "session":
            scored, part, left_out = folds[0].test, "test", 0
        else:
            scored, part = data, "folds"
            left_out = len(whole.subjects) - len(Partition(whole).pool().subjects)
        scores, *without_cuff = score(trials(), scored, part, scoring)
        if settings.keep:
            everyone = with_val(Fold(data, data.part()), settings.split)
            kept = _adapt(settings, runner, everyone, folder.resume / "everyone")
            kept.save(folder.file("model.ckpt"))
        uncalibrated = None
        if without_cuff:
            keys = ("models", "differences", "subjects", "windows")
            uncalibrated = {key: without_cuff[0].metrics.get(key) for key in keys}
        scores.notes += _notes(start, before.name, left_out, needs_tracker and bool(without_cuff))
        scores._update(start=before.name, uncalibrated=uncalibrated, kept=settings.keep)
        scores._update(contrasts=adaptation_contrasts([scores, *without_cuff], before.name))
        write_scores(scores, folder)
        if settings.keep:
            card = folder.file("model_card.md")
            write_model_card(card, kept, scores.metrics, config, folder.record)
    return scores, folder.path
