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
from ppg2abp.experiments.folder import FINISHED, escaped, read_run
from ppg2abp.experiments.old_configs import from_format_1
from ppg2abp.experiments.settings import Config
from ppg2abp.files import packaged
from ppg2abp.validation import check_kinds

TRAINING = ("loss", "optimizer", "scheduler", "augment", "callbacks", "trainer", "logger")
GROUPS = ("data", "preprocess", "quality", "model", *TRAINING, "search", "experiment")
INHERITED = ("model", "preprocess", "quality")  # what `init_from` brings
CHANGE = re.compile(r"~|[^=]*=\{")
HYDRA = re.compile(r"hydra[./]")


@dataclass
class Request:
    """`values` are set after `overrides`, by dotted key, and need none of Hydra's quoting."""

    command: str
    overrides: list[str] = field(default_factory=list)
    config_file: Path | None = None
    multirun: bool = False
    values: dict[str, Any] = field(default_factory=dict)


def quoted(text: str) -> str:
    return QuotedString(escaped(text), Quote.single).with_quotes()


def search_path(*config_dirs: Path) -> str:
    return f"hydra.searchpath=[{','.join(quoted(f'file://{each}') for each in config_dirs)}]"


def leaves(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every key with its dotted name, sections too."""
    for key, value in node.items():
        yield f"{prefix}{key}", value
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")


@contextmanager
def hydra_session(request: Request) -> Iterator[None]:
    """Hydra, looking in the packaged configs, with its errors as single lines."""
    callers = GlobalHydra.instance().hydra  # a user's own Hydra program may be calling
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(packaged("configs")), "ppg2abp", version_base="1.3"):
            chosen = [o.partition("=")[2] for o in request.overrides if key_of(o) == "data"]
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
    return override.lstrip("+~").partition("=")[0]


def _check_names(request: Request, keys: list[str], defaults: Config) -> None:
    """Name a misspelt key before Hydra suggests adding it."""
    known = dict(leaves(defaults))
    for key in keys:
        if re.fullmatch(r"[\w./@-]+", key) and key not in known:
            close = get_close_matches(key, [*known, *GROUPS], n=1)
            hint = f"Did you mean '{close[0]}'? " if close else ""
            if key.startswith("quality.") and not defaults.get("quality"):
                hint = "Name the gate to change as well, as in quality=default. "
            raise UserError(
                f"Unknown setting '{key}'. {hint}See `ppg2abp {request.command} --help`."
            )


def _resolve(config: DictConfig) -> Config:
    try:
        resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise UserError(f"{error.full_key} is not set. Add {error.full_key}=... .") from error
    except OmegaConfBaseException as error:
        raise UserError(f"The config cannot be resolved: {str(error).splitlines()[0]}") from error
    return resolved


def _earlier(request: Request, file: Path, defaults: Config, chosen: set[str]) -> Config:
    """An earlier run's config over today's defaults. A group `chosen` now replaces its own."""
    if "experiment" in chosen:
        raise UserError("Give --config or experiment=, not both.")
    try:
        saved: Any = OmegaConf.to_container(OmegaConf.load(file))
    except (yaml.YAMLError, OSError, ValueError, AssertionError) as error:
        raise UserError(f"{file}: is not a config ({error}). Give a run's config.yaml.") from error
    if not isinstance(saved, dict) or not saved:
        raise UserError(f"{file}: holds no settings. Give a run's config.yaml.")
    if read_run(file.parent).get("format_version") == 1:
        saved = from_format_1(request.command, saved)
    config = dict(defaults)
    for key, value in saved.items():
        if key not in (*defaults, "quality", "preprocess", "search"):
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


def _asked(request: Request, config: Config) -> Config:
    """Of each section that `init_from` brings, what the user has asked for themselves."""
    keys = {key_of(word) for word in (*request.overrides, *request.values)}
    plain: Any = OmegaConf.to_container(hydra.compose("train"), resolve=True)
    asked = {}
    for name in INHERITED:
        own = {key.split(".")[1] for key in keys if key.startswith(f"{name}.")}
        differs = not own and config[name] != plain[name] and not keys & {"preprocess.fs_hz"}
        whole = request.config_file or name in keys or differs or (own and name == "quality")
        asked[name] = config[name] if whole else {k: config[name].get(k) for k in own} or None
    return asked


def _composed(request: Request, choices: list[str], words: list[str]) -> DictConfig:
    """The chosen groups with the overrides in `words`, whose names are checked."""
    name = request.command
    if not request.config_file and not request.values:
        with suppress(HydraException):  # composing is slow, and once is enough unless it fails
            return hydra.compose(name, choices + words)
    defaults = hydra.compose(name, choices)
    start: Any = OmegaConf.to_container(defaults)
    if request.config_file:
        start = _earlier(request, request.config_file, start, set(map(key_of, choices)))
        name, choices = "ppg2abp_earlier_run", []
        ConfigStore.instance().store(name, start)
    start |= {key: value for key, value in request.values.items() if key in GROUPS}
    keys = [word.partition("=")[0] for word in words if "=" in word]
    _check_names(request, [*keys, *request.values], start)
    return hydra.compose(name, choices + words) if words or request.config_file else defaults


def compose(request: Request) -> Config:
    """The config of one job. Hydra's own settings are left to the sweep."""
    groups = (*GROUPS, "hydra.searchpath")
    # With a {dict} for its value, a group's key changes settings and chooses nothing.
    choices = [o for o in request.overrides if key_of(o) in groups and not CHANGE.match(o)]
    words = [o for o in request.overrides if o not in choices and not HYDRA.match(key_of(o))]
    search = [word for word in choices if word.startswith("hydra.searchpath")]
    with hydra_session(request):
        composed = _composed(request, choices, words)
        for key, value in request.values.items():
            OmegaConf.update(composed, key_of(key), escaped(value), merge=False, force_add=True)
        config = _resolve(composed)
        if "models" in config:
            from ppg2abp.experiments.model_entries import whole_model  # it needs torch

            entries = config["models"] if isinstance(config["models"], list) else [config["models"]]
            config["models"] = [whole_model(e, config, GROUPS, search) for e in entries if e]
        check_kinds(import_module(f"ppg2abp.experiments.{request.command}").Settings, config)
        return config | _asked(request, config) if config.get("init_from") else config
