"""A model from its config: `name`, `_target_`, and the constructor's arguments."""

import copy
import hashlib
import inspect
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from typing import Any

from torch import nn

from ppg2abp.errors import UserError
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.network import NetworkEstimator

# The classes and instances that this process was given, by target and by digest.
_GIVEN: dict[str, Any] = {}


def is_built_in(target: str) -> bool:
    return target.startswith("ppg2abp.models.")


def _import(target: str) -> Any:
    module, _, attribute = target.rpartition(".")
    try:
        return getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(
            f"The model class '{target}' cannot be imported ({error}). Check model._target_, "
            "and install its package or add its folder to PYTHONPATH."
        ) from error


def arguments_of(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key != "name" and key[:1] != "_"}


def model_class(config: Mapping[str, Any]) -> Any:
    target = str(config.get("_target_", ""))
    kind = _GIVEN.get(target) or _import(target)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module | Estimator)):
        raise UserError(f"'{target}' is not a model. model._target_ must name an nn.Module class.")
    return kind


def config_of(model: Any) -> dict[str, Any]:
    """A config for a class or an instance given in Python, even one with no import path.

    An instance's arguments are read from its attributes of the same names, where it has those.
    """
    kind = model if isinstance(model, type) else type(model)
    if not issubclass(kind, nn.Module):
        raise UserError(f"{model!r} is not a model. Give a config's name, or an nn.Module.")
    config = {"name": kind.__name__.lower(), "_target_": f"{kind.__module__}.{kind.__qualname__}"}
    _GIVEN[config["_target_"]] = kind
    if model is kind:
        return config
    digest = hashlib.sha256(repr(model).encode())
    for weights in model.state_dict().values():
        digest.update(weights.cpu().double().numpy().tobytes())
    config["_instance_"] = digest.hexdigest()[:16]
    _GIVEN[config["_instance_"]] = copy.deepcopy(model)
    known = {name: getattr(model, name, None) for name in inspect.signature(kind).parameters}
    return config | {n: v for n, v in known.items() if type(v) in (bool, int, float, str)}


def build(config: Mapping[str, Any], like: nn.Module | None = None) -> Estimator:
    """A network starts as a copy of `like`, or of the instance that the config was made from."""
    if (like := _GIVEN.get(config.get("_instance_", "")) if like is None else like) is not None:
        return NetworkEstimator(partial(copy.deepcopy, like))
    kind, arguments = model_class(config), arguments_of(config)
    try:
        inspect.signature(kind).bind(**arguments)
        if issubclass(kind, Estimator):
            return kind(**arguments)
        return NetworkEstimator(partial(kind, **arguments))
    except TypeError as error:
        raise UserError(f"{config['_target_']}: {error}. Correct the model's config.") from error
