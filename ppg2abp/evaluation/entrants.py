"""What takes part in a comparison: models to fit in each fold, and finished checkpoints."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.dsp.windows import PRESSURES, Windows
from ppg2abp.errors import UserError
from ppg2abp.evaluation.schemes import Scheme
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.models.estimator import Estimator, FittedEstimator
from ppg2abp.models.regression import BestSubset


@dataclass
class Candidate:
    """An unfitted model and the config that built it."""

    name: str
    config: dict[str, Any]
    start: Estimator

    @property
    def is_network(self) -> bool:
        return not isinstance(self.start, FittedEstimator)


@dataclass
class Frozen:
    """A checkpoint, and the compared windows as its own settings prepare them."""

    name: str
    checkpoint: Checkpoint
    windows: Windows


#: Trains a network on these windows. The text names the fold, and is the same in a rerun.
TrainNetwork = Callable[[Candidate, Windows, str], Estimator]


def refuse_networks(candidates: Iterable[Candidate], schemes: Iterable[Scheme]) -> None:
    networks = [candidate.name for candidate in candidates if candidate.is_network]
    for scheme in schemes:
        if networks and scheme.cut == "window":
            raise UserError(
                f"{scheme.name} would train the network '{networks[0]}' once for every window. "
                "Use validation=blocked, or give a trained one in checkpoints=[...]."
            )


def fitted(start: Estimator, windows: Windows) -> Estimator:
    estimator = copy.deepcopy(start)
    assert isinstance(estimator, FittedEstimator)
    estimator.fit(windows)
    return estimator


def with_hindsight(start: Estimator, scheme: Scheme, person: Windows) -> Estimator:
    """A best-subset regression with its subset fixed on all of a person's windows."""
    if not isinstance(start, BestSubset) or start.subset is not None:
        return start
    whole = fitted(start, person)
    assert isinstance(whole, BestSubset)
    # No subset fits its own training data better than all the features.
    return BestSubset(start.basis, whole.linear.names if scheme.cut == "none" else whole.subsets)


def preprocess_for(name: str, checkpoint: Checkpoint, shared: Preprocess) -> Preprocess:
    """The checkpoint's own settings, on the signal and the window times that the others get."""
    own = checkpoint.preprocess
    if abs(own.window_s - shared.window_s) > 1e-9:
        raise UserError(
            f"{name}: takes windows of {own.window_s:g} s and this comparison has "
            f"{shared.window_s:g} s, so they cannot be the same. Add "
            f"preprocess.fs_hz={own.fs_hz:g} preprocess.window_samples={own.window_samples}."
        )
    rates_hz = [rate for rate in (own.device_fs_hz, shared.device_fs_hz) if rate]
    return replace(own, device_fs_hz=min(rates_hz, default=None))


def same_times(name: str, shared: Windows, other: Windows) -> Windows:
    """The windows of `other` at the times of `shared`, with the reference of `shared`."""

    def times(table: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([table["record"].astype(str), table["start_s"].round(3)])

    rows = times(other.table).get_indexer(times(shared.table))
    if (rows < 0).any():
        record, start_s = times(shared.table)[rows.argmin()]
        raise UserError(
            f"{name}: its preprocess settings lose {(rows < 0).sum()} of the compared windows (the "
            f"first in {record} at {start_s:g} s). Compare with its preprocess settings."
        )
    matched = other.take(rows)
    matched.table[PRESSURES] = shared.table[PRESSURES]
    return matched
