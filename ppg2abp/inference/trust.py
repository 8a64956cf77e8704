"""Which code a checkpoint may run: our own models, torch's layers, and what the user trusts."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ppg2abp.errors import UserError
from ppg2abp.files import cache_root
from ppg2abp.models.build import is_model_class, model_class
from ppg2abp.targets import nodes

Trust = str | Iterable[str] | None
# A module and a class in it. Anything else could reach whatever those modules have imported.
BUILT_IN = re.compile(r"(ppg2abp\.(?:models|pulse)(?:\.[a-z][a-z_]*)*|torch\.nn)\.[A-Z]\w*")


def _is_built_in(node: Mapping[str, Any]) -> bool:
    """Tell whether a section's `_target_` is one of our model classes or of torch.nn's layers.

    Its name is checked first, so that nothing else is ever imported.
    """
    if not (match := BUILT_IN.fullmatch(str(node["_target_"]))):
        return False
    found, package = model_class(node), match[1].partition(".")[0]
    return is_model_class(found) and found.__module__.startswith(package)


def outside_nodes(config: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return the sections of a model's config that name code from outside ppg2abp and torch.nn."""
    return [node for node in nodes(config) if not _is_built_in(node)]


def _trust_file() -> Path:
    """Return the file that lists the code which this user has trained with, and so trusts."""
    return cache_root() / "trusted_classes.txt"


def _remembered() -> list[str]:
    """Return the classes and function calls that this user has trained with, and so trusts."""
    return _trust_file().read_text(encoding="utf-8").split() if _trust_file().is_file() else []


def _with_arguments(node: Mapping[str, Any]) -> str:
    """Return the function that a config section calls, with a hash of its arguments.

    As an entry in the user's list of trusted code, it lets a checkpoint make only that very call.
    """
    call = {key: value for key, value in node.items() if key != "name"}
    digest = hashlib.sha256(json.dumps(call, sort_keys=True, default=repr).encode())
    return f"{node['_target_']}:{digest.hexdigest()[:32]}"


def remember(config: Mapping[str, Any]) -> None:
    """Record the outside code in a model that this user trains, so it needs no `trust=` later.

    A function is trusted only with the same arguments: with others, torch.load runs any code.
    """
    for node in outside_nodes(config):
        entry = node["_target_"] if is_model_class(model_class(node)) else _with_arguments(node)
        if entry not in _remembered():
            _trust_file().parent.mkdir(parents=True, exist_ok=True)
            with _trust_file().open("a", encoding="utf-8") as listing:
                listing.write(f"{entry}\n")


def check_trust(config: Mapping[str, Any], trust: Trust) -> None:
    """Refuse a checkpoint's model if its config would run code that the user does not trust.

    Our models and torch's layers are trusted, as is what `trust` names or the user has trained.
    """
    named = [trust] if isinstance(trust, str) else trust or ()
    trusted = {*named, *_remembered()}
    outside = outside_nodes(config)
    if all(
        str(node["_target_"]) in trusted or _with_arguments(node) in trusted for node in outside
    ):
        return
    names = list(dict.fromkeys(str(node["_target_"]) for node in outside))
    setting = f"trust={names[0]}" if len(names) == 1 else f"'trust=[{','.join(names)}]'"
    raise UserError(
        f"needs {', '.join(names)}, which would run code from outside ppg2abp. "
        f"If you trust that code, add {setting}."
    )
