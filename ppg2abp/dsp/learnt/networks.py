"""The fitted networks: plain numbers in networks.json, which scripts/fit_gate.py writes."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

WEIGHTS = Path(__file__).with_name("networks.json")


@cache
def layers(name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    return [
        (np.array(layer["weight"], np.float32), np.array(layer["bias"], np.float32))
        for layer in json.loads(WEIGHTS.read_text(encoding="utf-8"))[name]
    ]


def as_inputs(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Columns and blocks of columns side by side. What could not be measured is 0."""
    inputs = np.concatenate([x[:, None] if x.ndim == 1 else x for x in columns], 1, dtype="f4")
    inputs[~np.isfinite(inputs)] = 0
    return inputs


def probabilities(name: str, inputs: np.ndarray) -> np.ndarray:
    """The named network's probability of each class, for each row of inputs."""
    *hidden, (last_weight, last_bias) = layers(name)
    for weight, bias in hidden:
        inputs = np.maximum(inputs @ weight + bias, 0)
    scores = inputs @ last_weight + last_bias
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)
