"""Finding out which files a reader used, so that a cached result can depend on all of them.

Python announces every file that is opened and every folder that is listed (`sys.addaudithook`).
So no format has to declare its side files, and a plug-in's reader is covered too.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

_EVENTS = ("open", "os.listdir", "os.scandir")
_CODE = (".py", ".pyc", ".so", ".pyd")  # a reader may import a module from the data's folder


@dataclass
class UsedPaths:
    """The files that readers opened, and the folders in which they may have looked for more."""

    files: set[Path] = field(default_factory=set)
    folders: set[Path] = field(default_factory=set)


_watcher: ContextVar[UsedPaths | None] = ContextVar("watcher", default=None)
_announced: ContextVar[set[str] | None] = ContextVar("announced", default=None)


def _note_path(event: str, arguments: tuple[Any, ...]) -> None:
    """Audit hook: record each file opened or folder listed while a recording is being read.

    A cached result can then depend on every file that the reader used.
    """
    if event in _EVENTS and (paths := _announced.get()) is not None:
        path = arguments[0]
        if isinstance(path, str | bytes | os.PathLike):  # not a file descriptor
            paths.add(os.fsdecode(path))


@cache
def _start_listening() -> None:
    """Install the audit hook that records which files are opened; once, as it cannot be removed."""
    sys.addaudithook(_note_path)


def _normal(path: str | Path) -> Path:
    """Return an absolute path without `..`, leaving links as they are."""
    return Path(os.path.normpath(Path(path).absolute()))


@contextmanager
def watch_readers() -> Iterator[UsedPaths]:
    """Yield a record of the files and folders that `ppg2abp.read` uses inside the block."""
    _start_listening()
    token = _watcher.set(used := UsedPaths())
    try:
        yield used
    finally:
        _watcher.reset(token)


@contextmanager
def reporting_files(recording: Path) -> Iterator[None]:
    """Record the files and folders that the block uses to read this recording, if that is watched.

    Inside `watch_readers` they are added to its record, so that a cached result can depend on them.
    Only files in, beside or above the recording count. The rest are libraries' own.
    """
    if (used := _watcher.get()) is None:
        yield
        return
    token = _announced.set(announced := set[str]())
    try:
        yield
    finally:
        _announced.reset(token)
        recording = _normal(recording)
        for path in map(_normal, announced):
            is_folder = path.is_dir()
            folder = path if is_folder else path.parent
            if path.suffix in _CODE:
                continue
            if folder in recording.parents or folder.is_relative_to(recording):
                used.folders.add(folder)
                if not is_folder:
                    used.files.add(path)
