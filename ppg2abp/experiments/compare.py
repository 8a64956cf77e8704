"""Several models on the same windows and folds, beside the trivial guesses."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from ppg2abp.data.dataset import TIMES_AND_PRESSURES, Dataset
from ppg2abp.data.partition import Fold, Folds, Partition, scheme_folds, with_val
from ppg2abp.data.schemes import Scheme, find_scheme
from ppg2abp.errors import Note, UserError
from ppg2abp.evaluation import comparison, published
from ppg2abp.evaluation.beat_fits import COMPARED_WINDOWS, fitted_beats, waveform_errors
from ppg2abp.evaluation.entrants import Entrant, distinct, preprocess_for, same_times
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import Scoring, Trial, score
from ppg2abp.experiments.fitting import FittingSettings, checked_model
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.processes import local_processes
from ppg2abp.experiments.progress import progress, say
from ppg2abp.experiments.settings import Config
from ppg2abp.files import write_csv, write_json
from ppg2abp.inference.checkpoint import is_intact, load_checkpoint
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.cuff import scored_rows
from ppg2abp.models.estimator import Estimator, FittedEstimator
from ppg2abp.models.regression import BestSubset, Regression
from ppg2abp.models.trivial import Trivial
from ppg2abp.reports.compare import write_comparison_report
from ppg2abp.training.fit import fit_estimator, fit_weights, make_checkpoints
from ppg2abp.validation import validated


class Settings(FittingSettings):
    models: list[Config]
    checkpoints: list[str] | None
    validation: list[str] | str
    folds: int | None = Field(ge=2)
    calibration: list[str | None] | str | None
    part: Literal["train_val", "test", "all"]
    paper: Config | None
    runs: str | None

    def several(self, key: str) -> list[Any]:
        """A setting that is one value or a list, without repeats."""
        if (values := getattr(self, key)) == []:
            raise UserError(f"{key} is an empty list. See `ppg2abp compare --help`.")
        return list(dict.fromkeys(values)) if isinstance(values, list) else [values]


@dataclass
class Candidate:
    """An unfitted model and the config that built it."""

    name: str
    config: Config
    start: Estimator

    @property
    def is_network(self) -> bool:
        return not isinstance(self.start, FittedEstimator)


def _entrants(
    settings: Settings, schemes: Sequence[Scheme]
) -> tuple[list[Candidate], list[Entrant]]:
    """The models to fit, and the checkpoints to score as they are."""
    candidates, frozen, taken = list[Candidate](), list[Entrant](), list[str]()
    for model in settings.models:
        if not isinstance(start := checked_model(model), Trivial):  # in every table anyway
            taken.append(distinct(str(model["name"]), taken))
            candidates.append(Candidate(taken[-1], model, start))
    for given in settings.checkpoints or []:
        checkpoint = load_checkpoint(given, settings.trust)
        preprocess_for(given, checkpoint, settings.preprocess)
        taken.append(distinct(checkpoint.label, taken))
        frozen.append(Entrant.of(checkpoint, taken[-1], had_train=settings.part == "test"))
    if not taken:
        raise UserError("Only trivial guesses to compare. Give models=[...] or checkpoints=[...].")
    for each, scheme in product(candidates, schemes):
        if each.is_network and scheme.cut == "window":
            raise UserError(
                f"{scheme.name} would train the network '{each.name}' once for every window. "
                "Use validation=blocked, or give a trained one in checkpoints=[...]."
            )
    return candidates, frozen


def _subjects(settings: Settings) -> tuple[Partition, Dataset, list[str]]:
    """The data's splits, the part of it to compare on, and what became of its test subjects."""
    if settings.split.by != "subject":
        raise UserError("compare makes its own folds. Use validation=left_one_out, not split.by.")
    whole = settings.load(settings.preprocess, settings.quality)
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
    left_out = settings.part == "train_val"
    fate = "were left out" if left_out else "are included: choose no model by this"
    text = f"The {count} test subject(s) {fate}."
    return partition, data, [Note("test_subjects", text)] if count else []


def _check_schedules(data: Dataset, scoring: Scoring) -> None:
    """Refuse before any fit, which may take hours."""
    for schedule in scoring.schedules:
        pieces = (each.accepted(TIMES_AND_PRESSURES) for each in data.pieces(schedule.by))
        timelines = map(schedule.timeline, pieces)
        if not any(len(scored_rows(each, schedule.readings(each))) for each in timelines):
            raise UserError(
                f"calibration={schedule.name} leaves no window to score: every one with a "
                "reference is a reading. Use a longer period, first_of_subject or none."
            )


def _with_hindsight(start: Estimator, scheme: Scheme, person: Dataset) -> Estimator:
    """A best-subset regression with its subset fixed on all of a person's windows."""
    if not isinstance(start, BestSubset) or start.subset is not None:
        return start
    whole = fit_estimator(start, person)
    assert isinstance(whole, BestSubset)
    # No subset fits its own training data better than all the features.
    return BestSubset(start.basis, whole.linear.names if scheme.cut == "none" else whole.subsets)


def _fitted(candidate: Candidate, fold: Fold, settings: Settings, state: Path) -> Entrant:
    """As `train` fits it. A regression is then fitted again, on the val subjects too."""
    start, training = candidate.start, settings.training
    schedules = settings.scoring(settings.several("calibration")).schedules
    calibrated = any(each.period_s for each in schedules) and not fold.personal
    if not candidate.is_network and not calibrated:
        seen = Provenance() if fold.personal else Provenance().after(fold.train)
        return Entrant(candidate.name, fit_estimator(start, fold.train), seen)
    if is_intact(finished := state.with_suffix(".ckpt")):
        say(f"{candidate.name}, {state.name}: already trained")
        checkpoint = load_checkpoint(finished, candidate.config["_target_"])
    else:
        loop = settings.loop(state) if candidate.is_network else None
        if loop:
            say(f"{candidate.name}, {state.name}: training")
        training = replace(training, folds=0) if fold.personal else training
        fitted = fit_weights(start, with_val(fold, settings.split), training, loop)
        checkpoint, _ = make_checkpoints(candidate.config, fitted, training, Provenance())
        if not candidate.is_network and not training.folds:
            checkpoint.estimator = fit_estimator(start, fold.train)
        checkpoint.save(finished)
    if fold.personal:
        return Entrant(candidate.name, checkpoint.estimator)
    return Entrant.of(checkpoint, candidate.name)


def _compare(
    folds: Folds,
    candidates: list[Candidate],
    frozen: list[Entrant],
    settings: Settings,
    data: Dataset,
    state: Path,
) -> dict[str, Scores]:
    """A result for each calibration, all from the same fits."""
    scheme, coefficients = folds.scheme, defaultdict(list)

    def trials() -> Iterator[Trial]:
        person, starts = None, candidates
        for number, fold in enumerate(folds, 1):
            if scheme.optimism and fold.test.subjects != person:
                person, whole = fold.test.subjects, fold.train.joined(fold.test)
                starts = [
                    replace(c, start=_with_hindsight(c.start, scheme, whole)) for c in candidates
                ]
            entrants = [
                _fitted(each, fold, settings, state / f"model{place}-{scheme.name}-{number}")
                for place, each in enumerate(starts)
            ]
            for each in entrants:
                if isinstance(each.estimator, Regression):
                    coefficients[each.name].append(each.estimator.coefficients())
            yield fold, [*entrants, *frozen]
            update(number, len(folds))

    say(f"{scheme.name}: {len(folds)} fold(s) of {data.name}")
    scoring, results = settings.scoring(settings.several("calibration"), headline=False), {}
    with progress(scheme.name) as update:
        found = score(trials(), data, settings.part, scoring)
    for schedule, scores in zip(scoring.schedules, found, strict=True):
        leaks = [note for note in scores.notes if getattr(note, "code", "") == "leak"]
        scores._update(
            folds.notes,
            validation=scheme.name,
            folds=len(folds),
            personal=scheme.personal,
            optimistic=bool(scheme.optimism),
            cautions=[*folds.notes, *leaks],
            coefficients={
                each.name: comparison.mean_coefficients(coefficients[each.name])
                for each in candidates
                # A calibrated regression's are those of the change since a reading.
                if each.name in coefficients and (schedule.period_s or not each.start.uses_cuff)
            },
        )
        results[scheme.name + f"+{schedule.name}" * bool(schedule.period_s)] = scores
    return results


def _paper(settings: Settings, data: Dataset, results: dict[str, Scores]) -> dict[str, Any]:
    """The sine paper's waveform comparison at a device's rate, and any published figures."""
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


def run(config: Config, write: bool = True) -> tuple[Scores, Path | None]:
    settings = validated(Settings, config)
    folder = RunFolder("compare", config) if write else None
    schemes = [find_scheme(name) for name in settings.several("validation")]
    scoring = settings.scoring(settings.several("calibration"))
    if settings.paper:
        published.read_published(settings.paper)
    if local_processes(settings.trainer.model_dump(exclude_unset=True)):
        raise UserError("`ppg2abp compare` uses one device. Set trainer.devices=1.")
    candidates, frozen = _entrants(settings, schemes)
    partition, data, notes = _subjects(settings)
    plans = [
        partition.test_fold(scheme)
        if settings.part == "test" and not scheme.personal
        else scheme_folds(data, scheme, settings.folds)
        for scheme in schemes
    ]
    _check_schedules(data, scoring)
    for each in frozen:
        assert each.checkpoint is not None
        if (
            own := preprocess_for(each.name, each.checkpoint, settings.preprocess)
        ) != settings.preprocess:
            each.data = settings.load(own, {})  # the comparison's gate has chosen the windows
        text = f"{each.name} is a checkpoint: it was not refitted, so the folds do not change it."
        notes.append(Note("frozen", text))
    with ExitStack() as stack:
        if folder:
            state = stack.enter_context(folder.claim(partition.data.key)).resume
        else:
            state = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        results: dict[str, Scores] = {}
        for folds in plans:
            results |= _compare(folds, candidates, frozen, settings, data, state)
        scores = comparison.joined(results, data)
        scores.notes += notes
        scores._update(**_paper(settings, data, results))
        if folder:
            write_csv(folder.file("windows.csv"), scores._pieces)
            write_csv(folder.file("results.csv"), comparison.results_table(results))
            write_json(folder.file("metrics.json"), scores.metrics)
            beats = fitted_beats(data.having("accepted").sample(COMPARED_WINDOWS).accepted())
            write_comparison_report(scores, results, beats, folder.file("report.html"))
    return scores, folder.path if folder else None
