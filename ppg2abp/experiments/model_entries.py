"""An item of `compare`'s `models` as a whole config, so that config.yaml repeats the comparison."""

import inspect
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf, open_dict

from ppg2abp.errors import UserError
from ppg2abp.evaluation.comparison import RECIPE
from ppg2abp.experiments.fitting import FittingSettings
from ppg2abp.experiments.folder import escaped
from ppg2abp.experiments.settings import Config, ScoringSettings
from ppg2abp.models.build import model_class

SHARED = ("seed", "quality")  # one gate chooses the windows, and no model picks its own luck
SECTIONS = FittingSettings.model_fields.keys() - {*ScoringSettings.model_fields, *SHARED}


def _own_sections(entry: Config, target: str) -> Config:
    """The settings of an entry that belong to the run. A constructor's own argument comes first."""
    heads = {key: key.partition(".")[0] for key in entry}
    asked = set(heads.values()).intersection([*FittingSettings.model_fields, "calibration"])
    if asked:
        asked -= inspect.signature(model_class({"_target_": target})).parameters.keys()
    for name in sorted(asked - SECTIONS):
        raise UserError(
            f"models: {name} is the same for every model, so set it outside the list. A model may "
            f"have its own {', '.join(sorted(SECTIONS))}."
        )
    return {key: value for key, value in entry.items() if heads[key] in asked}


def _apply(run: DictConfig, key: str, value: Any, groups: tuple[str, ...], find: list[str]) -> None:
    """A group's name or another `_target_` replaces a section. Other settings change it."""
    whole = isinstance(value, dict) and "_target_" in value
    if key in groups and isinstance(value, str):
        chosen: Any = OmegaConf.to_container(hydra.compose("run", [*find, f"+{key}={value}"]))
        value, whole = chosen[key], True
    else:
        value = escaped(value)
    OmegaConf.update(run, key, value, merge=not whole, force_add=True)


def whole_model(entry: Any, config: Config, groups: tuple[str, ...], find: list[str]) -> Config:
    """`config` is the run's, and `find` holds the overrides that tell Hydra where to look."""
    own = {"model": entry} if isinstance(entry, str) else entry
    if not isinstance(own, dict) or not ("model" in own or {"name", "_target_"} <= set(own)):
        raise UserError(f"models has {entry}. Give a name, or {{model: NAME, name: LABEL, ...}}.")
    run = hydra.compose("run", [*find, f"+model={own['model']}"] if "model" in own else find)
    with open_dict(run):  # a model's config may refer to the run's other settings
        run.merge_with(escaped(config), {"model": {}})
    changes = _own_sections(own, own.get("_target_") or run.model.get("_target_"))
    for key, value in changes.items():
        _apply(run, key, value, groups, find)
    resolved: Any = OmegaConf.to_container(run, resolve=True)
    model = {"name": own.get("model")} | resolved["model"]
    model |= {key: value for key, value in own.items() if key not in ("model", *changes)}
    recipe = {name: resolved[name] for name in (key.partition(".")[0] for key in changes)}
    return model | {RECIPE: model.get(RECIPE, {}) | recipe} if recipe else model
