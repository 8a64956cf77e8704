"""The mean and the spread of a figure over the seeds of a training."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def mean_over_seeds(by_seed: Iterable[Any]) -> Any:
    """Average a figure over the seeds, or every figure in dicts or lists of the same layout.

    A grade has no mean, so it is the worst seed's. A figure that some seed lacks has none either.
    """
    values = list(by_seed)
    first = values[0]
    if all(value == first for value in values):
        return first
    if any(value is None for value in values):
        return None
    if isinstance(first, dict):
        shared_keys = [key for key in first if all(key in value for value in values)]
        return {key: mean_over_seeds(value[key] for value in values) for key in shared_keys}
    if isinstance(first, list):
        # The draws of a learning curve may differ in the baselines that they allow.
        if any(len(value) != len(first) for value in values):
            return None
        return [mean_over_seeds(items) for items in zip(*values, strict=True)]
    if isinstance(first, bool):  # whether a standard's thresholds are met
        return all(values)
    if isinstance(first, str):  # a grade from A to D
        return max(values)
    return float(np.mean(values))


def sd_over_seeds(by_seed: Iterable[float]) -> float:
    """Return the sample standard deviation of a figure over the seeds, or NaN for one seed."""
    values = np.array(list(by_seed), float)
    if len(values) < 2:
        return np.nan
    # Taking off the first makes the result exactly 0 for a model that the seed does not move.
    return float(np.std(values - values[0], ddof=1))
