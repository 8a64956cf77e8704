"""Several models on the same windows and folds, beside the baselines."""

import re
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Folds, Partition, scheme_folds, with_fewer
from ppg2abp.data.schemes import Scheme, find_scheme
from ppg2abp.errors import Note, UserError
from ppg2abp.evaluation import comparison, published
from ppg2abp.evaluation.beat_fits import COMPARED_WINDOWS, fitted_beats, waveform_errors
from ppg2abp.evaluation.contrasts import comparison_contrasts
from ppg2abp.evaluation.scored_models import (
    ScoredModel,
    distinct,
    same_length,
    same_times,
    scorable,
)
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import check_schedule
from ppg2abp.experiments.candidates import Candidate, candidates_of, prepared_as
from ppg2abp.experiments.cross_validation import CrossValidation, Runs
from ppg2abp.experiments.fitting import FittingSettings
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.run_record import run_record
from ppg2abp.experiments.settings import Config
from ppg2abp.files import write_csv, write_json
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.models.estimator import channels_of
from ppg2abp.reports.compare import write_comparison_report
from ppg2abp.validation import validated


class Settings(FittingSettings):
    models: list[Config]
    checkpoints: list[str] | None
    validation: list[str] | str
    folds: int | None = Field(ge=2)
    calibration: list[str | None] | str | None
    part: Literal["train_val", "test", "all"]
    seeds: int = Field(ge=1, le=100)
    learning_curve: list[Annotated[int, Field(ge=2)]] | None
    keep_folds: bool
    figures: Literal["svg", "pdf"] | None
    paper: Config | None
    runs: str | None

    def several(self, key: str) -> list[Any]:
        """Return a setting that may be one value or several as a list, without repeats."""
        if (values := getattr(self, key)) == []:
            raise UserError(f"{key} is an empty list. See `ppg2abp compare --help`.")
        return list(dict.fromkeys(values)) if isinstance(values, list) else [values]


def _checkpoints(
    settings: Settings, candidates: list[Candidate], loaded: Sequence[Checkpoint]
) -> list[ScoredModel]:
    """Return the finished models that are scored as they are, each under a name of its own.

    Those are the files in `checkpoints`, unless `loaded` has them, and any loaded without a file.
    """
    by_path = {str(each.path): each for each in loaded}
    checkpoints = [
        by_path.get(given) or load_checkpoint(given, settings.trust)
        for given in settings.checkpoints or []
    ]
    checkpoints += [each for each in loaded if each.path is None]
    frozen, taken = list[ScoredModel](), [each.name for each in candidates]
    for checkpoint in checkpoints:
        scorable(checkpoint.label, checkpoint.preprocess, settings.preprocess)
        if gpu := settings.trainer.gpu():
            checkpoint.estimator.to(gpu)
        taken.append(distinct(checkpoint.label, taken))
        frozen.append(ScoredModel.of(checkpoint, taken[-1], had_train=settings.part == "test"))
    if not taken:
        raise UserError("Only baselines to compare. Give models=[...] or checkpoints=[...].")
    return frozen


def _prepare(
    settings: Settings, candidates: list[Candidate], frozen: list[ScoredModel], data: Dataset
) -> list[str]:
    """Give each model the windows as it prepares them. Return notes on what sets any apart."""
    notes, shared = list[str](), settings.preprocess
    recipes = {each.name: each.settings.preprocess for each in candidates}
    for candidate in candidates:
        candidate.prepare(data)
    for each in frozen:
        assert each.checkpoint is not None
        recipes[each.name] = scorable(each.name, each.checkpoint.preprocess, shared)
        if recipes[each.name] != shared:
            each.data = prepared_as(recipes[each.name], {}, data, settings)
        text = f"{each.name} is a checkpoint: it was not refitted, so the folds do not change it."
        notes.append(Note("frozen", text))
    for name, own in recipes.items():
        if not same_length(own, shared):
            text = (
                f"{name} has windows of {own.window_s:g} s. Each scored window of "
                f"{shared.window_s:g} s takes the estimate of the nearest one."
            )
            notes.append(Note("other_length", text))
    return notes


def _subjects(settings: Settings, channels: list[str]) -> tuple[Partition, Dataset, list[str]]:
    """Load the data. Return its splits, the part to compare on, and a note on its test subjects."""
    if settings.split.by != "subject":
        raise UserError("compare makes its own folds. Use validation=left_one_out, not split.by.")
    whole = settings.load(settings.preprocess, settings.quality, channels)
    partition = Partition.draw(whole, settings.split)
    parts = {
        "train_val": partition.pool(),
        "test": partition.data.part("test"),
        "all": partition.data,
    }
    if not (data := parts[settings.part]):
        raise UserError(f"{whole.name}: has no {settings.part} subjects. Use part=all.")
    if not data.having("usable"):
        raise UserError(
            f"{data.name}: no accepted window has a usable reference. "
            "Run `ppg2abp prepare` on the data to see what was dropped."
        )
    count = len(whole.subjects) - len(parts["train_val"].subjects)
    if settings.part == "train_val":
        text = f"The {count} test subject(s) were left out."
    else:
        text = f"The {count} test subject(s) are included: choose no model by this."
    return partition, data, [Note("test_subjects", text)] if count else []


def _seed_notes(settings: Settings, candidates: list[Candidate]) -> list[str]:
    """Say where the number of seeds is too small to trust, or has no effect."""
    if not any(each.is_network for each in candidates):
        text = "Only networks vary with the seed, so these models were fitted once."
        has_no_effect = settings.seeds > 1 and not settings.learning_curve
        return [Note("no_network", text)] if has_no_effect else []
    if settings.seeds == 1:
        text = (
            "Each network was trained with one seed, so no interval allows for the luck of a "
            "training. seeds=5 does."
        )
        return [Note("one_seed", text)]
    text = f"{settings.seeds} seeds say little of their spread, which widens the intervals."
    return [Note("few_seeds", text)] if settings.seeds < 4 else []


def _curve_folds(settings: Settings, plans: list[Folds], models: list[Candidate]) -> Folds | None:
    """Return the folds of subjects to draw the learning curve on, or None if none is asked for."""
    if not (sizes := settings.learning_curve):
        return None
    folds = next((each for each in plans if not each.scheme.personal), None)
    if folds is None or not models:
        raise UserError("learning_curve needs models to fit, and validation=leave_subject_out.")
    if min(sizes) < (most := max(each.settings.training.folds for each in models)):
        raise UserError(f"training.folds={most} needs {most} subjects. Raise learning_curve.")
    with_fewer(folds, max(sizes), settings.seed)  # refuses before any fit
    return folds


def _results(
    settings: Settings, validation: CrossValidation, plans: list[Folds], curved: Folds | None
) -> tuple[dict[str, Scores], Runs]:
    """Run every scheme with every seed, and the learning curve on the folds `curved`, if any.

    Return the mean Scores over the seeds for each scheme and calibration, and each seed's own.
    """
    seeds = range(settings.seed, settings.seed + settings.seeds)
    networks = any(each.is_network for each in validation.candidates)
    used = list(seeds if networks else seeds[:1])
    runs = {key: own for folds in plans for key, own in validation.by_seed(folds, used).items()}
    results = {key: comparison.over_seeds(list(own.values())) for key, own in runs.items()}
    for key, found in comparison_contrasts(results).items():
        results[key]._update(seeds=used, contrasts=found)
    if curved:
        everyone = round(np.mean([len(f.train.joined(f.val).subjects) for f in curved]))
        sizes = sorted({size for size in settings.learning_curve or [] if size < everyone})
        names = [each.name for each in validation.candidates]
        points = validation.learning_curve(curved, sizes, seeds)
        for key, scores in results.items():
            if scores.metrics["validation"] == curved.scheme.name:
                last = comparison.curve_points(everyone, scores, names)
                scores._update(learning_curve=[*points[key], *last])
    return results, runs


def _paper(settings: Settings, data: Dataset, results: dict[str, Scores]) -> dict[str, Any]:
    """Return the metrics that only a repeat of a paper has.

    Those are how the waveform at `device_fs_hz` compares with the full-rate one, as in the sine
    paper, and the published figures in `paper` beside ours.
    """
    found: dict[str, Any] = {published.WAVEFORM: {}}
    if settings.preprocess.device_fs_hz:
        reduced = data.having("accepted").sample(10 * COMPARED_WINDOWS).accepted()
        full = settings.load(replace(settings.preprocess, device_fs_hz=None), {})
        full = full.where(full.records["record"].isin(reduced.table["record"].unique()))
        matched = same_times("The full-rate PPG", reduced, full.accepted())
        found[published.WAVEFORM] = waveform_errors(reduced, matched)
    if settings.paper:
        measured = {key: scores.metrics for key, scores in results.items()}
        figures = published.read_published(settings.paper)
        beside = published.beside(figures, measured, found[published.WAVEFORM])
        found["paper"] = {"source": settings.paper["source"], **beside}
    return found


def _folds_by_scheme(
    settings: Settings, schemes: list[Scheme], partition: Partition, data: Dataset
) -> list[Folds]:
    """Cut the folds of each scheme. With `part=test`, one across subjects has only that split."""
    return [
        partition.test_fold(scheme)
        if settings.part == "test" and not scheme.personal
        else scheme_folds(data, scheme, settings.folds)
        for scheme in schemes
    ]


def _write(
    folder: RunFolder, settings: Settings, data: Dataset, scores: Scores, results: dict[str, Scores]
) -> None:
    """Write a comparison's tables and report. `scores` joins the `results` of all its schemes."""
    write_csv(folder.file("windows.csv"), scores._pieces)
    if len(scores.readings):
        write_csv(folder.file("readings.csv"), scores.readings)
    write_csv(folder.file("results.csv"), comparison.results_table(results))
    write_json(folder.file("metrics.json"), scores.metrics)
    if settings.learning_curve:
        write_csv(folder.file("learning_curve.csv"), comparison.curve_table(results))
    beats = fitted_beats(data.having("accepted").sample(COMPARED_WINDOWS).accepted())
    write_comparison_report(scores, results, beats, folder.file(""), settings.figures)


def _keep_networks(folder: RunFolder, networks: dict[str, Path]) -> None:
    """Copy the folds' checkpoints among the run's files, under names that any disk takes."""
    for name, checkpoint in networks.items():
        file_name = re.sub(r"[^\w+-]", "_", name)
        shutil.copyfile(checkpoint, folder.file(f"{file_name}.ckpt"))


def run(
    config: Config, write: bool = True, loaded: Sequence[Checkpoint] = ()
) -> tuple[Scores, Path | None]:
    """Run `ppg2abp compare`. Return its Scores, and its folder if it is to `write` one.

    `loaded` are checkpoints that the caller has in memory, which are not read again.
    """
    settings = validated(Settings, config)
    if settings.keep_folds and not write:
        raise UserError("keep_folds needs a folder to keep them in. Give output_dir.")
    folder = RunFolder("compare", config) if write else None
    schemes = [find_scheme(name) for name in settings.several("validation")]
    scoring = settings.scoring(settings.several("calibration"), headline=False)
    if settings.paper:
        published.read_published(settings.paper)  # fail before any fit
    candidates = candidates_of(config, schemes)
    frozen = _checkpoints(settings, candidates, loaded)
    channels = channels_of([*(c.start for c in candidates), *(e.estimator for e in frozen)])
    partition, data, notes = _subjects(settings, channels)
    inputs = partition.data.key + "".join(each.settings.encoder_key() for each in candidates)
    plans = _folds_by_scheme(settings, schemes, partition, data)
    for schedule in scoring.schedules:
        check_schedule([Partition(data).holdout("all")], schedule)
    curved = _curve_folds(settings, plans, candidates)
    notes += _prepare(settings, candidates, frozen, data)
    notes += _seed_notes(settings, candidates)
    with ExitStack() as stack:
        if folder:
            state = stack.enter_context(folder.claim(inputs)).resume
            folder.record = run_record(settings.seed)
        else:
            state = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        validation = CrossValidation(candidates, frozen, data, settings.part, scoring, state)
        results, runs = _results(settings, validation, plans, curved)
        scores = comparison.joined(results, runs, data)
        scores.notes += notes
        scores._update(**_paper(settings, data, results))
        if folder:
            _write(folder, settings, data, scores, results)
        if folder and settings.keep_folds:
            _keep_networks(folder, validation.networks)
    return scores, folder.path if folder else None
