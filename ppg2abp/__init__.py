"""Estimate arterial blood pressure from a photoplethysmogram. A research tool, not a device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppg2abp import datamodules as datamodules
    from ppg2abp.errors import UserError
    from ppg2abp.experiments.api import compare, dataset, evaluate, score, train
    from ppg2abp.experiments.networks import create_model, from_module, list_models
    from ppg2abp.inference.predictor import load
    from ppg2abp.readers import read
    from ppg2abp.recording import Recording
    from ppg2abp.training.task import PressureTask

__version__ = "1.2.0"
__all__ = [
    "PressureTask",
    "Recording",
    "UserError",
    "compare",
    "create_model",
    "dataset",
    "evaluate",
    "from_module",
    "list_models",
    "load",
    "read",
    "score",
    "train",
]

# Imported on first use, so that `--help` and `read` do not wait for torch.
_HOMES = {
    "PressureTask": "training.task",
    "Recording": "recording",
    "UserError": "errors",
    "load": "inference.predictor",
    "read": "readers",
    **dict.fromkeys(("compare", "dataset", "evaluate", "score", "train"), "experiments.api"),
    **dict.fromkeys(("create_model", "from_module", "list_models"), "experiments.networks"),
}


def __getattr__(name: str) -> Any:
    """Import a public name from its home when it is first used."""
    if name == "datamodules":
        return import_module("ppg2abp.datamodules")
    if name not in _HOMES:
        raise AttributeError(f"module 'ppg2abp' has no attribute {name!r}")
    return getattr(import_module(f"ppg2abp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    """List the public names, which are not attributes until they have been used."""
    return [*__all__, "__version__", "datamodules"]
