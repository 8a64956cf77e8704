"""Estimate arterial blood pressure from a photoplethysmogram. A research tool, not a device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppg2abp.errors import UserError
    from ppg2abp.experiments.api import compare, dataset, evaluate, score, train
    from ppg2abp.inference.predictor import load
    from ppg2abp.readers import read
    from ppg2abp.recording import Recording

__version__ = "1.1.0"
__all__ = [
    "Recording",
    "UserError",
    "compare",
    "dataset",
    "evaluate",
    "load",
    "read",
    "score",
    "train",
]

# Imported on first use, so that `--help` and `read` do not wait for torch.
_HOMES = {
    "Recording": "recording",
    "UserError": "errors",
    "load": "inference.predictor",
    "read": "readers",
    **dict.fromkeys(("compare", "dataset", "evaluate", "score", "train"), "experiments.api"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ppg2abp' has no attribute {name!r}")
    return getattr(import_module(f"ppg2abp.{_HOMES[name]}"), name)
