"""From command-line words to a Request."""

import re
from pathlib import Path

from ppg2abp.cli.options import split_options
from ppg2abp.errors import UserError
from ppg2abp.experiments.config import HYDRA, Request, key_of, quoted, search_path

# Values of these keys are taken as typed: Hydra's grammar would trip over most file names.
TEXT_KEYS = {"input", "root", "output_dir", "cache_dir", "checkpoint", "init_from", "cuff", "runs"}
TEXT_KEYS |= {"column", "predictions", "subject", "start", "time_column", "time_unit"}
TEXT_KEYS |= {"encoder_from", "encoding", "phases", "corrections"}
OVERRIDE = re.compile(r"([+~]{0,2})([\w./@-]+)=(.*)", re.DOTALL)


def parse(command: str, arguments: list[str]) -> Request:
    """Turn a command's words into a Request, whose overrides are in Hydra's grammar.

    File names are quoted, and `predict`'s bare word becomes its `input`.
    """
    options = split_options(arguments)
    request = Request(command, [], options.config_file, options.multirun)
    for word in options.words:
        if command == "predict" and (Path(word).exists() or not OVERRIDE.fullmatch(word)):
            if any(override.startswith("input=") for override in request.overrides):
                raise UserError(f"{word}: predict takes one file. For several, give their folder.")
            request.overrides.append(f"input={quoted(word)}")
        elif "=" not in word and Path(word).exists():
            raise _bare_path(command, word)
        else:
            request.overrides.append(_with_text_quoted(word, request))
    _refuse_idle_hydra_settings(request)
    if options.config_dirs:
        request.overrides.append(search_path(*options.config_dirs))
    return request


def _bare_path(command: str, path: str) -> UserError:
    """Make the error for a file or a folder that was given without a key, as `predict` takes it."""
    remedy = f"For a study, give data=manifest data.root={path}"
    if command == "export" or path.endswith(".ckpt"):
        remedy = f"See `ppg2abp {command} --help`"
    return UserError(f"{path}: `ppg2abp {command}` takes only key=value settings. {remedy}.")


def _with_text_quoted(word: str, request: Request) -> str:
    """Quote the value in a key=value word if it is a path or other text, so it is taken as typed.

    In a sweep, commas still separate values, unless a file of that whole name exists.
    """
    if not (match := OVERRIDE.fullmatch(word)):
        return word
    prefix, key, value = match.groups()
    if key == "checkpoints" and not request.multirun:
        return f"{prefix}{key}={_path_list(value)}"
    name = key.rpartition(".")[2]
    is_calibration_file = name == "calibration" and request.command == "predict"
    is_exclusion_file = key == "exclude" and not value.startswith("[")
    if name not in TEXT_KEYS and not is_calibration_file and not is_exclusion_file:
        return word
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if value in ("null", "") or is_quoted:
        return f"{prefix}{key}={value or 'null'}"
    is_swept = request.multirun and key != "output_dir" and "," in value
    values = value.split(",") if is_swept and not Path(value).exists() else [value]
    return f"{prefix}{key}={','.join(map(quoted, values))}"


def _path_list(value: str) -> str:
    """Write one path, or [a,b], as a list of quoted paths in Hydra's grammar.

    `null`, and a list whose items the user has quoted, are left as they are.
    """
    is_list_or_null = re.fullmatch(r"\[.*\]|null", value)
    if Path(value).exists() or not is_list_or_null:
        return f"[{quoted(value)}]"
    has_quoted_item = re.search(r"[\[,]\s*['\"]", value)
    if value == "null" or has_quoted_item:
        return value
    paths = [item.strip() for item in value[1:-1].split(",")]
    return f"[{','.join(quoted(path) for path in paths if path)}]"


def _refuse_idle_hydra_settings(request: Request) -> None:
    """Refuse Hydra's own settings, which would do nothing, but for its search path and launcher."""
    for key in map(key_of, request.overrides):
        is_launcher = key.startswith(("hydra/launcher", "hydra.launcher."))
        has_effect = key == "hydra.searchpath" or (is_launcher and request.multirun)
        if HYDRA.match(key) and not has_effect:
            remedy = "Add --multirun." if is_launcher else "The run's folder is set by output_dir."
            raise UserError(f"{key} would have no effect. {remedy}")
