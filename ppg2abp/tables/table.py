"""A table's columns, as numbers or text, parsed in blocks when first asked for."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppg2abp.errors import Note, UserError, unknown
from ppg2abp.tables.cells import MISSING, decimal_mark, is_value, keys, to_number, words
from ppg2abp.tables.decoding import READ_ERRORS, Opener
from ppg2abp.tables.layout import COMMENT, COMMENT_MARKS, SPACES, Layout, Row, split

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


class _Parsed(NamedTuple):
    """One pass over a table. `after_skipped` has the row that follows each line left out."""

    row_count: int
    after_skipped: np.ndarray
    number_columns: dict[int, np.ndarray]


def _width(layout: Layout) -> int:
    """Return the number of columns: up to the last name or value, and never beyond the header."""
    widest_row = max((row.extent for row in layout.body), default=0)
    if not layout.header:
        return widest_row
    last_name = Row(0, layout.header).extent
    return min(max(last_name, widest_row), len(layout.header))


def _unique_names(header: Sequence[str]) -> list[str]:
    """Return the names with a position for an empty one, and added to any that comes twice."""
    names = [name or str(index) for index, name in enumerate(header)]
    counts = Counter(names)
    return [f"{name} (column {i})" if counts[name] > 1 else name for i, name in enumerate(names)]


def _without_comments(block: str, separator: str, width: int) -> str:
    """Empty the lines that are comments, and cut a `#` comment that follows a row's last cell."""
    if not any(mark in block for mark in COMMENT_MARKS):
        return block
    block = COMMENT.sub("", block)
    if "#" not in block:
        return block
    if separator == SPACES:
        cell, between = r"[ \t]*+\S++", r"[ \t]"
    else:
        between = re.escape(separator)
        cell = rf'(?:"[^"\n]*+"|[^{between}\n"]*+)'
    row = rf"(?:{cell}{between}){{{width - 1}}}{cell}"
    return re.sub(rf'(?m)^({row})(?:{between} *+)++"?#.*', r"\1", block)


class Table:
    """Columns by name, or by position from 0. Without a header they are named "0", "1", ...

    Empty rows and comments are left out. The rows are parsed when first asked for.
    """

    def __init__(self, name: str, opener: Opener, layout: Layout, dtype: type = np.float64):
        """Set up the table that `opener` streams, by a `layout` found from its first lines."""
        self.name, self.layout, self._open, self._dtype = name, layout, opener, dtype
        self.has_header = layout.header is not None
        self.columns = _unique_names((layout.header or [""] * _width(layout))[: _width(layout)])
        self.preamble = [row.cells[: row.extent] for row in layout.above]  # the header too
        self.transposed = False
        self.lines: Callable[[int], int] | None = None  # each row's, where they were rearranged
        self.opening: list[str] = []  # the lines above the rows, as written
        self.may_end_torn = False
        self.encoding_advice = ""  # ends a message about a column that a wrong guess may hide
        self.block_chars = _BLOCK_CHARS  # parsing text takes some twenty times as many bytes
        self.notes: list[str] = []

    def rename(self, header: Sequence[str]) -> None:
        """Give each column a new name, for formats that list the names somewhere of their own."""
        self.columns, self.has_header = _unique_names(header), True

    def starting_at(
        self, line: int, dtype: type = np.float64, header: list[str] | None = None
    ) -> "Table":
        """Return the rows from `line` on under another header, for formats that know better."""
        body = [row for row in self.layout.above + self.layout.body if row.line >= line]
        table = Table(self.name, self._open, replace(self.layout, header=header, body=body), dtype)
        table.opening, table.may_end_torn = self.opening, self.may_end_torn
        table.encoding_advice = self.encoding_advice
        return table

    def _first_match(self, aliases: Sequence[str]) -> tuple[str, list[str]]:
        """Return the first alias that names any columns, and those columns.

        Case, spaces and brackets are ignored, and if need be a unit at the end, as in `time_s`.
        """
        for alias in aliases:
            wanted = keys(alias)[0]
            found = [name for name in self.columns if keys(name)[0] == wanted]
            if found := found or [name for name in self.columns if keys(name)[1] == wanted]:
                return alias, found
        return "", []

    def find_all(self, *aliases: str) -> list[str]:
        """Return all columns that the first matching alias names, ignoring case and units."""
        return self._first_match(aliases)[1]

    def find(self, *aliases: str) -> str | None:
        """Return the column that the first matching alias names, and refuse two that it names."""
        alias, found = self._first_match(aliases)
        if len(found) > 1:
            raise UserError(
                f"{self.name}: the columns '{found[0]}' and '{found[1]}' both mean "
                f"'{alias}'. Rename or remove one."
            )
        return found[0] if found else None

    def index(self, column: str | int) -> int:
        """Return the position of a column given by its name, its position, or some words."""
        if isinstance(column, str) and (
            name := column if column in self.columns else self.find(column)
        ):
            return self.columns.index(name)
        if str(column).isdecimal():
            if int(column) < len(self.columns):
                return int(column)
        elif wanted := set(words(str(column))):
            # Devices add their own names, as in Shimmer_40AC_PPG_A13_CAL.
            containing = [i for i, name in enumerate(self.columns) if wanted <= set(words(name))]
            if len(containing) == 1:
                return containing[0]
        cause = unknown("column", column, self.columns[:30])
        raise UserError(f"{self.name}: {cause}{self.encoding_advice}")

    def __len__(self) -> int:
        """Return the number of rows, which takes a pass over the file the first time."""
        return self._parsed.row_count

    @property
    def empty_rows(self) -> int:
        """How many rows between the first and the last were left out."""
        return int(np.count_nonzero(self._parsed.after_skipped < len(self)))

    def line(self, row: int) -> int:
        """Return the number of the file's line, from 1, that holds a row."""
        if self.lines is not None:
            return self.lines(row)
        skipped_before = np.searchsorted(self._parsed.after_skipped, row, side="right")
        return int(self.layout.body[0].line + row + skipped_before)

    def where(self, row: int) -> str:
        """Return the file and line of a row, to start a message with."""
        place = f"value {row + 1}" if self.transposed else f"line {self.line(row)}"
        return f"{self.name}, {place}"

    def lines_matching(self, pattern: re.Pattern[str]) -> Iterator[tuple[int, Row]]:
        """Yield the file's lines that a pattern matches, each after the number of rows above it."""
        after_skipped, first_line = self._parsed.after_skipped, self.layout.body[0].line
        skipped_lines = first_line + after_skipped + np.arange(after_skipped.size)
        with reading(self.name), self._open() as stream:
            for line, text in enumerate(stream, 1):
                if found := pattern.match(text):
                    rows_above = max(0, line - first_line) - np.searchsorted(skipped_lines, line)
                    yield int(rows_above), Row(line, split(found[0], self.layout.separator))

    def text(self, column: str | int) -> list[str]:
        """Return a column's cells as they are written, without the spaces around them."""
        index = self.index(column)
        blocks = (frame[index].fillna("").tolist() for frame, _ in self._frames(str))
        return [cell.strip() for block in blocks for cell in block]

    def head(self, column: str) -> list[str]:
        """Return a column's first cells that are not missing, without reading the whole file."""
        index = self.columns.index(column)
        cells = (row.cells[index] for row in self.layout.body if index < len(row.cells))
        return [cell for cell in cells if cell.lower() not in MISSING]

    def rows(self) -> Iterator[list[str]]:
        """Yield each row's cells as text."""
        for frame, _ in self._frames(str):
            for row in frame.fillna("").to_numpy()[:, : len(self.columns)].tolist():
                yield [cell.strip() for cell in row]

    def numbers(self, column: str | int, rows: np.ndarray | None = None) -> np.ndarray:
        """Return a column as floats. An empty or NaN cell is NaN, and any other word an error.

        With `rows`, words in the other rows are no error.
        """
        index = self.index(column)
        values = self._parsed.number_columns.get(index)
        # Where semicolons separate, 1.234 may be a whole number, so `convert` must decide.
        mark_in_doubt = self.layout.decimal is None and self.layout.separator == ";"
        if values is not None and not (mark_in_doubt and np.any(values % 1 > 0)):
            return values
        cells = self.text(index)
        if rows is not None:
            cells = np.where(np.isin(range(len(cells)), rows), cells, "").tolist()
        return self.convert(cells, self.columns[index])

    def _decimal_mark(self, cells: list[str]) -> str:
        """Return the decimal mark of a column's cells, and refuse 1.234 where it may mean 1234."""
        distinct = dict.fromkeys(cells)
        if proven := decimal_mark(distinct) or self.layout.decimal:
            return proven
        doubtful = next(
            (cell for cell in distinct if re.fullmatch(r"[+-]?\d+[.,]\d{3}", cell)), None
        )
        if doubtful is None:
            return "."
        mark = doubtful[-4]
        is_usual = mark == "." and self.layout.separator != ";"
        # A long signal with three decimals throughout is the same signal either way.
        is_only_scale = len(cells) >= 100 and not any(cell.isdecimal() for cell in distinct)
        if is_usual or is_only_scale:
            return mark
        raise UserError(
            f"{self.where(cells.index(doubtful))}: '{doubtful}' is ambiguous: '{mark}' may mark "
            "decimals or thousands. Save numbers without grouping, or with more decimals."
        )

    def convert(self, cells: list[str], column: str) -> np.ndarray:
        """Return the numbers in a column's `cells`, one a row, and refuse a cell that is none."""
        decimal = self._decimal_mark(cells)
        values = {cell: to_number(cell, decimal) for cell in dict.fromkeys(cells)}
        for cell, value in values.items():
            if value is None:
                raise UserError(
                    f"{self.where(cells.index(cell))}: '{cell[:40]}' in column '{column}' is not "
                    "a number. Correct it or remove the line."
                )
        return np.array([values[cell] for cell in cells], dtype=self._dtype)

    @cached_property
    def _parsed(self) -> _Parsed:
        """Read the file once, to count its rows and keep the columns that are plain numbers."""
        row_count, after_skipped = 0, [np.empty(0, int)]
        # A bytearray grows in place, where joining arrays would need twice the memory.
        buffers = {index: bytearray() for index in range(len(self.columns))}
        for frame, empty_at in self._frames(None):
            after_skipped.append(row_count + empty_at - np.arange(empty_at.size))
            row_count += len(frame)
            for index in list(buffers):
                if frame[index].dtype.kind in "fiu":
                    with np.errstate(over="ignore"):
                        values = frame[index].to_numpy(self._dtype, copy=True)
                    values[np.isinf(values)] = np.nan
                    buffers[index] += values.tobytes()
                else:
                    del buffers[index]
        number_columns: dict[int, np.ndarray] = {
            index: np.frombuffer(buffer, self._dtype) for index, buffer in buffers.items()
        }
        return _Parsed(row_count, np.concatenate(after_skipped), number_columns)

    def _frames(self, dtype: type | None) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        """Yield the rows in blocks, each with the positions of the empty rows taken out of it."""
        if not self.layout.body:
            return
        line = self.layout.body[0].line
        with reading(self.name), self._open() as stream:
            for _ in islice(stream, line - 1):
                pass
            ahead = stream.read(self.block_chars)
            while ahead:
                block = (ahead + stream.readline(MAX_LINE_CHARS)).replace("\0", "").rstrip("\x1a")
                block = _without_comments(block, self.layout.separator, len(self.columns))
                ahead = stream.read(self.block_chars)
                if self.may_end_torn and not ahead:
                    block = self._without_torn_end(block, line)
                frame = self._parse_block(block, line, dtype)
                line += len(frame)
                is_empty = frame.isna().to_numpy().all(axis=1)
                yield frame[~is_empty] if is_empty.any() else frame, np.flatnonzero(is_empty)

    def _is_whole_row(self, text: str, has_line_end: bool) -> bool:
        """Tell whether a line has values, and no words, where a typical row has values.

        Only a line that the file breaks off in must reach all of those columns.
        """
        typical = self.layout.body[len(self.layout.body) // 2]
        value_columns = [i for i, cell in enumerate(typical.cells) if is_value(cell)]
        cells = split(text, self.layout.separator)
        if not text.strip() or any(cells[len(self.columns) :]):
            return False
        reached = [cells[i] for i in value_columns if i < len(cells)]
        no_words = all(cell.lower() in MISSING or is_value(cell) for cell in reached)
        return no_words and (has_line_end or len(reached) == len(value_columns))

    def _without_torn_end(self, block: str, line: int) -> str:
        """Cut a torn line or a footer of words off the last block, which starts at `line`."""
        head, *last_lines = block.rsplit("\n", _FOOTER_LINES)
        kept = len(last_lines)
        while kept and not self._is_whole_row(last_lines[kept - 1], kept < len(last_lines)):
            kept -= 1
        if not kept or not "".join(last_lines[kept:]).strip():
            return block
        block = "\n".join([head, *last_lines[:kept], ""])
        first_cut = line + block.count("\n")
        text = f"The file ends in a torn line or in words, left out from line {first_cut} on."
        self.notes = [Note("torn_line", text)]
        return block

    def _parse_block(self, block: str, line: int, dtype: type | None) -> pd.DataFrame:
        """Return a row for each line of a block, the first of which is the file's `line`."""
        separator, width = self.layout.separator, len(self.columns)
        if width == 1 and '""' in block:  # how pandas writes a missing value in a lone column
            block = re.sub(r'(?m)^""$', "NaN", block)
        # A leading row fixes the width, so that a longer row is always an error.
        leading_row = separator.join(
            "0" * max(width, *(len(row.cells) for row in self.layout.body))
        )
        with suppress(pd.errors.ParserError, OverflowError):
            frame = pd.read_csv(
                io.BytesIO(f"{leading_row}\n{block}".encode()),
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
        return self._parse_by_line(block, line)

    def _parse_by_line(self, block: str, line: int) -> pd.DataFrame:
        """Split a block that pandas refused into rows of text, and name a line that is too long."""
        width = len(self.columns)
        rows = [split(text, self.layout.separator) for text in block.removesuffix("\n").split("\n")]
        for offset, row in enumerate(rows):
            if any(row[width:]):
                raise UserError(
                    f"{self.name}, line {line + offset}: '{', '.join(row)[:60]}' has more cells "
                    f"than the table's {width} columns. Quote cells that hold the separator."
                )
        padded = ((row + [""] * width)[:width] for row in rows)
        return pd.DataFrame([[cell or None for cell in row] for row in padded])
