"""What each recording was read from, to tell when a store or a resumed run is out of date.

A store's name depends on the files that its data set lists. Readers also use side files, such as
a BIDS recording's JSON or an ACC.csv, and those are known only once a record has been read.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ppg2abp.data.sources.entry import Entry
from ppg2abp.errors import readable
from ppg2abp.files import stamps, write_bytes
from ppg2abp.readers.watch import UsedPaths, watch_readers

FILE_NAME = "inputs.json"
#: Of one record: under `files` their sizes and times, and under `folders` a digest of the names
#: in each. Paths are relative to the record's folder, so a data set can be moved or copied.
InputState = dict[str, dict[str, Any]]


def home_of(entry: Entry) -> Path:
    """Return the folder that a record's inputs are relative to: that of its first file."""
    first = next(iter(entry.files), None)
    return Path(first).absolute().parent if first else Path(Path.cwd().anchor)


def _stamp(file: Path) -> list[int]:
    """Return a file's size and time as JSON keeps them; nothing if the file is not there."""
    return [number for stamp in stamps([file]) for number in stamp]


def _names_digest(folder: Path) -> str:
    """Return a digest of the names of a folder's files, which changes when one is added."""
    try:
        names = sorted(each.name for each in os.scandir(folder) if each.is_file())
    except OSError:
        names = []
    return hashlib.sha256(os.fsencode("/".join(names))).hexdigest()[:16]


class Surveyor:
    """Describes inputs as they are now. It lists a folder once, however many records it holds."""

    def __init__(self) -> None:
        """Start with no folder listed."""
        self._digests: dict[str, str] = {}

    def _digest(self, folder: Path) -> str:
        """Return the digest of the names in a folder, as it was when first asked for."""
        name = os.path.normpath(folder)
        if name not in self._digests:
            self._digests[name] = _names_digest(Path(name))
        return self._digests[name]

    def describe(self, used: UsedPaths, home: Path) -> InputState:
        """Return the state of the files and folders that were used, by their paths from `home`."""
        return {
            "files": {os.path.relpath(file, home): _stamp(file) for file in sorted(used.files)},
            "folders": {os.path.relpath(f, home): self._digest(f) for f in sorted(used.folders)},
        }

    def describe_again(self, earlier: InputState, home: Path) -> InputState:
        """Return today's state of the files and folders in an earlier description."""
        files, folders = (
            {Path(os.path.normpath(home / name)) for name in earlier[kind]}
            for kind in ("files", "folders")
        )
        return self.describe(UsedPaths(files, folders), home)


def file_stamps(recording: Path, read: Callable[[], object], memo: Path) -> dict[str, list[int]]:
    """Return the size and time of each file that `read` opens to read a recording.

    The answer is kept in the file `memo`. While that holds, `read` is not called again.
    """
    home = recording.absolute().parent
    with suppress(OSError, ValueError, KeyError):  # there is no memo yet, or it is damaged
        earlier = json.loads(memo.read_bytes())
        if Surveyor().describe_again(earlier, home) == earlier:
            return earlier["files"]
    with watch_readers() as used:
        read()
    now = Surveyor().describe(used, home)
    write_bytes(memo, json.dumps(now).encode())
    return now["files"]


def read_inputs(folder: Path) -> dict[str, InputState]:
    """Return the inputs of a store's or a part's records. Earlier releases kept none."""
    path = folder / FILE_NAME
    return json.loads(path.read_bytes()) if path.exists() else {}


def write_inputs(folder: Path, by_record: dict[str, InputState]) -> None:
    """Note beside prepared windows which side files each record's reader opened or looked for.

    If one of those files changes or appears later, the windows are known to be stale.
    """
    if by_record:
        write_bytes(folder / FILE_NAME, json.dumps(by_record).encode())


def are_unchanged(
    folder: Path, entries: Sequence[Entry], read_again: Callable[[list[Entry]], Iterable[UsedPaths]]
) -> bool:
    """Return whether the records of a store or a part would still be read from the same files.

    A new file in a folder may be one that a reader looked for, or just somebody's notes. To find
    out, `read_again` reads the records there, and says what was used for each.
    """
    try:
        kept = read_inputs(folder)
    except (OSError, ValueError):
        return False
    surveyor, doubtful = Surveyor(), []
    for entry in entries:
        if earlier := kept.get(readable(entry.record)):
            now = surveyor.describe_again(earlier, home_of(entry))
            if now["files"] != earlier["files"]:
                return False
            if now["folders"] != earlier["folders"]:
                doubtful.append(entry)
    if not doubtful:
        return True
    for entry, used in zip(doubtful, read_again(doubtful), strict=True):
        record, now = readable(entry.record), surveyor.describe(used, home_of(entry))
        if now["files"] != kept[record]["files"]:
            return False
        kept[record] = now
    with suppress(OSError):  # this only spares the next run the reading, and may not be allowed
        write_inputs(folder, kept)
    return True
