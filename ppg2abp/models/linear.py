"""Linear maps from standardised features to SBP and DBP, and the ways to choose them."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

FOLDS = 5
# Ridge penalties for each training row, from next to none to leaving little but the mean.
STRENGTHS = np.logspace(-4, 2, 13)
# Keeps least squares solvable when features are constant or collinear.
JITTER = 1e-6
# A feature whose spread is under this share of its mean varies only by rounding.
ROUNDING_SHARE = 1e-7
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
        """Learn how to clip and standardise these features. The weights are left at zero.

        The map then predicts the mean of the pressures `y`. `clip` is the share of the training
        rows that is clipped at each end. Values that are not finite are passed over.
        """
        x = np.column_stack(list(columns.values()))
        known = np.isfinite(x)
        x = np.where(known, x, np.nan)
        x[:, ~known.any(axis=0)] = 0  # a feature that is never known counts as constant
        no_limit = np.full(x.shape[1], np.finfo(np.float64).max)
        low, high = np.nanquantile(x, [clip, 1 - clip], axis=0) if clip else (-no_limit, no_limit)
        x = np.clip(x, low, high)
        mean, scale = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
        # What varies only by rounding must not be blown up, nor count when it does vary later.
        constant = scale <= ROUNDING_SHARE * np.abs(mean)
        low, high = np.where(constant, mean, low), np.where(constant, mean, high)
        scale[constant] = 1
        weights = np.zeros((len(mean), 2))
        return cls(list(columns), low, high, mean, scale, weights, intercept=y.mean(axis=0))

    def standardise(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        """Return the features as z-scores (rows, features). A missing one counts as the mean."""
        x = np.column_stack([columns[name] for name in self.names])
        z = (np.clip(x, self.low, self.high) - self.mean) / self.scale
        return np.where(np.isfinite(x), z, 0)

    def __call__(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        """Predict SBP and DBP, as (rows, 2), from named columns of features."""
        return self.standardise(columns) @ self.weights + self.intercept

    def to_state(self) -> dict[str, Any]:
        """Return the map's arrays as plain lists, which a checkpoint can store."""
        return {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Linear":
        """Rebuild the map from the lists that `to_state` gave a checkpoint."""
        numeric = [field.name for field in fields(cls) if field.name != "names"]
        return cls(list(state["names"]), **{name: np.array(state[name], float) for name in numeric})


def fit_ridge(columns: dict[str, np.ndarray], y: np.ndarray) -> Linear:
    """Fit a ridge regression of SBP and DBP, `y`, on features that have one row for each person.

    Each pressure gets the penalty that does best when one person at a time is left out.
    """
    from sklearn.linear_model import RidgeCV

    linear = Linear.scaled_for(columns, y, clip=0.01)
    ridge = RidgeCV(STRENGTHS * len(y), alpha_per_target=True).fit(linear.standardise(columns), y)
    linear.weights, linear.intercept = ridge.coef_.T, ridge.intercept_
    return linear


def subset_weights(
    z: np.ndarray, y: np.ndarray, masks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit SBP and DBP, `y`, by least squares on many subsets of the centred features `z` at once.

    Each row of `masks` (subsets, features) marks a subset. Returns the weights (subsets, features,
    2) and the leave-one-out mean squared errors (subsets, 2). Those need no refitting: a row's
    left-out residual is its residual over 1 - its leverage.
    """
    rows, features = z.shape
    # Each subset's Z'Z keeps the full size, with the identity where a feature is left out.
    both_in_subset = masks[:, :, None] & masks[:, None, :]
    diagonal = np.eye(features) * np.where(masks, JITTER, 1)[:, None]
    inverses = np.linalg.inv(np.where(both_in_subset, z.T @ z, 0) + diagonal)
    inverses = np.where(both_in_subset, inverses, 0)
    y = y - y.mean(axis=0)
    weights = inverses @ (z.T @ y)
    errors = np.zeros((len(masks), 2))
    for first in range(0, rows, CHUNK_ROWS):
        part, truth = z[first : first + CHUNK_ROWS].T, y[first : first + CHUNK_ROWS].T
        # A row's leverage is z inverse(Z'Z) z', and 1 / rows for the intercept.
        outer_products = (part[:, None] * part[None]).reshape(features**2, -1)
        leverage = 1 / rows + inverses.reshape(len(masks), -1) @ outer_products
        residuals = truth - weights.mT @ part
        errors += np.square(residuals / np.maximum(1 - leverage, 1e-12)[:, None]).sum(axis=2)
    return weights, errors / rows


def choose_strengths(z: np.ndarray, y: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Choose ridge penalties for SBP and DBP: those of least absolute error on held-out subjects.

    `z` are standardised features, and `y` the two pressures. A penalty is for each training row.
    A single subject's rows are held out in blocks of time instead.
    """
    from sklearn.model_selection import GroupKFold, KFold  # slow to import, and only for fitting

    if len(z) < 2:
        return np.full(2, STRENGTHS.max())
    if (people := len(np.unique(subjects))) > 1:
        folds = GroupKFold(min(FOLDS, people)).split(z, groups=subjects)
    else:
        folds = KFold(min(FOLDS, len(z))).split(z)
    errors = np.zeros((len(STRENGTHS), 2))
    for train, test in folds:
        train_z, mean_y = z[train], y[train].mean(axis=0)
        mean_z = train_z.mean(axis=0)
        train_z -= mean_z
        # One eigendecomposition solves the ridge for all strengths: each adds to the eigenvalues.
        eigenvalues, axes = np.linalg.eigh(train_z.T @ train_z / len(train))
        covariance = axes.T @ (train_z.T @ (y[train] - mean_y)) / len(train)
        weights = axes @ (covariance / (eigenvalues + STRENGTHS[:, None])[..., None])
        errors += np.abs((z[test] - mean_z) @ weights + mean_y - y[test]).sum(axis=1)
    return STRENGTHS[errors.argmin(axis=0)]
