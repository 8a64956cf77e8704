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
from ppg2abp.data.interrupts import honouring_stop_signals
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.errors import UserError, unknown
from ppg2abp.recording import POPULATIONS
from ppg2abp.tables.demographics import impossible_notes, impossible_values, without_impossible
from ppg2abp.validation import check_arguments

__all__ = ["Entry", "Listing", "list_entries"]

GROUP = plugins.DATASETS
# Each is the function `list_NAME` of the module NAME. That is imported on use, so that a data set
# needs only its own packages.
_BUILT_IN = (
    *("simulated", "mimic3", "vitaldb", "uci", "pulsedb"),
    *("aurora", "e4", "smartphone", "manifest"),
)


def _listing_function(name: str, target: str | None = None) -> Callable[..., Any]:
    """Import the function that lists a data set: `target`, or ours or a plug-in's of this name."""
    if target:
        try:
            function = pkgutil.resolve_name(target)
        except Exception as error:  # importing a user's module may raise anything
            raise UserError(
                f"data._target_={target} cannot be imported ({type(error).__name__}: {error}). "
                "Check the name, and install its package or add its folder to PYTHONPATH."
            ) from error
    elif name in _BUILT_IN:
        function = pkgutil.resolve_name(f"{__name__}.{name}:list_{name}")
    elif name in plugins.installed(GROUP):
        function = plugins.load(plugins.installed(GROUP)[name])
    else:
        raise unknown("data set", name, [*_BUILT_IN, *plugins.installed(GROUP)])
    if not callable(function):
        raise UserError(f"data={name} is no function. Name one that returns a Listing.")
    return function


def _fits_a_config(value: object) -> bool:
    """Return whether a value is a string, number, switch or None, or a list of those."""
    if isinstance(value, list | tuple):
        return all(map(_fits_a_config, value))
    return value is None or type(value) in (str, int, float, bool)


def _default_options(function: Callable[..., Any]) -> dict[str, Any]:
    """Return a function's options as in a config file, where ??? marks one that must be given.

    A default that no config can hold is left out, since it would stop every command.
    """
    options = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.default is parameter.empty:
            options[name] = "???"
        elif _fits_a_config(parameter.default):
            options[name] = parameter.default
    return options


def plugin_configs(chosen: Collection[str] = ()) -> dict[str, dict[str, Any]]:
    """Return a `data` config for each plug-in's data set. A broken one fails only if `chosen`."""
    configs = {}
    for name in plugins.installed(GROUP).keys() - set(_BUILT_IN):
        try:
            configs[name] = {"name": name, **_default_options(_listing_function(name))}
        except UserError:
            if name in chosen:
                raise
    return configs


def _check_listing(listing: object) -> None:
    """Raise TypeError or ValueError unless this is a Listing of named, distinct records."""
    if not isinstance(listing, Listing) or not listing.entries:
        raise TypeError("it must return a Listing with one Entry or more")
    if not all(isinstance(e, Entry) and e.record and e.subject for e in listing.entries):
        raise TypeError("each of its entries must be an Entry with a record and a subject")
    if listing.population not in (*POPULATIONS, "auto"):
        raise ValueError(f"its population '{listing.population}' is not auto or in {POPULATIONS}")
    ((record, count),) = Counter(entry.record for entry in listing.entries).most_common(1)
    if count > 1:
        raise ValueError(f"it lists the record '{record}' twice")


def _outside_listing(name: str, function: Callable[..., Any], options: dict[str, Any]) -> Listing:
    """Call another package's data set, and check its listing so that no worker meets the fault."""
    try:
        listing = function(**options)
        _check_listing(listing)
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
    # Any option may change the signals, and its author may not have put it in `version`. The
    # population is in it because stores of release 1.0.0 and 1.1.0 did not keep each record's.
    settings = sorted((key, repr(value)) for key, value in options.items() if key != "root")
    suffix = f"{settings} {listing.population}"
    entries = [replace(entry, version=f"{entry.version} {suffix}") for entry in listing.entries]
    return replace(listing, entries=entries)


def _drop_impossible_demographics(listing: Listing) -> None:
    """Take ages, heights and weights that nobody has out of a listing, and note that in it."""
    faulty = {}
    for place, entry in enumerate(listing.entries):
        if impossible_values(entry.demographics):
            faulty[entry.record] = entry.demographics
            possible = without_impossible(entry.demographics)
            listing.entries[place] = replace(entry, demographics=possible)
    listing.notes = [*listing.notes, *impossible_notes(faulty)]


def list_entries(name: str, _target_: str | None = None, **options: Any) -> Listing:
    """List the data set `name`, or that of the function `_target_`, with its config's options."""
    function = _listing_function(name, _target_)
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    if not takes_any and (strange := sorted(options.keys() - parameters.keys())):
        raise unknown(f"option of data={name}", strange[0], parameters)
    with honouring_stop_signals():  # or the file in hand would be listed as a damaged one
        if _target_ or name not in _BUILT_IN:
            listing = _outside_listing(name, function, options)
        else:
            check_arguments(function, options, "data")
            listing = function(**options)
    _drop_impossible_demographics(listing)
    return listing
