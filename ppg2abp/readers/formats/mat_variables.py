"""The variables of any MATLAB file by dotted name, with large arrays left unread."""

import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from ppg2abp.errors import UserError
from ppg2abp.readers.limits import check_samples

MAX_UNPACKED_BYTES = 2**31
_COMPRESSED = 15
_NUMBERS = ("double", "single", "int", "uint")


@dataclass(frozen=True)
class Array:
    """An array of numbers that is loaded on demand. `shape` is without the axes of length 1."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


Variables = dict[str, Array | list[str]]


def _array(path: Path, shape: tuple[int, ...], load: Callable[[], Any]) -> Array:
    """Wrap a variable so that it is loaded once, and only if it is within the limit of size."""

    @cache
    def checked() -> np.ndarray:
        """Check the variable's size, and then load it without its axes of length 1."""
        check_samples(path, np.prod(shape, dtype=float))
        return np.squeeze(load())

    return Array(tuple(size for size in shape if size != 1), checked)


def check_whole(path: Path) -> None:
    """Refuse a version 5 file that is cut short, or unpacks past the limit.

    Each variable opens with its length, so nothing need be unpacked to tell.
    """
    size, unpacked = path.stat().st_size, 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while (at := file.tell()) + tag.size <= size:
            kind, length = tag.unpack(file.read(tag.size))
            if (end := at + tag.size + length) > size:
                raise UserError(f"{path}: the MATLAB file is cut short. Copy or save it again.")
            if kind == _COMPRESSED:
                _, length = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))
            if (unpacked := unpacked + length) > MAX_UNPACKED_BYTES:
                raise UserError(
                    f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20:,} MiB. "
                    "Save the PPG alone, or save it with -v7.3."
                )
            file.seek(end)


def _flat(path: Path, name: str, value: Any) -> Iterator[tuple[str, Array | list[str]]]:
    """Yield the numbers and texts in a loaded variable, a struct's under dotted names."""
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _flat(path, f"{name}.{field}", item)
        return
    array = np.asarray(value, object if isinstance(value, list) else None)
    if array.dtype.kind in "fiu":
        yield name, _array(path, array.shape, lambda: array)
    elif array.size and all(isinstance(item, str) for item in array.flat):
        yield name, [item.strip() for item in array.flat]


def from_version_5(path: Path, record: Callable[[int], int]) -> Variables:
    """Return the variables of a file of version 4 or 5. Plain arrays are left unread.

    If the file is one struct array, with a person in each element, `record` is given its length
    and picks the element.
    """

    def load(name: str) -> Any:
        """Load one variable, with structs as dicts and cells as lists."""
        return io.loadmat(path, appendmat=False, variable_names=[name], simplify_cells=True)[name]

    found: Variables = {}
    listed = io.whosmat(path, appendmat=False)
    for name, shape, kind in listed:
        if kind.startswith(_NUMBERS):
            found[name] = _array(path, shape, partial(load, name))
        elif kind == "struct" and len(listed) == 1 and (count := int(np.prod(shape))) > 1:
            index = record(count)
            found |= _flat(path, name, load(name)[index])
        elif kind in ("struct", "char", "cell"):
            found |= _flat(path, name, load(name))
    return found


def from_hdf5(path: Path, file: Any) -> Variables:
    """Return the variables of a version 7.3 file, whose arrays load while `file` is open."""
    found: Variables = {}

    def visit(name: str, item: Any) -> None:
        """Keep an HDF5 item that is text or numbers. HDF5 reverses MATLAB's axes."""
        # A data set may point into other files, which are not ours to read.
        if name.startswith("#") or not hasattr(item, "dtype") or item.external or item.is_virtual:
            return
        name = name.replace("/", ".")
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            if item.size < 2**16:
                found[name] = ["".join(map(chr, row)).strip() for row in np.atleast_2d(item[()].T)]
        elif item.dtype.kind in "fiu":
            found[name] = _array(path, item.shape[::-1], lambda: item[()].T)

    file.visititems(visit)
    return found
