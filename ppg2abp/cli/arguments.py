"""From command-line words to a Request."""

import re
from pathlib import Path

from ppg2abp.cli.options import split_options
from ppg2abp.errors import UserError
from ppg2abp.experiments.config import HYDRA, Request, key_of, quoted, search_path

# Values of these keys are taken as typed: Hydra's grammar would trip over most file names.
TEXT_KEYS = {"input", "root", "output_dir", "cache_dir", "checkpoint", "init_from", "cuff", "runs"}
TEXT_KEYS |= {"column", "predictions", "subject", "start", "time_column", "time_unit"}
TEXT_KEYS |= {"encoder_from", "encoding"}
OVERRIDE = re.compile(r"([+~]{0,2})([\w./@-]+)=(.*)", re.DOTALL)


def _path_list(value: str) -> str:
    """One path, or [a,b], as a list in Hydra's grammar. Items that come quoted are left alone."""
    if Path(value).exists() or not re.fullmatch(r"\[.*\]|null", value):
        return f"[{quoted(value)}]"
    if value == "null" or re.search(r"[\[,]\s*['\"]", value):
        return value
    return f"[{','.join(quoted(item.strip()) for item in value[1:-1].split(',') if item.strip())}]"


def _protect(word: str, request: Request) -> str:
    match, multirun = OVERRIDE.fullmatch(word), request.multirun
    text_keys = TEXT_KEYS | ({"calibration"} if request.command == "predict" else set())
    if match and match[2] == "checkpoints" and not multirun:
        return f"{match[1]}checkpoints={_path_list(match[3])}"
    if not match or match[2].rpartition(".")[2] not in text_keys:
        return word
    value = match[3]
    already = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    sweep = multirun and "," in value and match[2] != "output_dir" and not Path(value).exists()
    if value in ("null", "") or already:
        return f"{match[1]}{match[2]}={value or 'null'}"
    return f"{match[1]}{match[2]}=" + ",".join(map(quoted, value.split(",") if sweep else [value]))


def parse(command: str, arguments: list[str]) -> Request:
    options = split_options(arguments)
    request = Request(command, [], options.config_file, options.multirun)
    for word in options.words:
        if command == "predict" and (Path(word).exists() or not OVERRIDE.fullmatch(word)):
            if any(override.startswith("input=") for override in request.overrides):
                raise UserError(f"{word}: predict takes one file. For several, give their folder.")
            request.overrides.append(f"input={quoted(word)}")
        else:
            request.overrides.append(_protect(word, request))
    for key in map(key_of, request.overrides):
        launcher = key.startswith(("hydra/launcher", "hydra.launcher."))
        if HYDRA.match(key) and key != "hydra.searchpath" and not (launcher and request.multirun):
            remedy = "Add --multirun." if launcher else "The run's folder is set by output_dir."
            raise UserError(f"{key} would have no effect. {remedy}")
    request.overrides += [search_path(*options.config_dirs)] * bool(options.config_dirs)
    return request
