"""The `models` of a comparison as whole configs, so that its config.yaml repeats it."""

from typing import Any

import hydra
from omegaconf import OmegaConf, open_dict

from ppg2abp.cli.folder import escaped
from ppg2abp.errors import UserError


def _whole(entry: Any, config: dict[str, Any], search: list[str]) -> dict[str, Any]:
    own = {"model": entry} if isinstance(entry, str) else entry
    if not isinstance(own, dict) or not ("model" in own or {"name", "_target_"} <= set(own)):
        raise UserError(f"models has {entry}. Give a name, or {{model: NAME, name: LABEL, ...}}.")
    if "model" not in own:
        return own
    named = hydra.compose("run", [*search, f"+model={own['model']}"])
    with open_dict(named):  # a model's config may refer to the run's other settings
        named.merge_with(escaped(config))
    base: Any = OmegaConf.to_container(named.model, resolve=True)
    return {"name": own["model"]} | base | {k: value for k, value in own.items() if k != "model"}


def expand_models(config: dict[str, Any], overrides: list[str]) -> list[dict[str, Any]]:
    """Call it inside a Hydra session. An item is a name, or has `model` and its own settings."""
    search = [word for word in overrides if word.startswith("hydra.searchpath")]
    entries = config["models"] if isinstance(config["models"], list) else [config["models"]]
    return [_whole(entry, config, search) for entry in entries if entry is not None]
