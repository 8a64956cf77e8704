"""Data sets, each listed as records with subjects before any signal is read."""

import inspect
from importlib import import_module
from typing import Any

from ppg2abp.data.sources.entry import Listing
from ppg2abp.errors import unknown

# Imported on use, so that a data set needs only its own packages.
_SOURCES = {
    "simulated": ("simulated", "list_simulated"),
    "mimic3": ("bedside", "list_wfdb"),
    "vitaldb": ("bedside", "list_wfdb"),
    "uci": ("uci", "list_uci"),
    "pulsedb": ("pulsedb", "list_pulsedb"),
    "e4": ("wearables", "list_recordings"),
    "smartphone": ("wearables", "list_recordings"),
    "manifest": ("manifest", "list_manifest"),
}


def list_entries(name: str, **options: Any) -> Listing:
    """List the data set `name` with the options of its file in configs/data."""
    if name not in _SOURCES:
        raise unknown("data set", name, _SOURCES)
    module, function = _SOURCES[name]
    source = getattr(import_module(f"{__name__}.{module}"), function)
    accepted = inspect.signature(source).parameters
    for option in options.keys() - accepted.keys():
        raise unknown(f"option of data={name}", option, accepted)
    return source(**options)
