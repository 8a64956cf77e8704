"""A data set made in Python: recordings in memory, or what a function returns.

A config can hold only text, so the data set waits here under a key that its config carries.
"""

import hashlib
import inspect
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np

from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.simulated import NOTE as SIMULATED
from ppg2abp.errors import Note, UserError
from ppg2abp.recording import Recording

UNNAMED = "recording"  # the name of a Recording that was given none
UNKNOWN_SUBJECTS = Note(
    "stand_in_subjects",
    "The recordings came without subjects, so each name counts as one person. If someone has "
    "several, give {subject: recordings}, or that person may be in both train and test.",
)
_LISTINGS: dict[str, Listing] = {}


def _add_to_digest(digest: Any, value: Any) -> None:
    """Feed a value into a hash: an array by all its numbers, a container by all its parts."""
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
    elif isinstance(value, partial):
        value = {"function": value.func, "arguments": value.args, **value.keywords}
    elif inspect.isfunction(value):
        value = f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for key, item in value.items():
            digest.update(repr(key).encode())
            _add_to_digest(digest, item)
    elif hasattr(value, "__array__"):
        array = np.ascontiguousarray(value)
        digest.update(repr((array.dtype, array.shape)).encode())
        digest.update(repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes())
    else:
        digest.update(repr(value).encode())


def _digest(value: Any) -> str:
    """Return a short hash that changes with any part of the value."""
    _add_to_digest(digest := hashlib.sha256(), value)
    return digest.hexdigest()[:16]


def _whole(recording: Recording) -> list[tuple[float, Recording]]:
    """Load a record that is already in memory, as one piece that starts at 0 s."""
    return [(0.0, recording)]


def _with_subjects(recordings: Any) -> list[tuple[str | None, Recording]]:
    """List (subject, recording) from a mapping by subject, or with None from a plain sequence."""
    if isinstance(recordings, Recording):
        return [(None, recordings)]
    pairs: list[tuple[str | None, Any]] = []
    if isinstance(recordings, Mapping):
        for subject, own in recordings.items():
            several = own if isinstance(own, list | tuple) else [own]
            pairs += [(str(subject), recording) for recording in several]
    elif isinstance(recordings, Iterable):
        pairs = [(None, recording) for recording in recordings]
    if not pairs or not all(isinstance(recording, Recording) for _, recording in pairs):
        raise UserError(
            f"This {type(recordings).__name__} is no data set. Give a data set's name, a list of "
            "ppg2abp.Recording, a dict of them by subject, or a function that returns one of those."
        )
    return pairs


def _listing_of(recordings: Any) -> Listing:
    """List recordings as a data set. Without a subject, a recording's name stands in for one."""
    pairs, entries, counts = _with_subjects(recordings), [], Counter[str]()
    for subject, recording in pairs:
        version, name = _digest(recording), recording.name
        if name == UNNAMED:
            # Not a number, which would pass for the same person in another data set.
            name = subject or f"{UNNAMED}-{version[:8]}"
        counts[name] += 1
        record = name if counts[name] == 1 else f"{name}#{counts[name]}"
        load, person = partial(_whole, recording), dict(recording.person)
        entries.append(Entry(record, subject or name, load, version=version, demographics=person))
    notes: list[str] = [] if isinstance(recordings, Mapping) else [UNKNOWN_SUBJECTS]
    if any(recording.simulated for _, recording in pairs):
        notes.append(SIMULATED)
    return Listing(entries, notes)


def register(source: Any, options: Mapping[str, Any]) -> dict[str, str]:
    """Keep recordings, or what the function `source` returns for `options`, as a data set.

    Return the `data` config that names it.
    """
    name = "recordings"
    if callable(source):
        name = getattr(source, "__name__", name).strip("<>")
        source = source(**options)
    elif options:
        raise UserError(f"Recordings in memory take no options. Leave out {', '.join(options)}.")
    listing = source if isinstance(source, Listing) else _listing_of(source)
    key = _digest([listing, options])
    _LISTINGS[key] = listing
    return {"name": name, "_target_": f"{__name__}.{registered.__name__}", "key": key}


def registered(key: str) -> Listing:
    """Return the data set that `register` has kept under this key."""
    if key not in _LISTINGS:
        raise UserError(
            "This data was given to ppg2abp.dataset in another process, and only that one has it. "
            "Use it there on one device, or name a function that lists it in data._target_."
        )
    return _LISTINGS[key]
