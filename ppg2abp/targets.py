"""Building objects from configs with a `_target_`, through Hydra's `instantiate`.

This runs whatever a config names, so a checkpoint's config must pass `inference.trust` first.
"""

import inspect
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from ppg2abp.errors import UserError

VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def resolve(target: Any, section: str) -> Callable[..., Any]:
    """Import the class or function at the dotted path `target`, from the config's `section`."""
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
    """Return a function's parameters by name and in order, without `*args` and `**kwargs`."""
    try:
        found = inspect.signature(function).parameters
    except ValueError:  # a function written in C may have no signature
        return {}
    return {name: each for name, each in found.items() if each.kind not in VARIADIC}


def nodes(config: Any) -> Iterator[Mapping[str, Any]]:
    """Yield every section of a config that has a `_target_`, at any depth."""
    if isinstance(config, Mapping):
        if "_target_" in config:
            yield config
        for value in config.values():
            yield from nodes(value)
    elif isinstance(config, list | tuple):
        for item in config:
            yield from nodes(item)


def arguments_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a section's keyword arguments: all but the keys that start with an underscore."""
    return {key: value for key, value in config.items() if not str(key).startswith("_")}


def instantiate(config: Any, section: str) -> Any:
    """Build the object that a section's `_target_` names. Any other value is returned as it is."""
    if not isinstance(config, Mapping) or "_target_" not in config:
        return config
    return call(resolve(config["_target_"], section), config, section)


def call(function: Callable[..., Any], config: Mapping[str, Any], section: str, *first: Any) -> Any:
    """Call `function` with `first` and then the arguments in `config`, whose own targets are built.

    `function` stands in for the config's `_target_`, so it needs no import path. A bad argument
    is raised as a UserError that names the config's `section`.
    """
    from hydra.errors import InstantiationException  # slow to import, so only when it is needed
    from hydra.utils import instantiate as hydra_instantiate

    # Given a bare function, Hydra would look it up again by its name.
    hydra_config = _for_hydra(config) | {"_target_": partial(function)}
    hydra_config["_args_"] = [*map(_sealed, first), *hydra_config["_args_"]]
    try:
        return hydra_instantiate(hydra_config, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
    bad_config = (TypeError, ValueError, OSError, ImportError, InstantiationException)
    if isinstance(cause, UserError) or not isinstance(cause, bad_config):
        raise cause
    raise UserError(f"{config['_target_']}: {cause}. Correct the {section} config.") from cause


def _for_hydra(value: Any) -> Any:
    """Return a copy of a config in which Hydra finds nothing to interpolate.

    Our configs are resolved already, and a checkpoint's must not read the environment through
    `${oc.env:...}`. Hydra resolves even an escaped `${`, so such text is handed over sealed.
    """
    if isinstance(value, Mapping) and "_target_" in value:
        convert = _for_hydra if value.get("_recursive_", True) else _sealed
        # Hydra's `_convert_` is left out: it could make a DictConfig, which resolves when read.
        return {
            "_target_": _for_hydra(value["_target_"]),
            "_partial_": bool(value.get("_partial_")),
            "_args_": [convert(item) for item in value.get("_args_", [])],
            **{key: convert(item) for key, item in arguments_of(value).items()},
        }
    if isinstance(value, Mapping):
        return {key: _for_hydra(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_for_hydra(item) for item in value]
    is_plain_text = isinstance(value, str) and "${" not in value and value != "???"
    if is_plain_text or value is None or type(value) in (bool, int, float):
        return value
    return _sealed(value)


def _sealed(value: Any) -> dict[str, Any]:
    """Return a section that Hydra builds into `value` itself, without reading or copying it."""
    return {"_target_": partial(lambda: value)}


def named_callable(
    given: Any, section: str, takes: tuple[str, ...]
) -> tuple[str, Callable[..., Any]]:
    """Return a user's own function with its name, once it is known to accept what it `takes`.

    `given` is the function itself, or a section with a `_target_`. The section's other settings
    are a function's further arguments, or those that a class is built with.
    """
    if isinstance(given, Mapping):
        if "_target_" not in given:
            raise UserError(f"{section} has no _target_. Name a class or a function there.")
        name, target = str(given["_target_"]), resolve(given["_target_"], section)
        given = call(target, {**given, "_partial_": not inspect.isclass(target)}, section)
    else:
        name = getattr(given, "__name__", type(given).__name__)
    try:
        inspect.signature(given).bind(*takes)
    except (TypeError, ValueError) as error:
        raise UserError(
            f"{section}: {name} cannot be called with ({', '.join(takes)}): {error}. Correct it."
        ) from error
    return name.rpartition(".")[2], given
