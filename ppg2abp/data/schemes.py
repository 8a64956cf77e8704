"""Validation schemes: which windows fit a model, and which score it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ppg2abp.errors import Note, unknown

PERSONAL = Note(
    "personal",
    "PERSONAL MODELS: each is fitted on reference pressures of the very person it is scored on, "
    "so these figures say nothing about a new person. The guess 'mean' is their own training mean.",
)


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
        """Whether a model is fitted on some of a person's windows, and scored on their others."""
        return self.cut not in ("subjects", "data_sets")

    @property
    def across_data_sets(self) -> bool:
        """Whether a model is fitted on some data sets, and scored on others."""
        return self.cut == "data_sets"

    def divide(self, rows: np.ndarray, folds: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Split one person's windows, given in order of time, into (train, test) for each fold."""
        from sklearn.model_selection import KFold, LeaveOneOut, TimeSeriesSplit  # slow to import

        cuts = {"forward": TimeSeriesSplit(folds), "blocks": KFold(folds), "window": LeaveOneOut()}
        if self.cut == "none":
            return iter([(rows, rows)])
        return ((rows[train], rows[test]) for train, test in cuts[self.cut].split(rows))


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("leave_subject_out", "subjects", "Each model is scored on people it has never met."),
        Scheme(
            "cross_dataset",
            "data_sets",
            "Each model is fitted on each data set, and scored on each. On its own set it is "
            "cross-validated over subjects.",
        ),
        Scheme(
            "leave_dataset_out",
            "data_sets",
            "Each data set is scored by models that were fitted on all the others.",
        ),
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
    """Return the scheme that the setting `validation` names."""
    if str(name) not in SCHEMES:
        raise unknown("validation", name, SCHEMES)
    return SCHEMES[str(name)]
