"""A model from its config: `name`, `_target_`, and the constructor's arguments."""

import inspect
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from typing import Any

from torch import nn

from ppg2abp.errors import UserError
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.network import NetworkEstimator


def is_built_in(target: str) -> bool:
    return target.startswith("ppg2abp.models.")


def build(config: Mapping[str, Any]) -> Estimator:
    target = str(config.get("_target_", ""))
    module, _, attribute = target.rpartition(".")
    try:
        kind = getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(
            f"The model class '{target}' cannot be imported ({error}). Check model._target_, "
            "and install its package or add its folder to PYTHONPATH."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module | Estimator)):
        raise UserError(f"'{target}' is not a model. model._target_ must name an nn.Module class.")
    arguments = {k: v for k, v in config.items() if k != "name" and not k.startswith("_")}
    try:
        inspect.signature(kind).bind(**arguments)
        if issubclass(kind, Estimator):
            return kind(**arguments)
        return NetworkEstimator(partial(kind, **arguments))
    except TypeError as error:
        raise UserError(f"{target}: {error}. Correct the model's config.") from error
