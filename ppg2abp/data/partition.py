"""Who trains and who is scored. Every split and every fold is cut here."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.schemes import PERSONAL, Scheme
from ppg2abp.errors import Note, UserError
from ppg2abp.validation import check_fields

TIME_FOLDS = 5
MIN_PERSONAL_WINDOWS = 10
MAX_LEFT_OUT = 5000
THINNED_RUN_WINDOWS = 10  # consecutive windows give a model its past, and an event its minute
LEAKY_NOTE = Note(
    "leaky_split",
    "LEAKY SPLIT: windows were split at random, so the same people are in train and test. "
    "These figures say nothing about unseen people.",
)


@dataclass(frozen=True)
class Split:
    """`folds` and `fold` hold one fold of the train and val subjects out in place of the test.

    By `session`, each person's first `train_sessions` train, and their later ones are the test.
    """

    by: Literal["subject", "session", "leaky_window"] = "subject"
    seed: NonNegativeInt = 0
    val_fraction: NonNegativeFloat = 0.15
    test_fraction: NonNegativeFloat = 0.15
    folds: int | None = None
    fold: NonNegativeInt | None = None
    train_sessions: PositiveInt | None = None

    def __post_init__(self) -> None:
        """Check each setting, and then refuse those that contradict each other."""
        check_fields(self, "split")
        if self.val_fraction + self.test_fraction >= 1:
            raise UserError("split.val_fraction and test_fraction must sum below 1. Lower one.")
        if self.fold is not None and self.fold >= (self.folds or 0):
            raise UserError(f"split.fold={self.fold} needs split.folds above it; it counts from 0.")
        if self.train_sessions is not None and self.by != "session":
            raise UserError("split.train_sessions needs split.by=session. Add that, or remove it.")
        if self.by == "session" and self.fold is not None:
            raise UserError("split.fold holds people out, and split.by=session does not. Keep one.")


@dataclass(frozen=True)
class Fold:
    """Models and guesses may be fitted on `train`, and are scored on `test`.

    `val` may choose a model's epoch, and fit its calibration and intervals. A `personal` fold
    scores the very people whom it is fitted on, by design.
    """

    train: Dataset
    test: Dataset
    val: Dataset | None = None
    personal: bool = False

    def earlier(self) -> Dataset:
        """Return the scored people's sessions that were fitted on, in a split by session."""
        if not self.test.by_session:
            return self.test.part()
        fitted, scored = self.train.joined(self.val), self.test.records
        own = fitted.records["subject"].isin(scored["subject"])
        return fitted.where(own & ~fitted.records["first"].isin(scored["first"]))


@dataclass
class Folds:
    """The folds that a scheme cuts from some data. They are made on demand, as there may be many.

    `given` are folds that were made beforehand instead. `everyone` has all the usable windows,
    which a pooled scheme trains on.
    """

    scheme: Scheme
    data: Dataset
    groups: list[np.ndarray]  # the records of each fold of subjects, or each person's windows
    count: int = TIME_FOLDS
    notes: list[str] = field(default_factory=list)
    everyone: np.ndarray | None = None
    given: list[Fold] = field(default_factory=list)

    def __len__(self) -> int:
        """Count the folds without making them."""
        if self.given:
            return len(self.given)
        if self.scheme.cut == "window":
            return sum(map(len, self.groups))
        if self.scheme.cut in ("forward", "blocks"):
            return len(self.groups) * self.count
        return len(self.groups)

    def __iter__(self) -> Iterator[Fold]:
        """Yield a fold for each group of subjects, or each personal fold of each person in turn."""
        yield from self.given
        for own in self.groups:
            if not self.scheme.personal:
                others = np.setdiff1d(np.arange(len(self.data)), own)
                yield Fold(self.data.where(others), self.data.where(own))
                continue
            for train, test in self.scheme.divide(own, self.count):
                if self.scheme.pooled:
                    train = np.setdiff1d(np.asarray(self.everyone), test)
                yield Fold(self.data.at(train), self.data.at(test), personal=True)


def _fold_numbers(records: pd.DataFrame, folds: int) -> np.ndarray:
    """Return each record's fold number. A fold is a run of neighbouring subjects of each source.

    Where subject ids are stand-ins, neighbours are often one patient; a shuffle would part them.
    """
    first = records.drop_duplicates("subject")
    if not 2 <= folds <= len(first):
        raise UserError(
            f"{folds} folds need {max(folds, 2)} or more subjects, and 2 or more "
            f"folds; there are {len(first)} subjects. Change the number of folds."
        )
    fold_of: dict[str, int] = {}
    for _, group in first.sort_values("record").groupby("source"):
        # Each source starts where the last left off, so that small ones fill every fold.
        start = len(fold_of)
        for number, run in enumerate(np.array_split(group["subject"].to_numpy(), folds)):
            fold_of |= dict.fromkeys(run, (start + number) % folds)
    return records["subject"].map(fold_of).to_numpy(dtype=int)


def _draw(subjects: pd.Series, count: int, seed: int | str) -> list[str]:
    """Choose `count` subjects by a seeded hash of their names, so that their order has no say."""

    def rank(name: str) -> bytes:
        """Return a subject's place in the draw, which depends only on the seed and the name."""
        return hashlib.sha256(f"{seed}/{name}".encode()).digest()

    return sorted(subjects.unique(), key=rank)[:count]


def _share(subjects: pd.Series, fraction: float) -> int:
    """Return how many subjects a fraction is: at least one unless it is 0, but never all."""
    count = subjects.nunique()
    if fraction == 0 or count < 2:
        return 0
    return min(max(round(fraction * count), 1), count - 1)


def _splits(records: pd.DataFrame, split: Split) -> np.ndarray:
    """Return each record's split. Declared ones stand, and the rest are drawn in each source.

    With `split.fold`, that fold of the train and val subjects becomes the test split, and the
    usual test subjects are `unused`. If no val subject is left, some are drawn from train.
    """
    subjects = records["subject"]
    labels = records["split"].to_numpy(dtype=object, copy=True)
    # A subject's undeclared records go with the declared ones.
    declared = records[labels != ""].drop_duplicates("subject").set_index("subject")["split"]
    undeclared = (labels == "") & subjects.isin(declared.index).to_numpy()
    labels[undeclared] = subjects[undeclared].map(declared)
    for rows in records.groupby("source").indices.values():
        free = subjects.iloc[rows][labels[rows] == ""]
        tests, vals = _share(free, split.test_fraction), _share(free, split.val_fraction)
        drawn = _draw(free, min(tests + vals, max(free.nunique() - 1, 0)), split.seed)
        for name, chosen in (("test", drawn[:tests]), ("val", drawn[tests:]), ("train", free)):
            labels[subjects.isin(chosen).to_numpy() & (labels == "")] = name
    if split.fold is not None and split.folds:
        pool = labels != "test"
        held_out = _fold_numbers(records[pool], split.folds) == split.fold
        labels[~pool] = "unused"
        labels[pool] = np.where(held_out, "test", "train")
    if not (labels == "val").any():
        train = subjects[labels == "train"]
        chosen = _draw(train, _share(train, split.val_fraction), split.seed)
        labels[subjects.isin(chosen).to_numpy() & (labels == "train")] = "val"
    return labels


def _by_session(records: pd.DataFrame, train_sessions: int | None) -> pd.DataFrame:
    """Give each person's first sessions to the train split, and their later ones to the test.

    A person with declared splits keeps them. The added column `visit` counts a person's sessions
    in order of time, or as listed if one of them has no date.
    """
    people = records.groupby("subject", sort=False)
    dated = people["start_unix_s"].transform("count") == people["split"].transform("size")
    keys = [
        records["subject"],
        records["session"].mask(records["session"] == "", records["record"]),
    ]
    begun = records["start_unix_s"].where(dated, records["first"]).groupby(keys).transform("min")
    visit = begun.groupby(records["subject"]).rank(method="dense")
    last = visit.groupby(records["subject"]).transform("max")
    drawn = np.where(visit > (train_sessions or np.maximum(last - 1, 1)), "test", "train")
    declared = (records["split"] != "").groupby(records["subject"]).transform("any")
    return records.assign(visit=visit, split=records["split"].where(declared, drawn))


@dataclass(frozen=True)
class Partition:
    """A data set with its splits: as declared, or completed by `draw`."""

    data: Dataset

    @classmethod
    def draw(cls, data: Dataset, split: Split) -> "Partition":
        """Give every record a split, by subject or session; or every window, for a leaky split."""
        if split.by == "leaky_window":
            shares = [split.val_fraction, split.test_fraction]
            drawn = np.random.default_rng(split.seed).choice(
                3, data.records["windows"].sum(), p=[*shares, 1 - sum(shares)]
            )
            labels = pd.Categorical.from_codes(drawn, ["val", "test", "train"])
            return cls(replace(data, window_splits=labels, notes=[LEAKY_NOTE, *data.notes]))
        if split.by == "session":
            records = _by_session(data.records, split.train_sessions)
            data = replace(data, records=records, by_session=True)
        return cls(replace(data, records=data.records.assign(split=_splits(data.records, split))))

    @classmethod
    def joined(cls, whole: Dataset, parts: Sequence["Partition"]) -> "Partition":
        """Give several data sets that were loaded as one the splits that each has by itself."""
        splits = np.concatenate([each.data.records["split"] for each in parts])
        return cls(replace(whole, records=whole.records.assign(split=splits)))

    def has(self, part: str) -> bool:
        """Say whether any record is in this split."""
        return len(self.data.part(part)) > 0

    def holdout(self, part: str) -> Fold:
        """Return the fold that scores `part`, and fits the baselines on the train split.

        Where `part` is `train` or `all`, nothing is left to fit on.
        """
        if part != "all" and not self.has(part):
            raise UserError(
                f"{self.data.name}: has no {part} split. Name one in subjects.csv, or use part=all."
            )
        return Fold(
            self.data.part("train") if part in ("val", "test") else self.data.part(),
            self.data if part == "all" else self.data.part(part),
            self.data.part("val") if part != "all" else None,
        )

    def training(self) -> Fold:
        """Return the train, test and val splits as one fold."""
        return Fold(self.data.part("train"), self.data.part("test"), self.data.part("val"))

    def for_other_data(self, part: str) -> Fold:
        """Return the fold that fits models for scoring on `part` of other data sets.

        It has the same subjects of this one, or for `test` the train and val splits.
        """
        if part == "test":
            return self.training()
        people = self.pool() if part == "train_val" else self.data
        return Fold(_with_a_reference(people), self.data.part())

    def test_fold(self, scheme: Scheme) -> Folds:
        """Return the one fold in which models are fitted on train and val, and scored on test."""
        return Folds(scheme, self.data, [], given=[self.holdout("test")])

    def pool(self) -> Dataset:
        """Return the subjects that settings may be chosen on: those with no test record."""
        if self.data.window_splits is not None:
            return self.data.part("train", "val")
        held = self.data.part("test", "unused").subjects
        return self.data.where(~self.data.records["subject"].isin(held))


def _with_a_reference(data: Dataset) -> Dataset:
    """Select all the records of those subjects who have a window with a reference."""
    return data.where(data.records["subject"].isin(data.having("usable").subjects))


def with_val(fold: Fold, split: Split) -> Fold:
    """Move some of a fold's training subjects to val, unless it has val or is personal."""
    if fold.val is not None or fold.personal:
        return fold
    undeclared = replace(fold.train, records=fold.train.records.assign(split=""))
    inner = Split(seed=split.seed, val_fraction=split.val_fraction, test_fraction=0)
    data = Partition.draw(undeclared, inner).data
    return replace(fold, train=data.part("train"), val=data.part("val"))


def with_fewer(folds: Folds, subjects: int, seed: int) -> Folds:
    """Return the folds with only so many training subjects each, for a learning curve.

    Val subjects must then come from those. With one seed, a smaller number's subjects are among a
    larger number's.
    """
    given = []
    for fold in folds:
        usable = fold.train.having("usable").records["subject"]
        if subjects > usable.nunique():
            raise UserError(
                f"learning_curve has {subjects}, and a fold has only {usable.nunique()} training "
                "subjects with a reference. Use smaller numbers, or more folds."
            )
        chosen = fold.train.records["subject"].isin(_draw(usable, subjects, f"fewer {seed}"))
        given.append(Fold(fold.train.where(chosen), fold.test))
    return replace(folds, groups=[], given=given)


def thinned(data: Dataset, references: int) -> Dataset:
    """Keep evenly spaced runs of each subject's windows, with about this many references at most.

    Rejected windows are thinned alike, so that the coverage stays as it was.
    """
    rows = []
    for piece in data.pieces("subject"):
        table = piece.read(["ref_sbp"]).table
        usable = (table["accepted"] & table["ref_sbp"].notna()).groupby(
            table["subject"], observed=True
        )
        one_in = np.ceil(usable.transform("sum") / references).clip(lower=1)
        run = usable.cumcount() // THINNED_RUN_WINDOWS
        rows.append(table["row"][run % one_in == 0].to_numpy())
    return data.at(np.concatenate(rows))


def scoring_only(folds: Folds, scored: Dataset) -> Folds:
    """Return the folds with only the windows of `scored` in their tests. They train as before."""
    subjects = scored.records["subject"]
    given = [replace(fold, test=scored.where(subjects.isin(fold.test.subjects))) for fold in folds]
    return replace(folds, groups=[], given=[fold for fold in given if fold.test])


def subject_folds(data: Dataset, count: int) -> list[Fold]:
    """Cut `count` folds, each of which tests on its own subjects and trains on all the others."""
    numbers = _fold_numbers(data.records, count)
    return [Fold(data.where(numbers != n), data.where(numbers == n)) for n in np.unique(numbers)]


def _folds_across_subjects(data: Dataset, scheme: Scheme, count: int | None) -> Folds:
    """Cut `count` folds of whole subjects, or with None one fold for each subject."""
    if len(data.subjects) < 2:
        raise UserError(
            "leave_subject_out needs two or more subjects with a reference, and there is "
            f"{len(data.subjects)}. Use validation=blocked for a personal model."
        )
    records = data.records
    numbers = _fold_numbers(records, count) if count else pd.factorize(records["subject"])[0]
    return Folds(scheme, data, [np.flatnonzero(numbers == n) for n in np.unique(numbers)])


def _personal_folds(data: Dataset, scheme: Scheme, count: int) -> Folds:
    """Cut each person's usable windows into `count` folds, leaving out people with too few."""
    tables = [piece.accepted(["ref_sbp"]).labelled().table for piece in data.pieces("subject")]
    people = [
        own.to_numpy()
        for table in tables
        for _, own in table.groupby("subject", sort=False, observed=True)["row"]
    ]
    fewest = max(MIN_PERSONAL_WINDOWS, count + 1)
    groups = [rows for rows in people if len(rows) >= fewest]
    if not groups:
        raise UserError(
            f"{scheme.name} needs {fewest} accepted windows with a reference from one subject, and "
            "none has that many. Use validation=leave_subject_out, or longer recordings."
        )
    notes: list[str] = [PERSONAL]
    if scheme.optimism:
        notes.append(Note("optimistic", scheme.optimism))
    if short := len(people) - len(groups):
        text = f"{short} subject(s) with under {fewest} usable windows were not scored."
        notes.append(Note("few_windows", text))
    folds = Folds(scheme, data, groups, count, notes, np.concatenate(people))
    if scheme.cut == "window" and len(folds) > MAX_LEFT_OUT:
        raise UserError(
            f"{scheme.name} would fit each model {len(folds)} times, past the limit of "
            f"{MAX_LEFT_OUT}. Use validation=blocked, or set max_windows_per_record."
        )
    return folds


def scheme_folds(data: Dataset, scheme: Scheme, count: int | None) -> Folds:
    """Cut a scheme's folds from the subjects that have a reference.

    A `count` of None means one fold a subject, or five folds in time.
    """
    data = _with_a_reference(data)
    if scheme.personal:
        return _personal_folds(data, scheme, count or TIME_FOLDS)
    return _folds_across_subjects(data, scheme, count)
