"""An item of `compare`'s `models` as a whole config, so that config.yaml repeats the comparison."""

import inspect
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from ppg2abp.errors import UserError
from ppg2abp.evaluation.comparison import RECIPE
from ppg2abp.experiments.config_cache import compose_config
from ppg2abp.experiments.fitting import FittingSettings
from ppg2abp.experiments.folder import escaped
from ppg2abp.experiments.settings import Config, ScoringSettings
from ppg2abp.models.build import model_class

SHARED = ("seed", "quality")  # one gate chooses the windows, and no model picks its own luck
SECTIONS = FittingSettings.model_fields.keys() - {*ScoringSettings.model_fields, *SHARED}


def _run_settings(entry: Config, target: str) -> Config:
    """Return the keys of one model's entry that are the run's settings, such as `training.lr`.

    An argument of the model's constructor, `target`, is not one, even if it has such a name. A
    setting that all models must share is refused.
    """
    section_of = {key: key.partition(".")[0] for key in entry}
    asked = set(section_of.values()).intersection([*FittingSettings.model_fields, "calibration"])
    if asked:
        asked -= inspect.signature(model_class({"_target_": target})).parameters.keys()
    for name in sorted(asked - SECTIONS):
        raise UserError(
            f"models: {name} is the same for every model, so set it outside the list. A model may "
            f"have its own {', '.join(sorted(SECTIONS))}."
        )
    return {key: value for key, value in entry.items() if section_of[key] in asked}


def _set(
    run: DictConfig, key: str, value: Any, groups: tuple[str, ...], search_path: list[str]
) -> None:
    """Set one key of a run's config to a model's own value.

    The name of a group's choice, or another `_target_`, replaces the whole section. Any other value
    is merged into it.
    """
    replaces = isinstance(value, dict) and "_target_" in value
    if key in groups and isinstance(value, str):
        chosen: Any = OmegaConf.to_container(
            compose_config("run", [*search_path, f"+{key}={value}"])
        )
        value, replaces = chosen[key], True
    else:
        value = escaped(value)
    OmegaConf.update(run, key, value, merge=not replaces, force_add=True)


def whole_model(
    entry: Any, config: Config, groups: tuple[str, ...], search_path: list[str]
) -> Config:
    """Expand one item of `compare`'s `models`, a name or a dict, into a model's whole config.

    Settings of the run that the item changes for itself go under RECIPE. `config` is the run's, and
    `search_path` holds the overrides that tell Hydra where to look.
    """
    own = {"model": entry} if isinstance(entry, str) else entry
    if not isinstance(own, dict) or not ("model" in own or {"name", "_target_"} <= set(own)):
        raise UserError(f"models has {entry}. Give a name, or {{model: NAME, name: LABEL, ...}}.")
    run = compose_config(
        "run", [*search_path, f"+model={own['model']}"] if "model" in own else search_path
    )
    with open_dict(run):  # a model's config may refer to the run's other settings
        run.merge_with(escaped(config), {"model": {}})
    changes = _run_settings(own, own.get("_target_") or run.model.get("_target_"))
    for key, value in changes.items():
        _set(run, key, value, groups, search_path)
    resolved: Any = OmegaConf.to_container(run, resolve=True)
    model = {"name": own.get("model")} | resolved["model"]
    model |= {key: value for key, value in own.items() if key not in ("model", *changes)}
    recipe = {name: resolved[name] for name in (key.partition(".")[0] for key in changes)}
    if recipe:
        model[RECIPE] = model.get(RECIPE, {}) | recipe
    return model
