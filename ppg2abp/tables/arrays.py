"""Columns that are arrays already, as in Parquet or MATLAB, under the rules for any table."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import IO

import numpy as np

from ppg2abp.tables.decoding import as_text
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import from_rows

HEAD_ROWS = 300
#: For each column, a function that loads its values.
Loads = Mapping[str, Callable[[], np.ndarray]]


def _cells(values: np.ndarray) -> list[str]:
    """Return an array as a table's cells: floats in full or "" if missing, and text on one line."""
    if values.dtype.kind != "f":
        return [" ".join(cell.split()) for cell in values]
    return [f"{value:.17g}" if np.isfinite(value) else "" for value in values.tolist()]


class ArrayTable(Table):
    """A table whose columns are arrays of floats or text, each loaded when first asked for.

    `head` has the first rows of every column, from which their meanings are found.
    """

    def __init__(self, name: str, head: Mapping[str, np.ndarray], length: int, loads: Loads):
        """Find the columns from their first rows, and keep the functions that load them whole."""
        first = from_rows(name, list(head), zip(*map(_cells, head.values()), strict=True), ".")
        super().__init__(name, self._as_text, first.layout)
        self._length, self._loads = length, [cache(loads[column]) for column in head]

    @classmethod
    def of(cls, name: str, loads: Loads) -> "ArrayTable":
        """Load all columns now, for a format that cannot give the first rows of one alone."""
        columns = {column: load() for column, load in loads.items()}
        head = {column: values[:HEAD_ROWS] for column, values in columns.items()}
        length = max(map(len, columns.values()))
        return cls(name, head, length, {column: values.view for column, values in columns.items()})

    def _as_text(self) -> IO[str]:
        """Open the whole table as tab-separated text, for the methods that go row by row."""
        return as_text(zip(*(_cells(load()) for load in self._loads), strict=True))()

    def __len__(self) -> int:
        """Return the number of rows, without loading a column."""
        return self._length

    @property
    def empty_rows(self) -> int:
        """The number of rows left out as empty, which is none: an array keeps them as NaN."""
        return 0

    def where(self, row: int) -> str:
        """Return the file and the row, counted from 1, to start a message with."""
        return f"{self.name}, row {row + 1}"

    def text(self, column: str | int) -> list[str]:
        """Return a column's cells as text."""
        return _cells(self._loads[self.index(column)]())

    def numbers(self, column: str | int, rows: np.ndarray | None = None) -> np.ndarray:
        """Return a column as floats, with NaN for what is missing or infinite."""
        values = self._loads[self.index(column)]()
        if values.dtype.kind != "f":
            return self.convert(_cells(values), self.columns[self.index(column)])
        return np.where(np.isinf(values), np.nan, values)
