"""The formats that can be read, in the order in which they are tried."""

import logging
import multiprocessing
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import EntryPoint
from pathlib import Path

from ppg2abp import plugins
from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.formats import (
    acq,
    aurora,
    bids,
    but_ppg,
    e4,
    edf,
    embraceplus,
    mat,
    npy,
    parquet,
    pulsedb,
    table,
    uci,
    unreadable,
    video,
    vital,
    wfdb,
)
from ppg2abp.recording import Recording

GROUP = "ppg2abp.readers"
# The first that detects a path reads it, so the particular come before the general.
_BUILT_IN = (
    *(but_ppg, wfdb, edf, vital, pulsedb, uci, mat, npy, parquet, embraceplus, video, acq),
    *(bids, unreadable, aurora, e4, table),
)
_READERS: list[Reader] = []  # added with `register`


def _warn(error: UserError) -> None:
    """Log a plug-in's fault as a warning, in the main process only."""
    if multiprocessing.parent_process() is None:  # its workers would each say it again
        logging.getLogger("ppg2abp").warning("warning: %s", error)


def _guarded(point: EntryPoint) -> Reader:
    """Load a plug-in's reader so that its errors neither stop other formats nor show a trace."""
    reader = plugins.load(point)
    if not isinstance(reader, Reader):
        raise plugins.fault(point, "is no ppg2abp.readers.Reader")
    warned = False

    def detect(path: Path) -> bool:
        """Ask the plug-in, and take an error for a no, with one warning."""
        nonlocal warned
        try:
            return bool(reader.detect(path))
        except Exception as error:
            if not warned:
                _warn(plugins.fault(point, f"failed to look at {path}", error))
            warned = True
            return False

    def read(path: Path, options: Options) -> Recording:
        """Read with the plug-in, and turn its own faults into a line that names it."""
        try:
            recording = reader.read(path, options)
        except (UserError, OSError, MemoryError):
            raise
        except Exception as error:
            raise plugins.fault(point, f"failed to read {path}", error) from error
        if not isinstance(recording, Recording):
            raise plugins.fault(point, f"returned no Recording for {path}")
        return recording

    return replace(reader, detect=detect, read=read)


@cache
def _plugged_in() -> list[Reader]:
    """Return the file readers of the installed plug-ins, and warn of those that fail to load.

    The list is cached, so that each plug-in is loaded, and warned of, only once.
    """
    readers = []
    for point in plugins.installed(GROUP).values():
        try:
            readers.append(_guarded(point))
        except UserError as error:
            _warn(error)
    return readers


def known_readers() -> list[Reader]:
    """Return the readers in the order of trial: those registered, plug-ins', then ours.

    Of two with one name, the first counts.
    """
    readers: dict[str, Reader] = {}
    plugged_in = _plugged_in()  # first, as importing one may register others
    for reader in (*_READERS, *plugged_in, *(module.READER for module in _BUILT_IN)):
        readers.setdefault(reader.name, reader)
    return list(readers.values())


def register(reader: Reader) -> None:
    """Add a format, or replace the one of the same name. It is tried before the others."""
    _READERS.insert(0, reader)


def carry_registered() -> Callable[[], None]:
    """Return a function that gives a worker process the readers that are registered in this one."""
    return partial(_set_registered, list(_READERS))


def _set_registered(readers: list[Reader]) -> None:
    """Replace the readers that this process has been given with `register`."""
    _READERS[:] = readers
