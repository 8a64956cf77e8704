"""The fitted networks: plain numbers in networks_VERSION.json, which scripts/fit_gate.py writes.

A checkpoint names a version and does not hold its numbers. So neither a released file nor the
inputs that it is given may change: a refit is a new version.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ppg2abp.errors import UserError


@dataclass(frozen=True)
class Networks:
    """One fit of the three networks. Settings that name no version mean the first."""

    version: int = 1

    @property
    def path(self) -> Path:
        return Path(__file__).with_name(f"networks_{self.version}.json")

    def check_present(self) -> None:
        if not self.path.is_file():
            raise UserError(
                f"quality.networks.version is {self.version}, which this release does not have. "
                "Upgrade ppg2abp, or give an earlier version."
            )

    def probabilities(self, name: str, inputs: np.ndarray) -> np.ndarray:
        """The named network's probability of each class, for each row of inputs."""
        *hidden, (last_weight, last_bias) = _layers(self.path, name)
        for weight, bias in hidden:
            inputs = np.maximum(inputs @ weight + bias, 0)
        scores = inputs @ last_weight + last_bias
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)


@cache
def _layers(path: Path, name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    return [
        (np.array(layer["weight"], np.float32), np.array(layer["bias"], np.float32))
        for layer in json.loads(path.read_text(encoding="utf-8"))[name]
    ]


def as_inputs(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Columns and blocks of columns side by side. What could not be measured is 0."""
    inputs = np.concatenate([x[:, None] if x.ndim == 1 else x for x in columns], 1, dtype="f4")
    inputs[~np.isfinite(inputs)] = 0
    return inputs
