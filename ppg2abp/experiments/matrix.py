"""A comparison over several data sets: models are fitted on some, and scored on each.

Each set is loaded, split and cut into folds by itself. So its diagonal cell is what `compare` gives
for that set alone, and its fits stay the same when another set is added.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ppg2abp.data.dataset import Dataset, coverage, sources
from ppg2abp.data.partition import Fold, Folds, Partition, scoring_only, thinned
from ppg2abp.data.schemes import SCHEMES, Scheme
from ppg2abp.errors import Note, UserError, applying
from ppg2abp.evaluation import matrix
from ppg2abp.evaluation.audit import People
from ppg2abp.evaluation.comparison import over_seeds
from ppg2abp.evaluation.matrix import CHECKPOINT, MatrixScores
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import FORMAT_VERSION, Scores, Spool
from ppg2abp.evaluation.scoring import Scoring, Source, can_score, check_schedule
from ppg2abp.experiments import compare_setup
from ppg2abp.experiments.benchmark import add_benchmark_record
from ppg2abp.experiments.candidates import Candidate, FoldFitter, candidates_of
from ppg2abp.experiments.compare_setup import Settings
from ppg2abp.experiments.cross_validation import CrossValidation
from ppg2abp.experiments.fit_cache import FitCache
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.robustness import Corruptions
from ppg2abp.experiments.run_record import run_record
from ppg2abp.experiments.settings import Config
from ppg2abp.files import user_path, write_csv, write_json
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.models.estimator import channels_of
from ppg2abp.reports.matrix import write_matrix_report
from ppg2abp.training.folds import FINISHED_FILE

DIAGONAL_FOLDS = 3
WITHIN_A_SET = SCHEMES["leave_subject_out"]
TEST_LEFT_OUT = Note("test_subjects", "The test subjects were left out.")
TEST_INCLUDED = Note("test_subjects", "The test subjects are scored: choose no model by this.")
#: For each seed, the models that were fitted with it.
BySeed = dict[int, list[ScoredModel]]


@dataclass
class TrainingSet:
    """What models are fitted on for other data sets, with the candidates as prepared for it."""

    name: str
    fold: Fold
    candidates: list[Candidate]


@dataclass
class ComparedSet:
    """One of the data sets, with its own copies of the models, each prepared for it.

    `data` is what is scored of it, under the schedules of `scoring` that leave it anything to
    score. It has no `folds` if it is one person.
    """

    name: str
    options: Config
    partition: Partition
    data: Dataset
    folds: Folds | None
    scoring: Scoring
    candidates: list[Candidate]
    frozen: list[ScoredModel]


def _naming(settings: Any, sets: Mapping[str, Config]) -> Any:
    """Return a copy of some settings whose data is only these sets."""
    return settings.model_copy(update={"data": {"name": "combined", "sets": dict(sets)}})


def _copies_for(candidates: Sequence[Candidate], sets: Mapping[str, Config]) -> list[Candidate]:
    """Return copies of the candidates that prepare only these sets."""
    return [replace(each, settings=_naming(each.settings, sets)) for each in candidates]


def _found_sets(settings: Settings, schemes: Sequence[Scheme]) -> tuple[Config, list[str]]:
    """Check the settings of a matrix. Return the sets that are there, and the others' names."""
    if not all(scheme.across_data_sets for scheme in schemes):
        raise UserError(
            "cross_dataset and leave_dataset_out cannot be listed with other schemes. Run those "
            "on each data set by itself."
        )
    if settings.learning_curve or settings.paper:
        raise UserError(f"learning_curve and paper are for one data set, not {schemes[0].name}.")
    listed = settings.data.get("sets") or {}
    if len(listed) < 2:
        raise UserError(
            f"validation={schemes[0].name} needs two or more data sets. Use data=combined or "
            "data=open, or in Python a dict of them."
        )
    if CHECKPOINT in listed:
        raise UserError(f"A data set cannot be named {CHECKPOINT}. Give it another name.")
    given = [own for own in listed.values() if own]
    if all(own.get("optional") and not user_path(own.get("root", "")).exists() for own in given):
        raise UserError(
            f"{settings.data.get('root')}: has none of the folders {', '.join(listed)}. "
            "Check data.root."
        )
    found = sources(settings.data)
    return found, [name for name in listed if name not in found]


def _folds(settings: Settings, partition: Partition, data: Dataset) -> Folds | None:
    """Cut a set's folds of subjects, no more than it has people. One person gives none."""
    people = len(data.having("usable").subjects)
    if people < 2 and settings.part != "test":
        return None
    fewer = settings.model_copy(update={"folds": min(settings.folds or DIAGONAL_FOLDS, people)})
    return compare_setup.folds_by_scheme(fewer, [WITHIN_A_SET], partition, data)[0]


@dataclass
class _Matrix:
    """Loads the data sets, and then fits and scores one training set's models after another."""

    settings: Settings
    scoring: Scoring
    candidates: list[Candidate]
    frozen: list[ScoredModel]
    cache: FitCache
    corruptions: Corruptions | None
    sets: list[ComparedSet] = field(default_factory=list)
    cells: list[Scores] = field(default_factory=list)
    windows: Spool = field(default_factory=Spool)
    networks: dict[str, Path] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    notes_by_set: list[tuple[str, str]] = field(default_factory=list)
    refusals: list[UserError] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The names of the models to fit, and then of the checkpoints."""
        return [each.name for each in self.candidates] + [each.name for each in self.frozen]

    @property
    def seeds(self) -> list[int]:
        """The seeds that the models are fitted with."""
        return compare_setup.seeds_used(self.settings, self.candidates)

    def _load(self, sets: Mapping[str, Config]) -> Partition:
        """Load some of the data sets as one, with the channels that the models take."""
        models = [*(c.start for c in self.candidates), *(each.estimator for each in self.frozen)]
        drawn = compare_setup.load_partition(_naming(self.settings, sets), channels_of(models))
        return Partition(replace(drawn.data, name="+".join(sets)))

    def add_set(self, name: str, options: Config) -> None:
        """Load a data set and cut its folds. One with nothing to score is left out, with a note."""
        settings, partition = _naming(self.settings, {name: options}), self._load({name: options})
        try:
            data, notes = compare_setup.compared_part(settings, partition)
        except UserError as error:
            self.notes.append(Note("data_set_left_out", f"Left out {error}"))
            return
        if notes:  # in the same words for every set, so that it is said once
            notes = [TEST_LEFT_OUT if settings.part == "train_val" else TEST_INCLUDED]
        folds = _folds(settings, partition, data)
        if settings.max_scored_windows:
            data = thinned(data, settings.max_scored_windows)
            folds = folds and scoring_only(folds, data)
        everyone = Partition(data).holdout("all")
        schedules = [each for each in self.scoring.schedules if can_score(everyone, each)]
        notes += [
            Note("no_window_left", f"calibration={each.name} leaves no reference to score.")
            for each in self.scoring.schedules
            if each not in schedules
        ]
        candidates = _copies_for(self.candidates, {name: options})
        frozen = [replace(each) for each in self.frozen]
        self.notes += compare_setup.prepare_models(settings, candidates, frozen, data)
        self.notes_by_set += [(name, note) for note in notes]
        scoring = replace(self.scoring, schedules=schedules)
        self.sets.append(
            ComparedSet(name, options, partition, data, folds, scoring, candidates, frozen)
        )

    def _training_set(self, sets: Sequence[ComparedSet]) -> TrainingSet:
        """Gather the subjects of one or more sets that fit models for the other sets."""
        partition, candidates = sets[0].partition, sets[0].candidates
        if len(sets) > 1:
            options = {each.name: each.options for each in sets}
            whole = self._load(options).data
            partition = Partition.joined(whole, [each.partition for each in sets])
            candidates = _copies_for(self.candidates, options)
            for candidate in candidates:
                candidate.prepare(whole)
        fold = partition.for_other_data(self.settings.part)
        return TrainingSet(partition.data.name, fold, candidates)

    def _fit(self, training: TrainingSet) -> BySeed:
        """Fit each candidate on a training set, with each seed.

        A model that this data cannot fit, as when it lacks a channel, is left out with a note.
        """
        fitter = FoldFitter(training.fold.train, self.scoring)
        fitted: BySeed = {seed: [] for seed in self.seeds}
        for candidate in training.candidates:
            try:
                fits = {
                    seed: self.cache.fit(fitter, candidate.with_seed(seed), training.fold)
                    for seed in self.seeds
                }
            except UserError as error:
                text = f"{candidate.name} could not be fitted on {training.name}: {error}"
                say(text)
                self.notes.append(Note("not_fitted", text))
                self.refusals.append(error)
                continue
            for seed, (model, folder) in fits.items():
                fitted[seed].append(model)
                if candidate.is_network:
                    name = f"{candidate.name}-{training.name}-seed{seed}"
                    self.networks[name] = folder / FINISHED_FILE
        return fitted

    def _add_cells(
        self, scheme: Scheme, trained_on: str, by_seed: Mapping[int, Mapping[str, Scores]]
    ) -> None:
        """Add a cell for each calibration, as the mean of the seeds, and spool their windows."""
        for seed, results in by_seed.items():
            for scores in results.values():
                about = {"trained_on": trained_on, "scored_on": scores.metrics["data"]}
                scores.metrics |= about | {"validation": scheme.name}
                for piece in matrix.window_rows(scores, seed, self.names):
                    self.windows.add(piece)
                scores._pieces = []
        for runs in zip(*(results.values() for results in by_seed.values()), strict=True):
            self.cells.append(over_seeds(runs))

    def _validation(
        self, scored: ComparedSet, candidates: list[Candidate], fitted: list[ScoredModel]
    ) -> CrossValidation:
        """Return what fits `candidates` in a set's folds, and scores them with the `fitted`."""
        return CrossValidation(
            candidates,
            fitted,
            scored.data,
            self.settings.part,
            scored.scoring,
            self.cache.root,
            cache=self.cache,
            corruptions=self.corruptions,
        )

    def _score_within(self, scheme: Scheme, own: ComparedSet, names: Sequence[str]) -> None:
        """Cross-validate the named models over one set's subjects, for the diagonal."""
        if not (own.folds and own.scoring.schedules):
            return
        say(f"Within {own.name}, in {len(own.folds)} fold(s)")
        validation = self._validation(own, [c for c in own.candidates if c.name in names], [])
        by_seed = {
            seed: validation.results(own.folds, seed, seed == self.settings.seed)
            for seed in self.seeds
        }
        self._add_cells(scheme, own.name, by_seed)
        for name, file in validation.networks.items():
            self.networks[name.replace(WITHIN_A_SET.name, own.name)] = file

    def _score_across(
        self, scheme: Scheme, train: Dataset, source: Source, scored: ComparedSet, fitted: BySeed
    ) -> None:
        """Score on a set the models that were fitted on `train`. Its folds fit only baselines.

        Signals are corrupted once for each set and model, so not off the diagonal.
        """
        if not scored.scoring.schedules:
            return
        say(f"From {train.name} to {scored.name}")
        is_off_diagonal = scheme.name == "cross_dataset" and train.name != CHECKPOINT
        curves_seed = None if is_off_diagonal else self.settings.seed
        folds = scored.folds or Folds(
            WITHIN_A_SET, scored.data, [], given=[Fold(train, scored.data)]
        )
        scored = replace(scored, scoring=replace(scored.scoring, source=source))
        by_seed = {
            seed: self._validation(scored, [], models).results(folds, seed, seed == curves_seed)
            for seed, models in fitted.items()
        }
        self._add_cells(scheme, train.name, by_seed)

    def _rows(self, scheme: Scheme) -> Iterator[tuple[list[ComparedSet], list[ComparedSet]]]:
        """Yield the sets that each group of models is fitted on, with the sets that score it."""
        for own in self.sets:
            if scheme.name == "cross_dataset":
                yield [own], self.sets
            else:
                yield [each for each in self.sets if each is not own], [own]

    def add_fitted(self, scheme: Scheme) -> None:
        """Fit the candidates once on each of a scheme's training sets, and score them."""
        if len(self.sets) == 1:  # no other set is there, so only the diagonal is left
            self._score_within(scheme, self.sets[0], self.names)
            return
        for fitted_on, scored_on in self._rows(scheme):
            training = self._training_set(fitted_on)
            fitted = self._fit(training)
            if not (names := [model.name for model in fitted[self.settings.seed]]):
                continue
            train = training.fold.train.joined(training.fold.val)
            source = Source.of(train)
            for scored in scored_on:
                if scored is fitted_on[0]:
                    self._score_within(scheme, scored, names)
                else:
                    self._score_across(scheme, train, source, scored, _reading(scored, fitted))

    def add_checkpoints(self, scheme: Scheme) -> None:
        """Score the checkpoints on every set. Each one's own record says whom it has met."""
        assert (first := self.frozen[0].checkpoint) is not None
        mean = next(iter(first.populations.values())).guesses.mean
        for scored in self.sets:
            unknown = replace(scored.data.part(), name=CHECKPOINT)
            source, fitted = Source(People.of(unknown), mean), {self.settings.seed: scored.frozen}
            self._score_across(scheme, unknown, source, scored, fitted)

    def scores(self, schemes: Sequence[Scheme], missing: list[str]) -> MatrixScores:
        """Join the cells, with what was and was not compared."""
        if self.refusals and not any(
            cell.metrics["trained_on"] != CHECKPOINT for cell in self.cells
        ):
            raise self.refusals[0]
        if not self.cells:
            raise UserError(
                "Nothing could be scored. Each data set needs two people; use part=all."
            )
        counts = self.cache.counts
        about = {
            "format_version": FORMAT_VERSION,
            "data": "+".join(each.name for each in self.sets),
            "part": self.settings.part,
            "validation": [scheme.name for scheme in schemes],
            "seeds": self.seeds,
            "sets": {
                each.name: {"counts": coverage(each.data), "skipped": each.data.skipped}
                for each in self.sets
            },
            "missing_sets": missing,
            "fits": counts,
        }
        general = {
            "missing_sets": (missing, f"Not found, and so left out: {', '.join(missing)}."),
            "fits_reused": (
                counts["reused"],
                f"{counts['reused']} of {sum(counts.values())} fits were kept from earlier "
                "comparisons with the same data, settings and code.",
            ),
        }
        notes = [*applying(general), *matrix.by_data_set(self.notes_by_set), *self.notes]
        notes += compare_setup.seed_notes(self.settings, self.candidates)
        return matrix.joined(self.cells, about, notes, self.windows)


def _reading(scored: ComparedSet, fitted: BySeed) -> BySeed:
    """Point each model that has preprocessing of its own at its windows of the scored set."""
    windows_of = {each.name: each.ungated for each in scored.candidates}
    return {
        seed: [replace(model, data=windows_of[model.name]) for model in models]
        for seed, models in fitted.items()
    }


def _check_sets(table: _Matrix, schemes: Sequence[Scheme]) -> None:
    """Refuse, before any fit, data sets that are too few or a schedule that none can score."""
    needed = 2 if SCHEMES["leave_dataset_out"] in schemes else 1
    if len(table.sets) < needed:
        raise UserError(
            f"{len(table.sets)} of the data sets can be scored, which is too few for this "
            f"validation. {' '.join(table.notes) or 'Check data.root.'}"
        )
    for schedule in table.scoring.schedules:
        check_schedule((Partition(each.data).holdout("all") for each in table.sets), schedule)


def run(
    config: Config,
    settings: Settings,
    schemes: Sequence[Scheme],
    loaded: Sequence[Checkpoint],
    folder: RunFolder | None,
) -> MatrixScores:
    """Run `compare` under schemes across data sets, and write its files if there is a `folder`."""
    found, missing = _found_sets(settings, schemes)
    scoring = settings.scoring(settings.several("calibration"), headline=False)
    candidates = candidates_of(config, schemes)
    frozen = compare_setup.checkpoints_of(settings, candidates, loaded)
    cache, corruptions = FitCache(settings.cache / "fits"), Corruptions.of(settings.corruptions)
    table = _Matrix(settings, scoring, candidates, frozen, cache, corruptions)
    for name, options in found.items():
        table.add_set(name, options)
    _check_sets(table, schemes)
    with folder.claim() if folder else nullcontext():
        for scheme in schemes if candidates else ():
            table.add_fitted(scheme)
        if frozen:
            table.add_checkpoints(schemes[0])
        scores = table.scores(schemes, missing)
        add_benchmark_record(scores, config)
        if folder:
            folder.record = run_record(settings.seed)
            write_csv(folder.file("matrix.csv"), scores.matrix)
            write_csv(folder.file("windows.csv"), scores._pieces)
            if len(robustness := scores.robustness):
                write_csv(folder.file("robustness.csv"), robustness)
            write_json(folder.file("metrics.json"), scores.metrics)
            write_matrix_report(scores, folder.file(""), settings.figures)
        if folder and settings.keep_folds:
            compare_setup.keep_networks(folder, table.networks)
    return scores
