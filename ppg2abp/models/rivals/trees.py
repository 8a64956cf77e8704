"""Gradient-boosted trees on the pulse features of `Ridge`, stored as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ppg2abp.dsp.inputs import Inputs
from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, FittedEstimator
from ppg2abp.models.features import window_features
from ppg2abp.models.regression.base import numbers, reference, setting, within_records
from ppg2abp.recording import DEMOGRAPHICS

FIELDS = ("feature_idx", "num_threshold", "missing_go_to_left", "left", "right", "is_leaf", "value")
CHUNK_ROWS = 2048


@dataclass
class _Forest:
    """Boosted trees as one array, (FIELDS, trees, nodes per tree), which needs no pickle."""

    nodes: np.ndarray
    intercept: float

    @classmethod
    def fit(cls, x: np.ndarray, y: np.ndarray, weights: np.ndarray, **settings: Any) -> "_Forest":
        """Fit scikit-learn's boosted trees to `y`, and copy their nodes into a plain array."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        booster = HistGradientBoostingRegressor(early_stopping=False, random_state=0, **settings)
        x = np.where(np.isnan(x).all(axis=0), 0, x)  # it refuses a feature that is never known
        trees = [tree.nodes for (tree,) in booster.fit(x, y, weights)._predictors]
        nodes = np.zeros((len(FIELDS), len(trees), max(map(len, trees))))
        for number, tree in enumerate(trees):
            nodes[:, number, : len(tree)] = [tree[name] for name in FIELDS]
        # The intercept is what the booster predicts beyond the sum of its trees.
        trees_alone = cls(nodes, intercept=0.0)
        return cls(nodes, float(booster.predict(x[:1])[0] - trees_alone(x[:1])[0]))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Predict a value for each row of features, a chunk at a time to bound the memory."""
        chunks = np.split(x, range(CHUNK_ROWS, len(x), CHUNK_ROWS))
        return self.intercept + np.concatenate([self._sum_of_leaves(chunk) for chunk in chunks])

    def _sum_of_leaves(self, x: np.ndarray) -> np.ndarray:
        """Walk each row of features down all trees at once, and add up the leaves reached."""
        # A threshold may be infinite, which no integer holds.
        feature, _, missing_left, left, right, is_leaf, _ = self.nodes.clip(0, 2**31).astype(int)
        _, threshold, *_, value = self.nodes
        trees, nodes_per_tree = value.shape
        tree, node = np.arange(trees), np.zeros((len(x), trees), int)  # all start at the root
        for _ in range(nodes_per_tree):  # no path is longer
            arrived = is_leaf[tree, node] > 0
            if arrived.all():
                break
            tested = np.take_along_axis(x, feature[tree, node], axis=1)
            is_below = tested <= threshold[tree, node]
            goes_left = np.where(np.isnan(tested), missing_left[tree, node], is_below)
            child = np.where(goes_left, left[tree, node], right[tree, node])
            node = np.where(arrived, node, child)
        return value[tree, node].sum(axis=1)


class BoostedTrees(FittedEstimator):
    """Forests for SBP and DBP, and for their change within a record. Subjects count alike."""

    def __init__(
        self,
        trees: int = 100,
        leaves: int = 8,
        learning_rate: float = 0.05,
        feature_share: float = 0.3,
        demographics: bool = False,
    ) -> None:
        """Check the settings, and keep them under scikit-learn's names for the fit."""
        self.settings = {
            "max_iter": int(setting("trees", trees, 1, 10_000)),
            "max_leaf_nodes": int(setting("leaves", leaves, 2, 1000)),
            "learning_rate": setting("learning_rate", learning_rate, 1e-4, 1),
            "max_features": setting("feature_share", feature_share, 0.01, 1),
        }
        self.inputs = Inputs(("ppg", *(DEMOGRAPHICS if demographics else ())))

    def _columns(self, windows: Windows) -> dict[str, np.ndarray]:
        """Return each window's gain-free pulse features, and the person's details if wanted."""
        people = {name: numbers(windows.table, name) for name in self.inputs.among(DEMOGRAPHICS)}
        return window_features(windows, ["shape"]) | people

    def fit(self, windows: Windows) -> None:
        """Fit four forests: for SBP and DBP, and for the change of each within a record.

        A window's weight is one over its subject's count of windows, so that subjects count alike.
        """
        columns, y = self._columns(windows), reference(windows)
        self.names, x = list(columns), np.column_stack(list(columns.values()))
        subjects = pd.factorize(windows.table["subject"])[0]
        weights = 1 / np.bincount(subjects)[subjects]
        targets = np.hstack([y, within_records(y, windows)]).T
        self.forests = [
            _Forest.fit(x, each, weights / weights.mean(), **self.settings) for each in targets
        ]

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Estimate each window's pressures, and their change, which calibration can follow."""
        columns = self._columns(windows)
        x = np.column_stack([columns[name] for name in self.names])
        sbp, dbp, *change = (forest(x) for forest in self.forests)
        return Estimate(sbp, dbp, mean_pressure(sbp, dbp), change=np.column_stack(change))

    def state_dict(self) -> dict[str, Any]:
        """Return the features' names and the forests as tensors, which a checkpoint can store."""
        forests = [(torch.from_numpy(each.nodes), each.intercept) for each in self.forests]
        return {"names": self.names, "forests": forests}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the features' names and the forests from a checkpoint's `state`."""
        self.names = state["names"]
        self.forests = [_Forest(nodes.numpy(), intercept) for nodes, intercept in state["forests"]]
