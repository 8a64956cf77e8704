"""Data sets, each listed as records with subjects before any signal is read.

A data set is a function from its options to a `Listing` of `Entry` records.
"""

import inspect
import pickle
import pkgutil
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from ppg2abp import plugins
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.errors import UserError, unknown
from ppg2abp.validation import check_arguments

__all__ = ["Entry", "Listing", "list_entries"]

GROUP = plugins.DATASETS
# Imported on use, so that a data set needs only its own packages.
_SOURCES = {
    "simulated": "simulated:list_simulated",
    "mimic3": "bedside:list_wfdb",
    "vitaldb": "vitaldb:list_vitaldb",
    "uci": "uci:list_uci",
    "pulsedb": "pulsedb:list_pulsedb",
    "aurora": "aurora:list_aurora",
    "e4": "wearables:list_recordings",
    "smartphone": "wearables:list_recordings",
    "manifest": "manifest:list_manifest",
}


def _source(name: str, target: str | None = None) -> Callable[..., Any]:
    if target:
        try:
            source = pkgutil.resolve_name(target)
        except Exception as error:
            raise UserError(
                f"data._target_={target} cannot be imported ({type(error).__name__}: {error}). "
                "Check the name, and install its package or add its folder to PYTHONPATH."
            ) from error
    elif name in _SOURCES:
        source = pkgutil.resolve_name(f"{__name__}.{_SOURCES[name]}")
    elif name in plugins.installed(GROUP):
        source = plugins.load(plugins.installed(GROUP)[name])
    else:
        raise unknown("data set", name, [*_SOURCES, *plugins.installed(GROUP)])
    if not callable(source):
        raise UserError(f"data={name} is no function. Name one that returns a Listing.")
    return source


def _is_plain(value: object) -> bool:
    """Whether a config can hold it. One that cannot would stop every command."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (str, int, float, bool)


def _defaults(source: Callable[..., Any]) -> dict[str, Any]:
    """A source's options as in a config file, where ??? marks one that must be given."""
    return {
        name: "???" if parameter.default is parameter.empty else parameter.default
        for name, parameter in inspect.signature(source).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is parameter.empty or _is_plain(parameter.default)
    }


def plugin_configs(chosen: Collection[str] = ()) -> dict[str, dict[str, Any]]:
    """A `data` config for each plug-in's data set. A broken one is an error only if `chosen`."""
    configs = {}
    for name in plugins.installed(GROUP).keys() - _SOURCES.keys():
        try:
            configs[name] = {"name": name, **_defaults(_source(name))}
        except UserError:
            if name in chosen:
                raise
    return configs


def _outside_listing(name: str, source: Callable[..., Any], options: dict[str, Any]) -> Listing:
    """Another package's listing, checked here so that a fault is not met in a worker."""
    try:
        listing = source(**options)
        if not isinstance(listing, Listing) or not listing.entries:
            raise TypeError("it must return a Listing with one Entry or more")
        if not all(isinstance(e, Entry) and e.record and e.subject for e in listing.entries):
            raise TypeError("each of its entries must be an Entry with a record and a subject")
        ((record, count),) = Counter(entry.record for entry in listing.entries).most_common(1)
        if count > 1:
            raise ValueError(f"it lists the record '{record}' twice")
    except (UserError, MemoryError):
        raise
    except Exception as error:
        raise UserError(
            f"data={name} failed ({type(error).__name__}: {error}). Correct its function."
        ) from error
    try:
        pickle.dumps(listing.entries[0].load)
    except Exception as error:
        raise UserError(
            f"data={name}: Entry.load cannot be sent to a worker ({error}). Use functools.partial "
            "of a function at the top level of its module."
        ) from error
    # Any option may change the signals, and its author may not have put it in `version`.
    settings = sorted((key, repr(value)) for key, value in options.items() if key != "root")
    entries = [replace(entry, version=f"{entry.version} {settings}") for entry in listing.entries]
    return replace(listing, entries=entries)


def list_entries(name: str, _target_: str | None = None, **options: Any) -> Listing:
    """List the data set `name`, or that of the function `_target_`, with its config's options."""
    source = _source(name, _target_)
    parameters = inspect.signature(source).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for option in options.keys() - parameters.keys():
            raise unknown(f"option of data={name}", option, parameters)
    if _target_ or name not in _SOURCES:
        return _outside_listing(name, source, options)
    check_arguments(source, options, "data")
    return source(**options)
