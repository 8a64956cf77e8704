"""Objects from configs with a `_target_`, as in Hydra, which a checkpoint loads without."""

import inspect
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from ppg2abp.errors import UserError

VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def resolve(target: Any, section: str) -> Callable[..., Any]:
    try:
        found = pkgutil.resolve_name(str(target))
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise UserError(
            f"'{target}' cannot be imported ({error}). Check {section}._target_, and install its "
            "package or add its folder to PYTHONPATH."
        ) from error
    if not callable(found):
        raise UserError(f"{section}._target_={target} is no class or function. Name one.")
    return found


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Those that have a name of their own, in order."""
    try:
        found = inspect.signature(function).parameters
    except ValueError:  # written in C
        return {}
    return {name: each for name, each in found.items() if each.kind not in VARIADIC}


def nodes(config: Any) -> Iterator[Mapping[str, Any]]:
    """Every section with a `_target_`, at any depth."""
    if isinstance(config, Mapping):
        if "_target_" in config:
            yield config
        config = list(config.values())
    if isinstance(config, list | tuple):
        for item in config:
            yield from nodes(item)


def arguments_of(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if not str(key).startswith("_")}


def call(function: Callable[..., Any], config: Mapping[str, Any], section: str, *first: Any) -> Any:
    """`function` with the config's arguments, whose own targets are built first."""
    nested = instantiate if config.get("_recursive_", True) else lambda value, _: value
    given = [*first, *nested(config.get("_args_", []), section)]
    named = {key: nested(value, f"{section}.{key}") for key, value in arguments_of(config).items()}
    if config.get("_partial_"):
        return partial(function, *given, **named)
    try:
        return function(*given, **named)
    except UserError:
        raise
    except (TypeError, ValueError, OSError) as error:
        raise UserError(f"{config['_target_']}: {error}. Correct the {section} config.") from error


def instantiate(config: Any, section: str) -> Any:
    """A value of a config, with each section that has a `_target_` built."""
    if isinstance(config, list):
        return [instantiate(item, section) for item in config]
    if not isinstance(config, Mapping):
        return config
    if "_target_" in config:
        return call(resolve(config["_target_"], section), config, section)
    return {key: instantiate(value, f"{section}.{key}") for key, value in config.items()}
