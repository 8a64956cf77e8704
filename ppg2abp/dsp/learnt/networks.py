"""The fitted networks: plain numbers in networks_VERSION.json, which scripts/fit_gate.py writes.

A checkpoint names a version and does not hold its numbers. So neither a released file nor the
inputs that it is given may change: a refit is a new version, and its new inputs come last.
"""

import json
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from scipy import special

from ppg2abp.errors import UserError

#: A network as it is stored: the `weight` and the `bias` of each layer.
Layers = list[dict[str, list]]


class Networks:
    """One fit of the gate's networks, by name. Each is a perceptron with ReLU hidden layers."""

    def __init__(self, stored: Mapping[str, Layers]) -> None:
        self._layers = {
            name: [(np.array(x["weight"], "f4"), np.array(x["bias"], "f4")) for x in layers]
            for name, layers in stored.items()
        }

    def probabilities(self, name: str, inputs: np.ndarray) -> np.ndarray:
        """Return the named network's probability of each class, for each row of inputs."""
        layers = self._layers[name]
        # An earlier version knows only the first columns.
        values = inputs[:, : len(layers[0][0])]
        for weight, bias in layers[:-1]:
            values = np.maximum(values @ weight + bias, 0)
        weight, bias = layers[-1]
        return special.softmax(values @ weight + bias, axis=1)


def networks_path(version: int) -> Path:
    """Return the packaged JSON file with the weights of one version of the quality networks."""
    return Path(__file__).with_name(f"networks_{version}.json")


@cache
def load_networks(version: int) -> Networks:
    """Load one version of the small networks that find beats and judge a PPG's quality, once."""
    if not networks_path(version).is_file():
        raise UserError(
            f"quality.networks.version is {version}, which this release does not have. "
            "Upgrade ppg2abp, or give an earlier version."
        )
    return Networks(json.loads(networks_path(version).read_text(encoding="utf-8")))


def as_inputs(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Put columns and blocks of columns side by side. What could not be measured becomes 0."""
    inputs = np.concatenate([x[:, None] if x.ndim == 1 else x for x in columns], 1, dtype="f4")
    inputs[~np.isfinite(inputs)] = 0
    return inputs


def squash(x: np.ndarray) -> np.ndarray:
    """Leave small values nearly as they are and bound all by 3, so that none swamps a network."""
    return 3 * x / (3 + np.abs(x))
