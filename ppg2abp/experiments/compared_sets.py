"""The data sets of a matrix: which are there, what is scored of each, and who fits the models.

Each set is loaded, split and cut into folds by itself. So its diagonal cell is what `compare` gives
for that set alone, and its fits stay the same when another set is added.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ppg2abp.data.dataset import Dataset, sources
from ppg2abp.data.partition import Fold, Folds, Partition, scoring_only, thinned
from ppg2abp.data.schemes import SCHEMES, Scheme
from ppg2abp.errors import Note, UserError
from ppg2abp.evaluation.matrix import CHECKPOINT
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scoring import Scoring, can_score, check_schedule
from ppg2abp.experiments import compare_setup
from ppg2abp.experiments.candidates import Candidate
from ppg2abp.experiments.compare_setup import Settings
from ppg2abp.experiments.settings import Config
from ppg2abp.files import user_path
from ppg2abp.models.estimator import channels_of

DIAGONAL_FOLDS = 3
WITHIN_A_SET = SCHEMES["leave_subject_out"]
TEST_LEFT_OUT = Note("test_subjects", "The test subjects were left out.")
TEST_INCLUDED = Note("test_subjects", "The test subjects are scored: choose no model by this.")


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
class ComparedSets:
    """The `usable` data sets of a matrix, the names of those that are `missing`, and notes."""

    settings: Settings
    scoring: Scoring
    candidates: list[Candidate]
    frozen: list[ScoredModel]
    usable: list[ComparedSet] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    notes_by_set: list[tuple[str, str]] = field(default_factory=list)

    def load(self, schemes: Sequence[Scheme]) -> None:
        """Load every set that is there. Refuse too few, or a schedule that none can score."""
        found, self.missing = _found_sets(self.settings, schemes)
        for name, options in found.items():
            self._add(name, options)
        needed = 2 if SCHEMES["leave_dataset_out"] in schemes else 1
        if len(self.usable) < needed:
            raise UserError(
                f"{len(self.usable)} of the data sets can be scored, which is too few for this "
                f"validation. {' '.join(self.notes) or 'Check data.root.'}"
            )
        for schedule in self.scoring.schedules:
            check_schedule((Partition(each.data).holdout("all") for each in self.usable), schedule)

    def _partition(self, sets: Mapping[str, Config]) -> Partition:
        """Load some of the data sets as one, with the channels that the models take."""
        models = [*(c.start for c in self.candidates), *(each.estimator for each in self.frozen)]
        drawn = compare_setup.load_partition(_naming(self.settings, sets), channels_of(models))
        return Partition(replace(drawn.data, name="+".join(sets)))

    def _add(self, name: str, options: Config) -> None:
        """Load a data set and cut its folds. One with nothing to score is left out, with a note."""
        settings, partition = (
            _naming(self.settings, {name: options}),
            self._partition({name: options}),
        )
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
        self.usable.append(
            ComparedSet(name, options, partition, data, folds, scoring, candidates, frozen)
        )

    def training_set(self, sets: Sequence[ComparedSet]) -> TrainingSet:
        """Gather the subjects of one or more sets that fit models for the other sets."""
        partition, candidates = sets[0].partition, sets[0].candidates
        if len(sets) > 1:
            options = {each.name: each.options for each in sets}
            whole = self._partition(options).data
            partition = Partition.joined(whole, [each.partition for each in sets])
            candidates = _copies_for(self.candidates, options)
            for candidate in candidates:
                candidate.prepare(whole)
        fold = partition.for_other_data(self.settings.part)
        return TrainingSet(partition.data.name, fold, candidates)
