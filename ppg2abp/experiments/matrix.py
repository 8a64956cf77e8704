"""A comparison over several data sets: models are fitted on some, and scored on each."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

from ppg2abp.data.dataset import Dataset, coverage
from ppg2abp.data.partition import Fold, Folds
from ppg2abp.data.schemes import Scheme
from ppg2abp.errors import Note, UserError, applying
from ppg2abp.evaluation import matrix
from ppg2abp.evaluation.audit import People
from ppg2abp.evaluation.comparison import over_seeds
from ppg2abp.evaluation.matrix import CHECKPOINT, MatrixScores
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import FORMAT_VERSION, Scores, Spool
from ppg2abp.evaluation.scoring import Source
from ppg2abp.experiments import compare_setup
from ppg2abp.experiments.benchmark import add_benchmark_record
from ppg2abp.experiments.candidates import Candidate, FoldFitter, candidates_of
from ppg2abp.experiments.compare_setup import Settings
from ppg2abp.experiments.compared_sets import WITHIN_A_SET, ComparedSet, ComparedSets, TrainingSet
from ppg2abp.experiments.cross_validation import CrossValidation
from ppg2abp.experiments.fit_cache import FitCache
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.robustness import Corruptions
from ppg2abp.experiments.run_record import run_record
from ppg2abp.experiments.settings import Config
from ppg2abp.files import write_csv, write_json
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.reports.matrix import write_matrix_report
from ppg2abp.training.folds import FINISHED_FILE

#: For each seed, the models that were fitted with it.
BySeed = dict[int, list[ScoredModel]]


@dataclass
class _Matrix:
    """Fits and scores one training set's models after another, and gathers their cells."""

    settings: Settings
    sets: ComparedSets
    cache: FitCache
    corruptions: Corruptions | None
    cells: list[Scores] = field(default_factory=list)
    windows: Spool = field(default_factory=Spool)
    networks: dict[str, Path] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    refusals: list[UserError] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The names of the models to fit, and then of the checkpoints."""
        sets = self.sets
        return [each.name for each in sets.candidates] + [each.name for each in sets.frozen]

    @property
    def seeds(self) -> list[int]:
        """The seeds that the models are fitted with."""
        return compare_setup.seeds_used(self.settings, self.sets.candidates)

    def _fit(self, training: TrainingSet) -> BySeed:
        """Fit each candidate on a training set, with each seed.

        A model that this data cannot fit, as when it lacks a channel, is left out with a note.
        """
        fitter = FoldFitter(training.fold.train, self.sets.scoring)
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
        one_person = Folds(WITHIN_A_SET, scored.data, [], given=[Fold(train, scored.data)])
        folds = scored.folds or one_person
        scored = replace(scored, scoring=replace(scored.scoring, source=source))
        by_seed = {
            seed: self._validation(scored, [], models).results(folds, seed, seed == curves_seed)
            for seed, models in fitted.items()
        }
        self._add_cells(scheme, train.name, by_seed)

    def _rows(self, scheme: Scheme) -> Iterator[tuple[list[ComparedSet], list[ComparedSet]]]:
        """Yield the sets that each group of models is fitted on, with the sets that score it."""
        for own in (sets := self.sets.usable):
            if scheme.name == "cross_dataset":
                yield [own], sets
            else:
                yield [each for each in sets if each is not own], [own]

    def add_fitted(self, scheme: Scheme) -> None:
        """Fit the candidates once on each of a scheme's training sets, and score them."""
        if len(self.sets.usable) == 1:  # no other set is there, so only the diagonal is left
            self._score_within(scheme, self.sets.usable[0], self.names)
            return
        for fitted_on, scored_on in self._rows(scheme):
            training = self.sets.training_set(fitted_on)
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
        assert (first := self.sets.frozen[0].checkpoint) is not None
        mean = next(iter(first.populations.values())).guesses.mean
        for scored in self.sets.usable:
            unknown = replace(scored.data.part(), name=CHECKPOINT)
            source, fitted = Source(People.of(unknown), mean), {self.settings.seed: scored.frozen}
            self._score_across(scheme, unknown, source, scored, fitted)

    def scores(self, schemes: Sequence[Scheme]) -> MatrixScores:
        """Join the cells, with what was and was not compared."""
        none_fitted = all(cell.metrics["trained_on"] == CHECKPOINT for cell in self.cells)
        if self.refusals and none_fitted:
            raise self.refusals[0]
        if not self.cells:
            raise UserError(
                "Nothing could be scored. Each data set needs two people; use part=all."
            )
        sets, missing, counts = self.sets, self.sets.missing, self.cache.counts
        about = {
            "format_version": FORMAT_VERSION,
            "data": "+".join(each.name for each in sets.usable),
            "part": self.settings.part,
            "validation": [scheme.name for scheme in schemes],
            "seeds": self.seeds,
            "sets": {
                each.name: {"counts": coverage(each.data), "skipped": each.data.skipped}
                for each in sets.usable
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
        notes = [*applying(general), *matrix.by_data_set(sets.notes_by_set), *sets.notes]
        notes += [*self.notes, *compare_setup.seed_notes(self.settings, sets.candidates)]
        return matrix.joined(self.cells, about, notes, self.windows)


def _reading(scored: ComparedSet, fitted: BySeed) -> BySeed:
    """Point each model that has preprocessing of its own at its windows of the scored set."""
    windows_of = {each.name: each.ungated for each in scored.candidates}
    return {
        seed: [replace(model, data=windows_of[model.name]) for model in models]
        for seed, models in fitted.items()
    }


def run(
    config: Config,
    settings: Settings,
    schemes: Sequence[Scheme],
    loaded: Sequence[Checkpoint],
    folder: RunFolder | None,
) -> MatrixScores:
    """Run `compare` under schemes across data sets, and write its files if there is a `folder`."""
    scoring = settings.scoring(settings.several("calibration"), headline=False)
    candidates = candidates_of(config, schemes)
    frozen = compare_setup.checkpoints_of(settings, candidates, loaded)
    cache, corruptions = FitCache(settings.cache / "fits"), Corruptions.of(settings.corruptions)
    sets = ComparedSets(settings, scoring, candidates, frozen)
    sets.load(schemes)
    table = _Matrix(settings, sets, cache, corruptions)
    with folder.claim() if folder else nullcontext():
        for scheme in schemes if candidates else ():
            table.add_fitted(scheme)
        if frozen:
            table.add_checkpoints(schemes[0])
        scores = table.scores(schemes)
        add_benchmark_record(scores, config)
        if folder:
            folder.record = run_record(settings.seed)
            write_csv(folder.file("matrix.csv"), scores.matrix)
            write_csv(folder.file("windows.csv"), scores._pieces)
            if len(scores.readings):
                write_csv(folder.file("readings.csv"), scores.readings)
            if len(robustness := scores.robustness):
                write_csv(folder.file("robustness.csv"), robustness)
            write_json(folder.file("metrics.json"), scores.metrics)
            write_matrix_report(scores, folder.file(""), settings.figures)
        if folder and settings.keep_folds:
            compare_setup.keep_networks(folder, table.networks)
    return scores
