"""The one reader of tables: CSV, TSV and xlsx, as devices, people and spreadsheets save them."""

from collections.abc import Collection, Iterable, Sequence
from itertools import islice, zip_longest
from pathlib import Path

import pandas as pd

from ppg2abp.errors import UserError
from ppg2abp.tables.decoding import Source, Text, as_text, is_workbook, open_text
from ppg2abp.tables.layout import Layout, Row, find_layout, hinted, split
from ppg2abp.tables.logs import log_names, log_rows
from ppg2abp.tables.table import MAX_LINE_CHARS, Table, reading

_HEAD_LINES = 300
_BYTES_PER_LINE = 64  # what Python needs to hold even an empty line
_WIDE = 200  # from this many cells on, a row is a signal


def from_rows(
    name: str, header: Sequence[str], rows: Iterable[Iterable[object]], decimal: str | None = None
) -> Table:
    """Return a table of rows that are already split into cells."""
    opener = as_text(rows)
    with opener() as stream:
        head = enumerate(islice(stream, _HEAD_LINES), 1)
        body = [Row(i, split(line.rstrip("\n"), "\t")) for i, line in head]
    return Table(name, opener, Layout("\t", decimal, list(header), [], body))


def from_frame(frame: pd.DataFrame, name: str) -> Table:
    """Return a DataFrame as the table that its file would give.

    An index that has a name or holds times becomes a column, and durations become seconds.
    """
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.rename_axis([label or "time" for label in frame.index.names])
        frame = frame.reset_index(allow_duplicates=True)
    header, columns = [], []
    for label, values in frame.items():
        is_duration = pd.api.types.is_timedelta64_dtype(values)
        header.append(f"{label} (s)" if is_duration else str(label))
        cells = values.dt.total_seconds() if is_duration else values
        columns.append(["" if pd.isna(cell) else " ".join(str(cell).split()) for cell in cells])
    return from_rows(name, header, zip(*columns, strict=True), ".")


def _first_lines(text: Text) -> tuple[list[str], bool]:
    """Return the lines from which a table's layout is found, and whether they are all it has."""
    lines: list[str] = []
    filled_lines = size = 0
    with text.open() as stream:
        while filled_lines < _HEAD_LINES and (line := stream.readline(MAX_LINE_CHARS)):
            lines.append(line.rstrip("\n").lstrip("\ufeff").replace("\0", ""))
            if len(line) > 1:
                filled_lines += 1
            size += len(line) + _BYTES_PER_LINE
            if size >= MAX_LINE_CHARS:
                raise UserError(f"{text.name}: its lines are too long. Save one sample a line.")
    return lines, filled_lines < _HEAD_LINES


def _from_log(text: Text, names: list[str], first_lines: list[str]) -> Table:
    """Return a serial log as a table with a column for each of the `names` in its lines."""
    line_numbers: list[int] = []
    with text.open() as stream:
        rows = log_rows((line.replace("\0", "") for line in stream), names, line_numbers)
        table = from_rows(text.name, names, rows, ".")
    table.lines, table.opening = line_numbers.__getitem__, first_lines[: line_numbers[0] - 1]
    return table


def _transposed(name: str, rows: list[Row], hints: Collection[str]) -> Table:
    """Return a table whose columns are these rows, for a file with one signal on each line."""
    opener = as_text(zip_longest(*(row.cells[: row.extent] for row in rows), fillvalue=""))
    with opener() as stream:
        head = [line.rstrip("\n") for line in islice(stream, _HEAD_LINES)]
    table = Table(name, opener, find_layout(head, name, hints, "\t"))
    table.transposed = True
    return table


def _open_table(text: Text, hints: Collection[str], separator: str | None, samples: bool) -> Table:
    """Return the table in a text, which may be laid out in columns, in rows or as a serial log."""
    lines, is_whole = _first_lines(text)
    if samples and (names := log_names(lines)):
        return _from_log(text, names, lines)
    layout = find_layout(lines, text.name, hints, separator)
    if is_whole and layout.body and layout.body[0].extent >= _WIDE:
        table = _transposed(text.name, layout.body, hints)
    else:
        table = Table(text.name, text.open, layout)
        table.may_end_torn = samples
    table.opening = lines[: layout.body[0].line - 1] if layout.body else []
    if text.guessed_code_page and not "".join(table.opening + table.columns).isascii():
        table.encoding_advice = (
            f" Its text was read as {text.guessed_code_page}; if that garbles the headings, "
            "give the right one with encoding=, or save it as UTF-8."
        )
    return table


def read_table(
    path: Source | str,
    *,
    header_hint: Collection[str] = (),
    samples: bool = False,
    encoding: str | None = None,
) -> Table:
    """Open a table. `header_hint` holds column names that pick the header row and the sheet.

    A file whose few rows each hold hundreds of values is turned, so that they are its columns.
    A file of `samples` may also be a serial log, and may end in a torn line. `encoding` replaces
    the guess for text that is not Unicode.
    """
    path = Path(path) if isinstance(path, str) else path
    tables, errors = [], [UserError(f"{path}: the workbook has no sheet. Export it again.")]
    with reading(path):
        separator = "\t" if is_workbook(path) else None
        for text in open_text(path, encoding):
            try:
                tables.append(_open_table(text, header_hint, separator, samples))
            except UserError as error:  # another sheet may hold the table
                errors.append(error)
    if not tables:
        raise errors[-1]

    def rank(table: Table) -> tuple[bool, int]:
        """Put a sheet with known column names first, and of those the longest."""
        is_named = any(hinted(row, header_hint) > 1 for row in table.layout.above)
        return is_named, len(table.layout.body)

    return max(tables, key=rank)
