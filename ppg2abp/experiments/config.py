"""From Hydra's overrides to a resolved and checked config."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import (
    ConfigCompositionException,
    HydraException,
    MissingConfigException,
    OverrideParseException,
)
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ppg2abp.data.sources import plugin_configs
from ppg2abp.errors import UserError, unknown
from ppg2abp.experiments.config_cache import compose_config
from ppg2abp.experiments.folder import FINISHED, escaped, read_run
from ppg2abp.experiments.old_configs import from_format_1, with_old_weights
from ppg2abp.experiments.settings import Config
from ppg2abp.files import packaged
from ppg2abp.validation import check_kinds

TRAINING = ("loss", "optimizer", "scheduler", "augment", "callbacks", "trainer", "logger")
GROUPS = (
    "data",
    "preprocess",
    "quality",
    "model",
    *TRAINING,
    "corruptions",
    "search",
    "experiment",
)
INHERITED = ("model", "preprocess", "quality")  # what `init_from` brings
# With ~ before it or a {dict} for its value, a group's key changes settings and chooses nothing.
NO_CHOICE = re.compile(r"~|[^=]*=\{")
HYDRA = re.compile(r"hydra[./]")


@dataclass
class Request:
    """What a command was asked to do, before Hydra composes it.

    `values` are set after `overrides`, by dotted key, and need none of Hydra's quoting.
    """

    command: str
    overrides: list[str] = field(default_factory=list)
    config_file: Path | None = None
    multirun: bool = False
    values: dict[str, Any] = field(default_factory=dict)


def quoted(text: str) -> str:
    """Quote text for Hydra's grammar, so that it is taken as it is and nothing is interpolated."""
    return QuotedString(escaped(text), Quote.single).with_quotes()


def search_path(*config_dirs: Path) -> str:
    """Return the override that makes Hydra look for configs in these folders too."""
    return f"hydra.searchpath=[{','.join(quoted(f'file://{each}') for each in config_dirs)}]"


def leaves(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of everything in a nested config, sections included."""
    for key, value in node.items():
        yield f"{prefix}{key}", value
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")


@contextmanager
def hydra_session(request: Request) -> Iterator[None]:
    """Start Hydra on the packaged configs for the block, and turn its errors into single lines.

    Any Hydra that the caller had running is put back afterwards.
    """
    callers = GlobalHydra.instance().hydra  # a user's own Hydra program may be calling
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(packaged("configs")), "ppg2abp", version_base="1.3"):
            chosen = [
                each.partition("=")[2] for each in request.overrides if key_of(each) == "data"
            ]
            for name, options in plugin_configs(chosen).items():
                ConfigStore.instance().store(name, options, group="data")
            yield
    except UserError:
        raise
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        raise unknown(group or "config", name, error.options or []) from error
    except OverrideParseException as error:
        raise UserError(
            f"Cannot read '{error.override}'. Write key=value, and quote a value that has "
            "spaces or brackets: \"key='a (b)'\"."
        ) from error
    except ConfigCompositionException as error:
        absent = re.match(r"Could not override '(\w+)'. No match in the defaults", str(error))
        cause = f"`ppg2abp {request.command}` has no setting '{absent[1]}'." if absent else error
        raise UserError(f"{cause} See `ppg2abp {request.command} --help`.") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        raise UserError(f"{error} See `ppg2abp {request.command} --help`.") from error
    finally:
        GlobalHydra.instance().hydra = callers


def key_of(override: str) -> str:
    """Return the key of an override such as `+training.lr=0.1`, without its prefix or value."""
    return override.lstrip("+~").partition("=")[0]


def _check_names(request: Request, keys: list[str], defaults: Config) -> None:
    """Refuse a key that the config lacks, naming the nearest, before Hydra suggests adding it."""
    known = dict(leaves(defaults))
    for key in keys:
        if re.fullmatch(r"[\w./@-]+", key) and key not in known:
            close = get_close_matches(key, [*known, *GROUPS], n=1)
            hint = f"Did you mean '{close[0]}'? " if close else ""
            if key.startswith("quality.") and not defaults.get("quality"):
                hint = "Name the gate to change as well, as in quality=default. "
            if key.startswith("corruptions.") and not defaults.get("corruptions"):
                hint = "Name the corruptions to change as well, as in corruptions=default. "
            raise UserError(
                f"Unknown setting '{key}'. {hint}See `ppg2abp {request.command} --help`."
            )


def _resolve(config: DictConfig) -> Config:
    """Return a config as plain dicts with every `${...}` filled in, or say what is not set."""
    try:
        resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise UserError(f"{error.full_key} is not set. Add {error.full_key}=... .") from error
    except OmegaConfBaseException as error:
        if unset := re.search(r"Missing mandatory value: (\S+)", str(error)):  # behind a ${...}
            raise UserError(f"{unset[1]} is not set. Add {unset[1]}=... .") from error
        raise UserError(f"The config cannot be resolved: {str(error).splitlines()[0]}") from error
    return resolved


def _from_earlier_run(request: Request, file: Path, defaults: Config, chosen: set[str]) -> Config:
    """Return an earlier run's config.yaml laid over today's defaults, for --config.

    A group that is `chosen` on this command line replaces the one in the file.
    """
    if "experiment" in chosen:
        raise UserError("Give --config or experiment=, not both.")
    try:
        saved: Any = OmegaConf.to_container(OmegaConf.load(file))
    except (yaml.YAMLError, OSError, ValueError, AssertionError) as error:
        raise UserError(f"{file}: is not a config ({error}). Give a run's config.yaml.") from error
    if not isinstance(saved, dict) or not saved:
        raise UserError(f"{file}: holds no settings. Give a run's config.yaml.")
    earlier = read_run(file.parent)
    if earlier.get("format_version") == 1:
        saved = from_format_1(request.command, saved)
    elif earlier.get("written_by") == "1.1.0":
        saved = with_old_weights(saved, "_v2")
    config = dict(defaults)
    for key, value in saved.items():
        if key not in (*defaults, "quality", "preprocess", "corruptions", "search"):
            raise UserError(
                f"{file}: `ppg2abp {request.command}` has no setting '{key}'. Use the command "
                "that wrote the file."
            )
        if key not in GROUPS and isinstance(value, dict) and isinstance(defaults[key], dict):
            config[key] = defaults[key] | value
        elif key not in chosen:
            config[key] = value
    # A repeat resumes the run if that is unfinished, and never replaces it unasked.
    if (file.parent / FINISHED).exists():
        config["output_dir"] = None
    return config | {"overwrite": False}


def _asked_of_inherited(request: Request, config: Config) -> Config:
    """Return only what the user has asked for in each section that `init_from` would bring.

    That is the whole section if they chose it, the single settings that they typed, or else None.
    The checkpoint fills in the rest, and so a request can be told from a default.
    """
    keys = {key_of(word) for word in (*request.overrides, *request.values)}
    defaults: Any = OmegaConf.to_container(compose_config("train"), resolve=True)
    asked: Config = {}
    for section in INHERITED:
        typed = {key.split(".")[1] for key in keys if key.startswith(f"{section}.")}
        # A model's config refers to the rate, so a typed rate alone changes it too.
        differs = config[section] != defaults[section] and "preprocess.fs_hz" not in keys
        is_chosen = section in keys or request.config_file or (differs and not typed)
        if section == "model" and is_chosen and not differs and not request.config_file:
            # `model=cascade` fits any cascade, since that config changes between releases.
            asked[section] = {key: config[section].get(key) for key in ("_target_", *typed)}
        elif is_chosen or (typed and section == "quality"):  # a gate is only ever given whole
            asked[section] = config[section]
        else:
            asked[section] = {key: config[section].get(key) for key in typed} or None
    return asked


def _composed(request: Request, choices: list[str], words: list[str]) -> DictConfig:
    """Compose a command's config from the groups' `choices` and the overrides in `words`.

    It starts from an earlier run's file if there is one. A misspelt key is refused by name.
    """
    name = request.command
    if not request.config_file and not request.values:
        with suppress(HydraException):  # composing is slow, and once is enough unless it fails
            return compose_config(name, choices, words)
    defaults = compose_config(name, choices)
    start: Any = OmegaConf.to_container(defaults)
    if request.config_file:
        start = _from_earlier_run(request, request.config_file, start, set(map(key_of, choices)))
        name, choices = "ppg2abp_earlier_run", []
        ConfigStore.instance().store(name, start)
    start |= {key: value for key, value in request.values.items() if key in GROUPS}
    keys = [word.partition("=")[0] for word in words if "=" in word]
    _check_names(request, [*keys, *request.values], start)
    return compose_config(name, choices, words) if words or request.config_file else defaults


def compose(request: Request) -> Config:
    """Return the resolved config of one job, with each setting's type checked.

    Hydra's own settings are left to the sweep.
    """
    groups = (*GROUPS, "hydra.searchpath")
    choices, words = [], []  # such as model=ridge, and such as training.lr=0.1
    for override in request.overrides:
        if key_of(override) in groups and not NO_CHOICE.match(override):
            choices.append(override)
        elif not HYDRA.match(key_of(override)):
            words.append(override)
    search = [word for word in choices if word.startswith("hydra.searchpath")]
    with hydra_session(request):
        composed = _composed(request, choices, words)
        for key, value in request.values.items():
            OmegaConf.update(composed, key_of(key), escaped(value), merge=False, force_add=True)
        config = _resolve(composed)
        if "models" in config:
            from ppg2abp.experiments.model_entries import whole_model  # it needs torch

            entries = config["models"] if isinstance(config["models"], list) else [config["models"]]
            config["models"] = [
                whole_model(entry, config, GROUPS, search) for entry in entries if entry
            ]
        check_kinds(import_module(f"ppg2abp.experiments.{request.command}").Settings, config)
        if config.get("init_from"):
            config |= _asked_of_inherited(request, config)
        return config
