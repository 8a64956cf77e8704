"""Refusing a setting of the wrong kind before any work starts. Its default tells the kind."""

import math
from collections.abc import Iterator
from typing import Any

from ppg2abp.errors import UserError

WHOLE, NUMBER, FLAG = "a whole number, 0 or more", "a number", "true or false"
TEXT, LIST, SECTION = "a name", "a [list]", "its settings one by one"
# Settings that may be null, so that their default may not tell the kind.
OPTIONAL = {
    **dict.fromkeys(["workers", "max_windows_per_record", "folds", "split.folds"], WHOLE),
    **dict.fromkeys(["split.fold", "training.steps_per_epoch", "training.patience"], WHOLE),
    **dict.fromkeys(["training.crop_samples", "data.max_records"], WHOLE),
    **dict.fromkeys(["fs", "device_fs_hz", "data.fs", "model.strength"], NUMBER),
    **dict.fromkeys(["output_dir", "cache_dir", "init_from", "data.root", "data.pn_dir"], TEXT),
    **dict.fromkeys(["logger.entity", "logger.group"], TEXT),
    **dict.fromkeys(["cross_validate", "model.subset"], LIST),
}
# These take several kinds, and are checked where they are used.
FREE = ("trainer.devices", "trainer.precision", "search.space.", "data.sets.")
# Here null has a meaning of its own, such as a check that is turned off.
LENIENT = ("quality", "preprocess.", "model.")
UNITS = ("_hz", "_s", "_db", "_bpm", "_mmhg")


def leaves(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every key with its dotted name, sections too."""
    for key, value in node.items():
        yield f"{prefix}{key}", value
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")


def _kind(key: str, default: Any, own_model: bool) -> str | None:
    if type(default) is int:
        measure = key.endswith(UNITS) or key.startswith(("quality.", "trainer.limit_"))
        return NUMBER if measure or (own_model and key.startswith("model.")) else WHOLE
    if isinstance(default, str) and "." in key and "${" not in default:
        return TEXT
    return {bool: FLAG, float: NUMBER, list: LIST, dict: SECTION}.get(type(default))


def _fits(key: str, value: Any, kind: str) -> bool:
    if kind == WHOLE:
        return type(value) is int and value >= (-1 if key.startswith("trainer.") else 0)
    if kind == NUMBER:
        return type(value) in (int, float) and math.isfinite(value)
    return isinstance(value, {FLAG: bool, TEXT: str, LIST: list, SECTION: dict}[kind])


def check_kinds(config: dict[str, Any], defaults: dict[str, Any]) -> None:
    known = dict(leaves(defaults))
    own_model = not str(known.get("model._target_")).startswith("ppg2abp.")
    for key, value in leaves(config):
        kind = OPTIONAL.get(key) or _kind(key, known.get(key), own_model)
        if kind is None or key.startswith(FREE):
            continue
        if value is None and (key in OPTIONAL or key.startswith(LENIENT)):
            continue
        if not _fits(key, value, kind):
            shown = "null" if value is None else value
            raise UserError(f"{key}={shown} is of the wrong kind. Give {kind}.")
    if config.get("trainer", {}).get("max_epochs") == 0:
        raise UserError("trainer.max_epochs=0 would train nothing. Give 1 or more.")
    for key in known.keys() - dict(leaves(config)).keys():
        if "." not in key and key != "quality" or key.startswith("split."):
            raise UserError(f"The setting '{key}' cannot be removed. Give it a value instead.")
