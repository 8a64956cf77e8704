"""Several models on the same windows and folds, beside the baselines."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Folds, Partition, with_fewer
from ppg2abp.data.schemes import find_scheme
from ppg2abp.errors import UserError
from ppg2abp.evaluation import comparison, published
from ppg2abp.evaluation.beat_fits import COMPARED_WINDOWS, fitted_beats, waveform_errors
from ppg2abp.evaluation.contrasts import comparison_contrasts
from ppg2abp.evaluation.scored_models import same_times
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import check_schedule
from ppg2abp.experiments import matrix
from ppg2abp.experiments.benchmark import add_benchmark_record
from ppg2abp.experiments.candidates import Candidate, candidates_of
from ppg2abp.experiments.compare_setup import (
    Settings,
    checkpoints_of,
    compared_part,
    folds_by_scheme,
    keep_networks,
    load_partition,
    prepare_models,
    seed_notes,
    seeds_used,
)
from ppg2abp.experiments.cross_validation import CrossValidation, Runs
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.robustness import Corruptions
from ppg2abp.experiments.run_record import run_record
from ppg2abp.experiments.settings import Config
from ppg2abp.files import write_csv, write_json
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.models.estimator import channels_of
from ppg2abp.reports.compare import write_comparison_report
from ppg2abp.validation import validated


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
    used = seeds_used(settings, validation.candidates)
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


def _write(
    folder: RunFolder, settings: Settings, data: Dataset, scores: Scores, results: dict[str, Scores]
) -> None:
    """Write a comparison's tables and report. `scores` joins the `results` of all its schemes."""
    write_csv(folder.file("windows.csv"), scores._pieces)
    if len(scores.readings):
        write_csv(folder.file("readings.csv"), scores.readings)
    write_csv(folder.file("results.csv"), comparison.results_table(results))
    if len(robustness := scores.robustness):
        write_csv(folder.file("robustness.csv"), robustness)
    write_json(folder.file("metrics.json"), scores.metrics)
    if settings.learning_curve:
        write_csv(folder.file("learning_curve.csv"), comparison.curve_table(results))
    beats = fitted_beats(data.having("accepted").sample(COMPARED_WINDOWS).accepted())
    write_comparison_report(scores, results, beats, folder.file(""), settings.figures)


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
    if any(scheme.across_data_sets for scheme in schemes):
        across = matrix.run(config, settings, schemes, loaded, folder)
        return across, folder.path if folder else None
    if settings.max_scored_windows:
        raise UserError("max_scored_windows is for validation=cross_dataset or leave_dataset_out.")
    scoring = settings.scoring(settings.several("calibration"), headline=False)
    corruptions = Corruptions.of(settings.corruptions)
    if corruptions and all(scheme.personal for scheme in schemes):
        raise UserError(
            "corruptions need whole records to score. Use validation=leave_subject_out."
        )
    if settings.paper:
        published.read_published(settings.paper)  # fail before any fit
    candidates = candidates_of(config, schemes)
    frozen = checkpoints_of(settings, candidates, loaded)
    channels = channels_of([*(c.start for c in candidates), *(e.estimator for e in frozen)])
    partition = load_partition(settings, channels)
    data, notes = compared_part(settings, partition)
    inputs = partition.data.key + "".join(each.settings.encoder_key() for each in candidates)
    plans = folds_by_scheme(settings, schemes, partition, data)
    for schedule in scoring.schedules:
        check_schedule([Partition(data).holdout("all")], schedule)
    curved = _curve_folds(settings, plans, candidates)
    notes += prepare_models(settings, candidates, frozen, data)
    notes += seed_notes(settings, candidates)
    with ExitStack() as stack:
        if folder:
            state = stack.enter_context(folder.claim(inputs)).resume
            folder.record = run_record(settings.seed)
        else:
            state = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        validation = CrossValidation(
            candidates, frozen, data, settings.part, scoring, state, corruptions=corruptions
        )
        results, runs = _results(settings, validation, plans, curved)
        scores = comparison.joined(results, runs, data)
        scores.notes += notes
        scores._update(**_paper(settings, data, results))
        add_benchmark_record(scores, config)
        if folder:
            _write(folder, settings, data, scores, results)
        if folder and settings.keep_folds:
            keep_networks(folder, validation.networks)
    return scores, folder.path if folder else None
