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
    if not (match := BUILT_IN.fullmatch(str(node["_target_"]))):
        return False
    found = model_class(node)
    return is_model_class(found) and found.__module__.startswith(match[1].partition(".")[0])


def outside_nodes(config: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The sections of a model's config that name code from outside ppg2abp and torch.nn."""
    return [node for node in nodes(config) if not _is_built_in(node)]


def _listing() -> Path:
    return cache_root() / "trusted_classes.txt"


def _remembered() -> list[str]:
    return _listing().read_text(encoding="utf-8").split() if _listing().is_file() else []


def _with_arguments(node: Mapping[str, Any]) -> str:
    own = json.dumps({k: v for k, v in node.items() if k != "name"}, sort_keys=True, default=repr)
    return f"{node['_target_']}:{hashlib.sha256(own.encode()).hexdigest()[:32]}"


def remember(config: Mapping[str, Any]) -> None:
    """What this user has trained needs no `trust=` from them afterwards.

    A function is trusted only with the same arguments: with others, torch.load runs any code.
    """
    for node in outside_nodes(config):
        entry = node["_target_"] if is_model_class(model_class(node)) else _with_arguments(node)
        if entry not in _remembered():
            _listing().parent.mkdir(parents=True, exist_ok=True)
            with _listing().open("a", encoding="utf-8") as listing:
                listing.write(f"{entry}\n")


def check_trust(config: Mapping[str, Any], trust: Trust) -> None:
    trusted = {*([trust] if isinstance(trust, str) else trust or ()), *_remembered()}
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
