"""From command-line words to a resolved config."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ppg2abp.errors import NotFoundError, UserError, unknown
from ppg2abp.files import packaged

Config = dict[str, Any]
GROUPS = ("data", "preprocess", "quality", "model", "trainer", "logger", "experiment")
# Values of these keys are taken as typed: Hydra's grammar would trip over most file names.
TEXT_KEYS = {"input", "root", "output_dir", "cache_dir", "checkpoint", "init_from", "cuff", "runs"}
TEXT_KEYS |= {"column"}
OVERRIDE = re.compile(r"([+~]{0,2})([\w./@-]+)=(.*)", re.DOTALL)


@dataclass
class Request:
    command: str
    overrides: list[str] = field(default_factory=list)
    config_dir: Path | None = None
    config_file: Path | None = None
    multirun: bool = False


def quoted(text: str) -> str:
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()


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
    if request.config_dir:
        request.overrides.append(f"hydra.searchpath=[{quoted(f'file://{request.config_dir}')}]")
    return request


def _leaves(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        yield f"{prefix}{key}", value
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")


def _compose(request: Request, overrides: list[str]) -> DictConfig:
    file = request.config_file or packaged("configs") / f"{request.command}.yaml"
    try:
        with hydra.initialize_config_dir(str(file.parent), version_base="1.3"):
            return hydra.compose(file.name, overrides)
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        raise unknown(group or "config", name, error.options or []) from error
    except OverrideParseException as error:
        raise UserError(
            f"Cannot read '{error.override}'. Write key=value, and quote a value that has "
            "spaces or brackets: \"key='a (b)'\"."
        ) from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        raise UserError(f"{file.name}: {error} See `ppg2abp {request.command} --help`.") from error


def _check(request: Request, defaults: Config) -> None:
    """Name a misspelt key before Hydra suggests adding it."""
    known = dict(_leaves(defaults))
    for match in filter(None, map(OVERRIDE.fullmatch, request.overrides)):
        if not match[1] and match[2] not in (*known, *GROUPS) and not match[2].startswith("hydra"):
            close = get_close_matches(match[2], [*known, *GROUPS], n=1)
            hint = f"Did you mean '{close[0]}'? " if close else ""
            raise UserError(
                f"Unknown setting '{match[2]}'. {hint}See `ppg2abp {request.command} --help`."
            )


def _kind(value: Any) -> str:
    kinds = {bool: "true or false", int: "a number", float: "a number", list: "a [list]"}
    return kinds.get(type(value), "")


def resolve(config: DictConfig) -> Config:
    try:
        resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise UserError(f"{error.full_key} is not set. Add {error.full_key}=... .") from error
    except OmegaConfBaseException as error:
        raise UserError(f"The config cannot be resolved: {str(error).splitlines()[0]}") from error
    return resolved


def _listed_model(request: Request, config: Config, entry: Any) -> Config:
    """The whole config of an item of `models`: a name, or a name with settings of its own."""
    own = {"model": entry} if isinstance(entry, str) else entry
    if not isinstance(own, dict) or not ("model" in own or {"name", "_target_"} <= set(own)):
        raise UserError(f"models has {entry}. Give a name, or {{model: NAME, name: LABEL, ...}}.")
    if "model" not in own:
        return own
    search = [word for word in request.overrides if word.startswith("hydra.searchpath")]
    named = _compose(Request(request.command), [*search, f"+model={quoted(str(own['model']))}"])
    # The model's config may refer to this run's other settings.
    settings = {"model": OmegaConf.to_container(named.model)}
    base = resolve(OmegaConf.create(config | settings).model)
    changes = {key: value for key, value in own.items() if key != "model"}
    return {"name": own["model"]} | base | changes


def compose(request: Request) -> Config:
    choices = [
        o
        for o in request.overrides
        if o.lstrip("+").startswith((*(f"{group}=" for group in GROUPS), "hydra"))
    ]
    defaults: Any = OmegaConf.to_container(_compose(request, choices))
    _check(request, defaults)
    config = resolve(_compose(request, request.overrides))
    values = dict(_leaves(config))
    for key, default in _leaves(defaults):
        value = values.get(key)
        if value is not None and _kind(default) not in ("", _kind(value)):
            raise UserError(f"{key}={value} is of the wrong kind. Give {_kind(default)}.")
    if "models" in config:
        config["models"] = [_listed_model(request, config, each) for each in config["models"] or []]
    return config
