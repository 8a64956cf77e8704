"""Train, val and test splits and folds, by subject."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.errors import UserError, unknown

LEAKY_NOTE = (
    "LEAKY SPLIT: windows were split at random, so the same people are in train and test. "
    "These figures say nothing about unseen people."
)


@dataclass(frozen=True)
class Split:
    """`folds` and `fold` hold one fold of the train and val subjects out in place of the test."""

    by: str = "subject"
    seed: int = 0
    val_fraction: float = 0.15
    test_fraction: float = 0.15
    folds: int | None = None
    fold: int | None = None

    def __post_init__(self) -> None:
        if self.by not in ("subject", "leaky_window"):
            raise unknown("split.by", self.by, ["subject", "leaky_window"])
        fractions = (self.val_fraction, self.test_fraction)
        if min(fractions) < 0 or sum(fractions) >= 1:
            raise UserError("split.val_fraction and test_fraction must be >= 0 and sum below 1.")
        if self.fold is not None and not 0 <= self.fold < (self.folds or 0):
            raise UserError(f"split.fold={self.fold} needs split.folds above it; it counts from 0.")


def subject_folds(table: pd.DataFrame, folds: int) -> np.ndarray:
    """Each row's fold. A fold is a run of neighbouring subjects from each source.

    Where subject ids are stand-ins, neighbours are often one patient; a shuffle would part them.
    """
    first = table.drop_duplicates("subject")[["source", "record", "subject"]].astype(str)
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
    return table["subject"].map(fold_of).to_numpy(dtype=int)


def _draw(subjects: pd.Series, count: int, seed: int) -> list[str]:
    def rank(name: str) -> bytes:
        return hashlib.sha256(f"{seed}/{name}".encode()).digest()

    return sorted(subjects.unique(), key=rank)[:count]


def _share(subjects: pd.Series, fraction: float) -> int:
    count = subjects.nunique()
    return min(max(round(fraction * count), int(fraction > 0)), max(count - 1, 0))


def assign(data: Dataset, split: Split) -> Dataset:
    """Give every window a split. Declared splits stand; the rest follow a seeded hash."""
    table = data.table
    if split.by == "leaky_window":
        shares = [split.val_fraction, split.test_fraction]
        drawn = np.random.default_rng(split.seed).choice(
            ["val", "test", "train"], len(table), p=[*shares, 1 - sum(shares)]
        )
        return replace(data.with_splits(drawn), notes=[LEAKY_NOTE, *data.notes])
    subjects = table["subject"]
    labels = table["split"].to_numpy(dtype=object, copy=True)
    # A subject's undeclared records go with the declared ones.
    declared = table[labels != ""].drop_duplicates("subject").set_index("subject")["split"]
    follows = (labels == "") & subjects.isin(declared.index).to_numpy()
    labels[follows] = subjects[follows].astype(object).map(declared.astype(object).to_dict())
    for _, rows in table.groupby("source", observed=True).indices.items():
        free = subjects.iloc[rows][labels[rows] == ""]
        tests, vals = _share(free, split.test_fraction), _share(free, split.val_fraction)
        drawn_subjects = _draw(free, min(tests + vals, max(free.nunique() - 1, 0)), split.seed)
        for name, chosen in (
            ("test", drawn_subjects[:tests]),
            ("val", drawn_subjects[tests:]),
            ("train", free.unique()),
        ):
            labels[subjects.isin(chosen).to_numpy() & (labels == "")] = name
    if split.fold is not None and split.folds:
        pool = labels != "test"
        held_out = subject_folds(table[pool], split.folds) == split.fold
        labels[~pool] = "unused"
        labels[pool] = np.where(held_out, "test", "train")
    if not (labels == "val").any():
        train = subjects[labels == "train"]
        chosen = _draw(train, _share(train, split.val_fraction), split.seed)
        labels[subjects.isin(chosen).to_numpy() & (labels == "train")] = "val"
    return data.with_splits(labels)
