"""MATLAB files: version 5 through SciPy, and version 7.3, which is HDF5, through h5py."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import UserError, require
from ppg2abp.readers.limits import decoding

_HDF5 = b"\x89HDF\r\n\x1a\n"


def version(path: Path) -> str | None:
    """Return a MATLAB file's version by its content, "5" or "7.3"; None for any other file."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(520)
    if _HDF5 in (head[:8], head[512:]) or head.startswith(b"MATLAB 7.3"):
        return "7.3"
    return "5" if head.startswith(b"MATLAB 5") else None


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Open a version 7.3 file with h5py, and call it damaged on any error in the block."""
    h5py = require("h5py", "hdf5", f"{path}: a MATLAB v7.3 file")
    # Network file systems often have no locks, and nothing here writes.
    with decoding(path, "MATLAB"), h5py.File(path, "r", locking=False) as file:
        yield file


def variables(file: Any) -> list[str]:
    """Return the names of a version 7.3 file's variables, without MATLAB's own `#refs#`."""
    return [name for name in file if not name.startswith("#")]


class Cells:
    """A cell array, or one field of a struct array. A struct of one holds its value in place."""

    def __init__(self, dataset: Any) -> None:
        """Wrap an HDF5 data set, which holds references to the elements or one value itself."""
        self._dataset, self._file = dataset, dataset.file
        self._holds_references = dataset.dtype == object

    def __len__(self) -> int:
        """Return the number of elements."""
        return self._dataset.size if self._holds_references else 1

    def __getitem__(self, index: int) -> np.ndarray:
        """Load one element, following the reference that a cell array holds for it."""
        if not 0 <= index < len(self):
            raise IndexError(f"{self._dataset.name} has no element {index + 1}")
        if not self._holds_references:
            return self._dataset[()]
        return self._file[self._dataset[np.unravel_index(index, self._dataset.shape)]][()]

    def text(self, index: int) -> str:
        """Return an element as text. MATLAB stores that as the codes of its characters."""
        values = self[index].ravel()
        if values.dtype.kind == "f":  # an id that was saved as a number
            return f"{values[0]:.0f}"
        return "".join(map(chr, values)).strip("\0 ")


def chosen_record(path: Path, count: int, column: str | int | None, what: str) -> int:
    """Return the position that `column=` gives among a file's `count` records, called `what`."""
    choice = "0" if column is None and count == 1 else str(column)
    if not choice.isdecimal() or int(choice) >= count:
        raise UserError(
            f"{path}: holds {count} {what}. Pick one with column=0 to column={count - 1}."
        )
    return int(choice)
