"""Checksums of a store's files, cheap enough to check each time a store of any size is opened."""

import json
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from ppg2abp.files import write_json

BLOCK_BYTES = 2**20
SAMPLED_BLOCKS = 32
_CHECKED = "checked.json"  # for each large file, when it had last changed on passing a whole check
_DIGITS = 8  # of a block's CRC-32 in hexadecimal


def _checksum(block: bytes) -> str:
    """Return the CRC-32 of a block of bytes, in hexadecimal."""
    return f"{zlib.crc32(block):0{_DIGITS}x}"


def block_checksums(path: Path) -> str:
    """Return the checksums of a file's blocks, one after the other."""
    with path.open("rb") as file:
        return "".join(map(_checksum, iter(lambda: file.read(BLOCK_BYTES), b"")))


def _check_blocks(path: Path, checksums: str, numbers: Iterable[int]) -> None:
    """Raise ValueError if one of the numbered blocks of a file does not match its checksum."""
    with path.open("rb") as file:
        for number in numbers:
            file.seek(number * BLOCK_BYTES)
            expected = checksums[number * _DIGITS : (number + 1) * _DIGITS]
            if _checksum(file.read(BLOCK_BYTES)) != expected:
                raise ValueError(f"{path.name} has changed since it was written")


def _change_times(folder: Path, checksums: Mapping[str, str]) -> dict[str, int]:
    """Return when each large file last changed. Unlike its mtime, a copy cannot keep this time."""
    return {
        name: (folder / name).stat().st_ctime_ns
        for name, own in checksums.items()
        if len(own) > SAMPLED_BLOCKS * _DIGITS
    }


def mark_checked(folder: Path, checksums: Mapping[str, str]) -> None:
    """Note that the large files match their checksums now, so that a sample will do next time."""
    if times := _change_times(folder, checksums):
        with suppress(OSError):  # a store that cannot be written to is checked whole each time
            write_json(folder / _CHECKED, times)


def check_files(folder: Path, checksums: Mapping[str, str]) -> None:
    """Raise ValueError unless the files in a folder match their `block_checksums`, given by name.

    A small file is checked whole. So is a large one that was written to or copied since its last
    whole check; otherwise a sample of its blocks is, spread evenly from the first to the last.
    """
    checked_at = {}
    with suppress(OSError, ValueError):
        checked_at = json.loads((folder / _CHECKED).read_bytes())
    changed_at = _change_times(folder, checksums)
    for name, own in checksums.items():
        count = len(own) // _DIGITS
        if name in changed_at and changed_at[name] == checked_at.get(name):
            numbers = np.linspace(0, count - 1, SAMPLED_BLOCKS, dtype=int).tolist()
        else:
            numbers = range(count)
        _check_blocks(folder / name, own, numbers)
    if changed_at != checked_at:
        mark_checked(folder, checksums)
