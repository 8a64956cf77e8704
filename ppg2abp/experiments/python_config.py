"""A command's config from the `settings` that Python's functions take."""

import inspect
from collections.abc import Mapping
from typing import Any

from ppg2abp.errors import UserError
from ppg2abp.experiments.config import GROUPS, Request, compose, quoted, search_path
from ppg2abp.experiments.settings import Config
from ppg2abp.files import plain, user_path

Overrides = Mapping[str, Any] | None
RECIPE = ("loss", "optimizer", "scheduler", "augment", "callbacks")


def _as_section(group: str, value: Any) -> Any:
    """Turn a class or a function into a config section that names it by its import path.

    Any other object is refused, since a run's config.yaml could not hold it.
    """
    if inspect.isclass(value) or inspect.isfunction(value):
        target = f"{value.__module__}.{value.__qualname__}"
        if "<" not in target:  # a lambda, or one defined inside a function
            return {"_target_": target}
        raise UserError(f"settings: {group} has no import path. Use `def` at a file's top level.")
    if isinstance(value, dict | list | None):
        return value
    raise UserError(
        f"settings: {group} cannot be this {type(value).__name__}. Give a config's name, a class "
        "or function that can be imported, or {'_target_': 'MODULE.NAME', 'ARGUMENT': ...}."
    )


def _without_objects(key: str, value: Any) -> Any:
    """Return a setting's value, with a user's own classes and functions named by their paths."""
    if key == "metrics" and value is not None:
        if not isinstance(value, dict):
            raise UserError("settings: metrics must name each function, as {'median': median}.")
        return {name: _as_section(f"metrics.{name}", each) for name, each in value.items()}
    is_own_code = callable(value) and (
        key == "cuff_method" or key.lstrip("+").startswith(("quality.", "corruptions."))
    )
    return _as_section(key, value) if key in RECIPE or is_own_code else value


def config_for(command: str, *layers: Overrides) -> Config:
    """Compose a command's config from layers of settings, of which the later ones win.

    Text given for a group, such as `model`, chooses a config, also from the folder `config_dir`.
    """
    request = Request(command)
    for layer in layers:
        for key, value in plain(dict(layer or {})).items():
            request.values.pop(key, None)
            if key == "config_dir":
                request.overrides.append(search_path(user_path(value).resolve()))
            elif key in GROUPS and isinstance(value, str):
                request.overrides = [o for o in request.overrides if not o.startswith(f"{key}=")]
                request.overrides.append(f"{key}={quoted(value)}")
            else:
                request.values[key] = _without_objects(key, value)
    config = compose(request)
    if "search" in config:
        raise UserError("A search runs from the command line: ppg2abp train search=default.")
    return config
