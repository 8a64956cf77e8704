"""Validation schemes: which windows fit a model, and which score it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, LeaveOneOut, TimeSeriesSplit

from ppg2abp.data.splits import subject_folds
from ppg2abp.errors import UserError, unknown

TIME_FOLDS = 5
MIN_PERSONAL_WINDOWS = 10
MAX_LEFT_OUT = 5000
PERSONAL = (
    "PERSONAL MODELS: each is fitted on reference pressures of the very person it is scored on, "
    "so these figures say nothing about a new person. The guess 'mean' is their own training mean."
)
#: Row numbers to fit on, and to score.
Fold = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Scheme:
    """`cut` divides the windows; `optimism` says how scored windows had a part in the fit."""

    name: str
    cut: str
    about: str
    optimism: str = ""
    pooled: bool = False

    @property
    def personal(self) -> bool:
        return self.cut != "subjects"


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("leave_subject_out", "subjects", "Each model is scored on people it has never met."),
        Scheme(
            "time_series", "forward", "Each stretch of time is estimated from the earlier ones."
        ),
        Scheme("blocked", "blocks", "Each block of time is estimated from the other blocks."),
        Scheme(
            "left_one_out",
            "window",
            "Each window is estimated from the person's others, its close neighbours included.",
        ),
        Scheme(
            "left_one_out_pooled",
            "window",
            "Each window is estimated from all the others, of this person and of everyone else.",
            pooled=True,
        ),
        Scheme(
            "left_one_out_optimistic",
            "window",
            "Left-one-out as Nagasawa et al. ran it.",
            "OPTIMISTIC: feature subsets were chosen on all of a person's windows, the scored one "
            "included.",
        ),
        Scheme(
            "training",
            "none",
            "The goodness of fit, with every feature.",
            "OPTIMISTIC: each model is scored on the windows that it was fitted to.",
        ),
    )
}


def find_scheme(name: object) -> Scheme:
    if str(name) not in SCHEMES:
        raise unknown("validation", name, SCHEMES)
    return SCHEMES[str(name)]


def _in_time(cut: str, rows: np.ndarray, folds: int) -> Iterator[Fold]:
    if cut == "none":
        yield rows, rows
        return
    splitters = {"forward": TimeSeriesSplit(folds), "blocks": KFold(folds), "window": LeaveOneOut()}
    for train, test in splitters[cut].split(rows):
        yield rows[train], rows[test]


@dataclass
class Plan:
    """A scheme laid over a table of windows. Folds are made on demand, as there may be many."""

    scheme: Scheme
    groups: list[np.ndarray]  # the rows of each fold of subjects, or of each person
    everyone: np.ndarray
    time_folds: int
    notes: list[str]

    def __len__(self) -> int:
        if self.scheme.cut == "window":
            return sum(map(len, self.groups))
        return len(self.groups) * (
            self.time_folds if self.scheme.cut in ("forward", "blocks") else 1
        )

    def __iter__(self) -> Iterator[Fold]:
        for rows in self.groups:
            others = np.setdiff1d(self.everyone, rows, assume_unique=True)
            if not self.scheme.personal:
                yield others, rows
                continue
            for train, test in _in_time(self.scheme.cut, rows, self.time_folds):
                yield np.union1d(train, others) if self.scheme.pooled else train, test


def plan(scheme: Scheme, table: pd.DataFrame, folds: int | None) -> Plan:
    """`folds` of None means one a subject, or five in time. A person's rows are in time order."""
    if folds is not None and (not isinstance(folds, int) or folds < 2):
        raise UserError(f"folds={folds} cannot be used. Give a whole number from 2, or null.")
    labelled, time_folds = table["ref_sbp"].notna().to_numpy(), folds or TIME_FOLDS
    people = list(table.groupby("subject", sort=False, observed=True).indices.values())
    people = [rows for rows in people if labelled[rows].any()]
    if not scheme.personal:
        if len(people) < 2:
            raise UserError(
                "leave_subject_out needs two or more subjects with a reference, and there is "
                f"{len(people)}. Use validation=blocked for a personal model."
            )
        everyone = np.sort(np.concatenate(people))
        if folds:
            fold_of = subject_folds(table.iloc[everyone], folds)
            people = [everyone[fold_of == fold] for fold in np.unique(fold_of)]
        return Plan(scheme, people, everyone, time_folds, [])
    fewest = max(MIN_PERSONAL_WINDOWS, time_folds + 1)
    groups = [rows[labelled[rows]] for rows in people if labelled[rows].sum() >= fewest]
    if not groups:
        raise UserError(
            f"{scheme.name} needs {fewest} accepted windows with a reference from one subject, and "
            "none has that many. Use validation=leave_subject_out, or longer recordings."
        )
    notes = [PERSONAL, scheme.optimism] if scheme.optimism else [PERSONAL]
    if short := len(people) - len(groups):
        notes.append(f"{short} subject(s) with under {fewest} usable windows were not scored.")
    found = Plan(scheme, groups, np.flatnonzero(labelled), time_folds, notes)
    if scheme.cut == "window" and len(found) > MAX_LEFT_OUT:
        raise UserError(
            f"{scheme.name} would fit each model {len(found)} times, past the limit of "
            f"{MAX_LEFT_OUT}. Use validation=blocked, or set max_windows_per_record."
        )
    return found
