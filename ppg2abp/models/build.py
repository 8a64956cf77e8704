"""A model from its config: `name`, `_target_`, and the arguments of that class or function."""

import copy
import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from ppg2abp.dsp.inputs import CUFF, PAST, Inputs
from ppg2abp.errors import UserError
from ppg2abp.models.contract import input_names
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.targets import call, parameters, resolve

#: Keys of a network's config that shape its inputs. Its constructor gets those that it names.
CONTEXT = ("extra_inputs", "past_windows", "past_stride", "cuff_readings")
#: The attribute in which a network from `create_model` carries the config that built it.
CONFIG_ATTRIBUTE = "_ppg2abp_config"
# The classes and instances that this process was given, by target and by digest.
_GIVEN: dict[str, Any] = {}


def is_model_class(found: Any) -> bool:
    """Tell whether something is a class of networks or estimators, and not some other callable."""
    return isinstance(found, type) and issubclass(found, nn.Module | Estimator)


def model_class(config: Mapping[str, Any]) -> Callable[..., Any]:
    """Return the class or function that a model's config names: given in Python, or imported."""
    target = str(config.get("_target_", ""))
    return _GIVEN.get(target) or resolve(target, "model")


def constructor_config(config: Mapping[str, Any], maker: Callable[..., Any]) -> dict[str, Any]:
    """Return a model's config without the keys that are meant for ppg2abp and not for `maker`.

    Those are `name`, and any of CONTEXT that `maker` has no parameter for.
    """
    ours = {"name", *(key for key in CONTEXT if key not in parameters(maker))}
    return {key: value for key, value in config.items() if key not in ours}


def config_of(model: Any) -> dict[str, Any]:
    """Return a config for a network given in Python as a class, a function or an instance.

    The object is remembered, so that `build` finds it even if it has no import path. An
    instance's arguments are read from its attributes of the same names, where it has those.
    """
    maker = model if isinstance(model, type) or inspect.isfunction(model) else type(model)
    if isinstance(maker, type) and not issubclass(maker, nn.Module):
        raise UserError(f"{model!r} is not a model. Give a config's name, or an nn.Module.")
    target = f"{maker.__module__}.{maker.__qualname__}"
    config = {"name": maker.__name__.lower(), "_target_": target}
    _GIVEN[target] = maker
    if model is maker:
        return config
    config["_instance_"] = _digest(model)
    _GIVEN[config["_instance_"]] = copy.deepcopy(model)
    return config | _arguments_of(model)


def _digest(network: nn.Module) -> str:
    """Return a short hash of a network's layers and weights, which tells instances apart."""
    digest = hashlib.sha256(repr(network).encode())
    for weights in network.state_dict().values():
        if isinstance(weights, Tensor) and not nn.parameter.is_lazy(weights):
            digest.update(weights.detach().cpu().double().numpy().tobytes())
    return digest.hexdigest()[:16]


def _arguments_of(network: nn.Module) -> dict[str, Any]:
    """Return the config that `create_model` left on a network, or else guess its arguments.

    The guess is its plain attributes that are named as arguments of its constructor or as CONTEXT.
    """
    if config := getattr(network, CONFIG_ATTRIBUTE, None):
        return dict(config)
    names = [*inspect.signature(type(network)).parameters, *CONTEXT]
    known = {name: getattr(network, name, None) for name in names}
    return {name: value for name, value in known.items() if type(value) in (bool, int, float, str)}


def inputs_of(network: nn.Module) -> Inputs:
    """Return what a network that was made in Python takes."""
    return _inputs(network, _arguments_of(network), type(network))


def _inputs(network: nn.Module, config: Mapping[str, Any], maker: Callable[..., Any]) -> Inputs:
    """Work out which inputs a network takes, and how many past windows and readings it sees.

    The names come from its `forward`, and the rest from its config or its constructor's defaults.
    """
    arguments = parameters(maker).items()
    given = {name: each.default for name, each in arguments if each.default is not each.empty}
    given = {key: value for key, value in (given | dict(config)).items() if value is not None}
    inputs = Inputs(input_names(network, given.get("extra_inputs", ())))
    used = dict.fromkeys(("past_windows", "past_stride"), inputs.among(PAST))
    used["cuff_readings"] = inputs.among(CUFF)
    return replace(inputs, **{key: given[key] for key in used if used[key] and key in given})


def build(config: Mapping[str, Any], like: Any = None, inputs: Inputs | None = None) -> Estimator:
    """Build the untrained estimator that a model's config describes.

    A network starts as a copy of `like`, or of the instance that the config was made from. A class
    as `like` stands in for the config's. `inputs` are those that it was trained with; by default
    they are read from its `forward`.
    """
    maker: Callable[..., Any]
    make: Callable[[], Any]
    like = _GIVEN.get(config.get("_instance_", "")) if like is None else like
    if isinstance(like, nn.Module):
        maker, make = type(like), partial(copy.deepcopy, like)
    else:
        maker = like or model_class(config)
        make = partial(call, maker, constructor_config(config, maker), "model")
    # A class that is no model is refused before it can do anything.
    is_other_class = isinstance(maker, type) and not is_model_class(maker)
    model = None if is_other_class else make()
    if isinstance(model, Estimator):
        return model
    if not isinstance(model, nn.Module):
        raise UserError(
            f"'{config['_target_']}' is not a model. model._target_ must name an nn.Module class, "
            "or a function that returns an nn.Module."
        )
    return NetworkEstimator(make, model, inputs or _inputs(model, config, maker))
