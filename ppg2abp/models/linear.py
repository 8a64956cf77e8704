"""Linear maps from standardised features to SBP and DBP, and the ways to choose them."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

FOLDS = 5
# Penalties a training row, from next to none to leaving little but the mean.
STRENGTHS = np.logspace(-4, 2, 13)
# Keeps least squares solvable when features are constant or collinear.
JITTER = 1e-6
CHUNK_ROWS = 4096


@dataclass
class Linear:
    """Clips features to low..high, standardises them, and applies `weights` (features, 2)."""

    names: list[str]
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    intercept: np.ndarray

    @classmethod
    def scaled_for(cls, columns: dict[str, np.ndarray], y: np.ndarray, clip: float) -> "Linear":
        """With zero weights. `clip` is the share of the training rows clipped at each end."""
        x = np.column_stack(list(columns.values()))
        known = np.isfinite(x)
        x = np.where(known, x, np.nan)
        x[:, ~known.any(axis=0)] = 0
        limit = np.full(x.shape[1], np.finfo(np.float64).max)
        low, high = np.nanquantile(x, [clip, 1 - clip], axis=0) if clip else (-limit, limit)
        x = np.clip(x, low, high)
        mean, scale = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
        # What varies only by rounding must not be blown up, nor count when it does vary later.
        constant = scale <= 1e-7 * np.abs(mean)
        low, high = np.where(constant, mean, low), np.where(constant, mean, high)
        scale[constant] = 1
        return cls(list(columns), low, high, mean, scale, np.zeros((len(mean), 2)), y.mean(axis=0))

    def standardise(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        """A missing value becomes the training mean."""
        x = np.column_stack([columns[name] for name in self.names])
        z = (np.clip(x, self.low, self.high) - self.mean) / self.scale
        return np.where(np.isfinite(x), z, 0)

    def __call__(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        return self.standardise(columns) @ self.weights + self.intercept

    def to_state(self) -> dict[str, Any]:
        return {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Linear":
        return cls(list(state["names"]), *(np.array(state[f.name], float) for f in fields(cls)[1:]))


def fit_ridge(columns: dict[str, np.ndarray], y: np.ndarray) -> Linear:
    """Ridge on a row a person, with the penalty that left-one-out prefers for each pressure."""
    from sklearn.linear_model import RidgeCV

    linear = Linear.scaled_for(columns, y, clip=0.01)
    ridge = RidgeCV(STRENGTHS * len(y), alpha_per_target=True).fit(linear.standardise(columns), y)
    linear.weights, linear.intercept = ridge.coef_.T, ridge.intercept_
    return linear


def subset_weights(
    z: np.ndarray, y: np.ndarray, masks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on each subset of the centred features that `masks` (subsets, features) marks.

    Returns the weights (subsets, features, 2) and the left-one-out mean squared errors
    (subsets, 2), which follow from the leverages without refitting.
    """
    count, size = z.shape
    pairs = masks[:, :, None] & masks[:, None, :]
    diagonal = np.eye(size) * np.where(masks, JITTER, 1)[:, None]
    inverses = np.linalg.inv(z.T @ z * pairs + diagonal) * pairs
    y = y - y.mean(axis=0)
    weights = inverses @ (z.T @ y)
    errors = np.zeros((len(masks), 2))
    for first in range(0, count, CHUNK_ROWS):
        part, truth = z[first : first + CHUNK_ROWS].T, y[first : first + CHUNK_ROWS].T
        products = (part[:, None] * part[None]).reshape(size**2, -1)
        leverage = 1 / count + inverses.reshape(len(masks), -1) @ products
        left_out = (truth - weights.mT @ part) / np.maximum(1 - leverage, 1e-12)[:, None]
        errors += np.square(left_out).sum(axis=2)
    return weights, errors / count


def choose_strengths(z: np.ndarray, y: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """For SBP and DBP, the penalty a row with the least absolute error on held-out subjects.

    A single subject's rows are held out in blocks of time instead.
    """
    from sklearn.model_selection import GroupKFold, KFold  # slow to import, and only for fitting

    if len(z) < 2:
        return STRENGTHS[[-1, -1]]
    if (people := len(np.unique(subjects))) > 1:
        folds = GroupKFold(min(FOLDS, people)).split(z, groups=subjects)
    else:
        folds = KFold(min(FOLDS, len(z))).split(z)
    errors = np.zeros((len(STRENGTHS), 2))
    for train, test in folds:
        known, level = z[train], y[train].mean(axis=0)
        centre = known.mean(axis=0)
        known -= centre
        spectrum, axes = np.linalg.eigh(known.T @ known / len(train))
        pull = axes.T @ (known.T @ (y[train] - level)) / len(train)
        weights = axes @ (pull / (spectrum + STRENGTHS[:, None])[..., None])
        errors += np.abs((z[test] - centre) @ weights + level - y[test]).sum(axis=1)
    return STRENGTHS[errors.argmin(axis=0)]
