"""From command-line words to a resolved config."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import (
    ConfigCompositionException,
    HydraException,
    MissingConfigException,
    OverrideParseException,
)
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ppg2abp.cli.compare_models import expand_models
from ppg2abp.cli.folder import FINISHED, escaped
from ppg2abp.cli.kinds import check_kinds, leaves
from ppg2abp.data.sources import plugin_configs
from ppg2abp.errors import NotFoundError, UserError, unknown
from ppg2abp.files import packaged

Config = dict[str, Any]
GROUPS = ("data", "preprocess", "quality", "model", "trainer", "logger", "search", "experiment")
# Values of these keys are taken as typed: Hydra's grammar would trip over most file names.
TEXT_KEYS = {"input", "root", "output_dir", "cache_dir", "checkpoint", "init_from", "cuff", "runs"}
TEXT_KEYS |= {"column"}
OVERRIDE = re.compile(r"([+~]{0,2})([\w./@-]+)=(.*)", re.DOTALL)
HYDRA = re.compile(r"hydra[./]")


@dataclass
class Request:
    command: str
    overrides: list[str] = field(default_factory=list)
    config_dir: Path | None = None
    config_file: Path | None = None
    multirun: bool = False


def quoted(text: str) -> str:
    return QuotedString(escaped(text), Quote.single).with_quotes()


def _path_list(value: str) -> str:
    """One path, or [a,b], as a list in Hydra's grammar. Items that come quoted are left alone."""
    if Path(value).exists() or not re.fullmatch(r"\[.*\]|null", value):
        return f"[{quoted(value)}]"
    if value == "null" or re.search(r"[\[,]\s*['\"]", value):
        return value
    return f"[{','.join(quoted(item.strip()) for item in value[1:-1].split(',') if item.strip())}]"


def _protect(word: str, multirun: bool) -> str:
    match = OVERRIDE.fullmatch(word)
    if match and match[2] == "checkpoints" and not multirun:
        return f"{match[1]}checkpoints={_path_list(match[3])}"
    if not match or match[2].rpartition(".")[2] not in TEXT_KEYS:
        return word
    value = match[3]
    already = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    sweep = multirun and "," in value and match[2] != "output_dir" and not Path(value).exists()
    if value in ("null", "") or already:
        return f"{match[1]}{match[2]}={value or 'null'}"
    return f"{match[1]}{match[2]}=" + ",".join(map(quoted, value.split(",") if sweep else [value]))


def parse(command: str, arguments: list[str]) -> Request:
    request = Request(command, multirun=bool({"-m", "--multirun"} & set(arguments)))
    words = iter(word for word in arguments if word not in ("-m", "--multirun"))
    for word in words:
        option, _, value = word.partition("=")
        if option in ("--config-dir", "-cd", "--config"):
            path = Path(value or next(words, "")).expanduser().resolve()
            if not (path.is_file() if option == "--config" else path.is_dir()):
                raise NotFoundError(f"{path}: not found. Check the path after {option}.")
            setattr(request, "config_file" if option == "--config" else "config_dir", path)
        elif word.startswith("--"):
            raise UserError(f"Unknown option {option}. Settings are written key=value; see --help.")
        elif command == "predict" and (Path(word).exists() or not OVERRIDE.fullmatch(word)):
            if any(override.startswith("input=") for override in request.overrides):
                raise UserError(f"{word}: predict takes one file. For several, give their folder.")
            request.overrides.append(f"input={quoted(word)}")
        else:
            request.overrides.append(_protect(word, request.multirun))
    for key in map(key_of, request.overrides):
        launcher = key.startswith(("hydra/launcher", "hydra.launcher."))
        if HYDRA.match(key) and key != "hydra.searchpath" and not (launcher and request.multirun):
            remedy = "Add --multirun." if launcher else "The run's folder is set by output_dir."
            raise UserError(f"{key} would have no effect. {remedy}")
    if request.config_dir:
        request.overrides.append(f"hydra.searchpath=[{quoted(f'file://{request.config_dir}')}]")
    return request


@contextmanager
def hydra_session(request: Request) -> Iterator[None]:
    """Hydra, looking in the packaged configs, with its errors as single lines."""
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


def key_of(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]


def _check_names(request: Request, overrides: list[str], defaults: Config) -> None:
    """Name a misspelt key before Hydra suggests adding it."""
    known = dict(leaves(defaults))
    for match in filter(None, map(OVERRIDE.fullmatch, overrides)):
        if not match[1] and match[2] not in known:
            close = get_close_matches(match[2], [*known, *GROUPS], n=1)
            hint = f"Did you mean '{close[0]}'? " if close else ""
            raise UserError(
                f"Unknown setting '{match[2]}'. {hint}See `ppg2abp {request.command} --help`."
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
    config = dict(defaults)
    for key, value in saved.items():
        if key not in (*defaults, "quality", "search"):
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


def compose(request: Request) -> Config:
    """The config of one job. Hydra's own settings are left to the sweep."""
    groups = (*GROUPS, "hydra.searchpath")
    choices = [o for o in request.overrides if key_of(o) in groups and not o.startswith("~")]
    values = [o for o in request.overrides if o not in choices and not HYDRA.match(key_of(o))]
    with hydra_session(request):
        name = request.command
        defaults: Any = OmegaConf.to_container(hydra.compose(name, choices))
        start = defaults
        if request.config_file:
            chosen = set(map(key_of, choices))
            start = _earlier(request, request.config_file, defaults, chosen)
            if "model" in start.keys() - chosen:  # its keys need not be the default model's
                defaults = defaults | {"model": start["model"]}
            name, choices = "ppg2abp_earlier_run", []
            ConfigStore.instance().store(name, start)
        _check_names(request, values, start)
        config = _resolve(hydra.compose(name, choices + values))
        if "models" in config:
            config["models"] = expand_models(config, request.overrides)
    check_kinds(config, defaults)
    return config
