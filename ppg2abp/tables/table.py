"""A table's columns, as numbers or text, parsed in blocks when first asked for."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd

from ppg2abp.errors import Note, UserError, unknown
from ppg2abp.tables.cells import MISSING, decimal_mark, is_value, keys, to_number, words
from ppg2abp.tables.decoding import READ_ERRORS, Opener
from ppg2abp.tables.layout import COMMENT, SPACES, Layout, split

MAX_LINE_CHARS = 2**26
_BLOCK_CHARS = 2**20
_FOOTER_LINES = 12


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn the ways in which a file or an archive fails into a one-line cause."""
    try:
        yield
    except READ_ERRORS as error:
        raise UserError(f"{name}: cannot be read ({error}). Check or export it again.") from error


class Table:
    """Columns by name, or by position from 0. Without a header they are named "0", "1", ...

    Empty rows and comments are left out. The rows are parsed when first asked for.
    """

    def __init__(self, name: str, opener: Opener, layout: Layout, dtype: type = np.float64):
        self.name, self.layout, self._open, self._dtype = name, layout, opener, dtype
        self.has_header = layout.header is not None
        self.preamble = [row.cells[: row.extent] for row in layout.above]  # the header too
        self.transposed = False
        self.lines: Callable[[int], int] | None = None  # each row's, where they were rearranged
        self.opening: list[str] = []  # the lines above the rows, as written
        self.may_end_torn = False
        self.encoding_advice = ""  # ends a message about a column that a wrong guess may hide
        self.block_chars = _BLOCK_CHARS  # parsing text takes some twenty times as many bytes
        self.notes: list[str] = []
        header = layout.header or []
        named = max((i + 1 for i, cell in enumerate(header) if cell), default=0)
        width = max([named, *(row.extent for row in layout.body)])
        width = min(width, len(header)) if header else width
        names = [(header[i] if header else "") or str(i) for i in range(width)]
        counts = Counter(names)
        self.columns = [f"{n} (column {i})" if counts[n] > 1 else n for i, n in enumerate(names)]

    def starting_at(self, line: int, dtype: type = np.float64) -> "Table":
        """The rows from `line` on, for formats whose first rows are settings."""
        body = [row for row in self.layout.above + self.layout.body if row.line >= line]
        return Table(self.name, self._open, replace(self.layout, header=None, body=body), dtype)

    def find(self, *aliases: str) -> str | None:
        """The column that the first matching alias names, ignoring case, spaces and units."""
        for alias in aliases:
            for level in (0, 1):
                found = [name for name in self.columns if keys(name)[level] == keys(alias)[0]]
                if len(found) > 1:
                    raise UserError(
                        f"{self.name}: the columns '{found[0]}' and '{found[1]}' both mean "
                        f"'{alias}'. Rename or remove one."
                    )
                if found:
                    return found[0]
        return None

    def index(self, column: str | int) -> int:
        name = column if self.columns.count(str(column)) == 1 else self.find(str(column))
        if isinstance(column, str) and name is not None:
            return self.columns.index(str(name))
        if str(column).isdecimal() and int(column) < len(self.columns):
            return int(column)
        # Devices add their own names, as in Shimmer_40AC_PPG_A13_CAL.
        wanted = set(words(str(column)))
        within = [i for i, name in enumerate(self.columns) if wanted <= set(words(name))]
        if len(within) == 1 and wanted and not str(column).isdecimal():
            return within[0]
        cause = unknown("column", column, self.columns[:30])
        raise UserError(f"{self.name}: {cause}{self.encoding_advice}")

    def __len__(self) -> int:
        return self._parsed[0]

    @property
    def empty_rows(self) -> int:
        """How many rows between the first and the last were left out."""
        return int(np.count_nonzero(self._parsed[1] < len(self)))

    def line(self, row: int) -> int:
        if self.lines is not None:
            return self.lines(row)
        skipped = np.searchsorted(self._parsed[1], row, side="right")
        return int(self.layout.body[0].line + row + skipped)

    def where(self, row: int) -> str:
        """The file and line of a row, to start a message with."""
        place = f"value {row + 1}" if self.transposed else f"line {self.line(row)}"
        return f"{self.name}, {place}"

    def text(self, column: str | int) -> list[str]:
        index = self.index(column)
        blocks = (frame[index].fillna("").tolist() for frame, _ in self._blocks(str))
        return [cell.strip() for block in blocks for cell in block]

    def head(self, column: str) -> list[str]:
        """A column's first cells that are not missing, without reading on."""
        index = self.columns.index(column)
        cells = (cell for row in self.layout.body for cell in row.cells[index : index + 1])
        return [cell for cell in cells if cell.lower() not in MISSING]

    def rows(self) -> Iterator[list[str]]:
        for frame, _ in self._blocks(str):
            for row in frame.fillna("").to_numpy()[:, : len(self.columns)].tolist():
                yield [cell.strip() for cell in row]

    def numbers(self, column: str | int, rows: np.ndarray | None = None) -> np.ndarray:
        """A column as floats; an empty or NaN cell is NaN, and any other word an error.

        With `rows`, words in the other rows are no error.
        """
        values = self._parsed[2].get(self.index(column))
        # Where semicolons separate, 1.234 may be a whole number.
        doubtful = self.layout.decimal is None and self.layout.separator == ";"
        if values is None or (doubtful and np.any(values % 1 > 0)):
            cells = self.text(column)
            if rows is not None:
                cells = np.where(np.isin(range(len(cells)), rows), cells, "").tolist()
            return self.convert(cells, self.columns[self.index(column)])
        return values

    def convert(self, cells: list[str], column: str) -> np.ndarray:
        """The numbers in a column's `cells`, one a row."""
        distinct = dict.fromkeys(cells)
        decimal = decimal_mark(distinct) or self.layout.decimal
        marked = [cell for cell in distinct if re.fullmatch(r"[+-]?\d+[.,]\d{3}", cell)]
        if decimal is None and marked:
            decimal = marked[0][-4]
            usual = decimal == "." and self.layout.separator != ";"
            # A long signal with three decimals throughout is the same signal either way.
            if not usual and (len(cells) < 100 or any(cell.isdecimal() for cell in distinct)):
                raise UserError(
                    f"{self.where(cells.index(marked[0]))}: '{marked[0]}' is ambiguous: "
                    f"'{decimal}' may mark decimals or thousands. Save numbers without grouping, "
                    "or with more decimals."
                )
        values = {cell: to_number(cell, decimal or ".") for cell in distinct}
        for cell, value in values.items():
            if value is None:
                raise UserError(
                    f"{self.where(cells.index(cell))}: '{cell[:40]}' in column '{column}' is not "
                    "a number. Correct it or remove the line."
                )
        return np.array([values[cell] for cell in cells], dtype=self._dtype)

    @cached_property
    def _parsed(self) -> tuple[int, np.ndarray, dict[int, np.ndarray]]:
        """The row count, the row that follows each line left out, and the plain number columns."""
        count, skipped = 0, [np.empty(0, int)]
        # A bytearray grows in place, where joining arrays would need twice the memory.
        parts = {i: bytearray() for i in range(len(self.columns))}
        for frame, empty in self._blocks(None):
            skipped.append(count + empty - np.arange(empty.size))
            count += len(frame)
            for index in list(parts):
                if frame[index].dtype.kind in "fiu":
                    with np.errstate(over="ignore"):
                        values = frame[index].to_numpy(self._dtype, copy=True)
                    values[np.isinf(values)] = np.nan
                    parts[index] += values.tobytes()
                else:
                    del parts[index]
        columns: dict[int, np.ndarray] = {
            i: np.frombuffer(part, self._dtype) for i, part in parts.items()
        }
        return count, np.concatenate(skipped), columns

    def _blocks(self, dtype: type | None) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        """Blocks of rows, each with the positions of the empty rows taken out of it."""
        if not self.layout.body:
            return
        line = self.layout.body[0].line
        with reading(self.name), self._open() as stream:
            for _ in islice(stream, line - 1):
                pass
            ahead = stream.read(self.block_chars)
            while ahead:
                block = (ahead + stream.readline(MAX_LINE_CHARS)).replace("\0", "")
                ahead = stream.read(self.block_chars)
                if self.may_end_torn and not ahead:
                    block = self._without_torn_end(block, line)
                frame = self._frame(block, line, dtype)
                line += len(frame)
                empty = frame.isna().to_numpy().all(axis=1)
                yield frame[~empty] if empty.any() else frame, np.flatnonzero(empty)

    def _without_torn_end(self, block: str, line: int) -> str:
        """A log may stop in the middle of a line, or end in a few lines of words."""
        body = self.layout.body
        model = body[len(body) // 2]
        valued = [i for i, cell in enumerate(model.cells) if is_value(cell)]

        def is_whole(text: str, ended: bool) -> bool:
            cells = split(text, self.layout.separator)
            given = [cells[i] for i in valued if i < len(cells)]
            fits = all(cell.lower() in MISSING or is_value(cell) for cell in given)
            long_enough = ended or len(given) == len(valued)
            return fits and long_enough and not any(cells[len(self.columns) :])

        head, *last = block.rstrip("\x1a").rsplit("\n", _FOOTER_LINES)
        cut = len(last)
        while cut and (not last[cut - 1].strip() or not is_whole(last[cut - 1], cut < len(last))):
            cut -= 1
        torn = [text for text in last[cut:] if text.strip() and not COMMENT.match(text)]
        if not cut or not torn:
            return block
        kept = "\n".join([head, *last[:cut], ""])
        first = line + kept.count("\n")
        text = f"The file ends in a torn line or in words, left out from line {first} on."
        self.notes = [Note("torn_line", text)]
        return kept

    def _frame(self, block: str, line: int, dtype: type | None) -> pd.DataFrame:
        separator, width = self.layout.separator, len(self.columns)
        block = block.rstrip("\x1a")
        if any(mark in block for mark in "#%/`"):
            block = COMMENT.sub("", block)
        if width == 1 and '""' in block:  # how pandas writes a missing value in a lone column
            block = re.sub(r'(?m)^""$', "NaN", block)
        cells = max(width, *(len(row.cells) for row in self.layout.body))
        try:
            frame = pd.read_csv(
                # The leading row fixes the width, so that a longer row is always an error.
                io.BytesIO(f"{separator.join('0' * cells)}\n{block}".encode()),
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                dtype=dtype,
                decimal=self.layout.decimal or ".",
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
            ).iloc[1:]
            if not frame.iloc[:, width:].notna().to_numpy().any():
                return frame
        except (pd.errors.ParserError, OverflowError):
            pass
        rows = [split(text, separator) for text in block.removesuffix("\n").split("\n")]
        for offset, row in enumerate(rows):
            if any(row[width:]):
                raise UserError(
                    f"{self.name}, line {line + offset}: '{', '.join(row)[:60]}' has more cells "
                    f"than the table's {width} columns. Quote cells that hold the separator."
                )
        return pd.DataFrame([[c or None for c in (row + [""] * width)[:width]] for row in rows])
