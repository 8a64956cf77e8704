"""The one reader of tables: CSV, TSV and xlsx, as devices, people and spreadsheets save them."""

from collections.abc import Collection, Iterable, Sequence
from itertools import islice, zip_longest
from pathlib import Path

import pandas as pd

from ppg2abp.errors import UserError
from ppg2abp.tables.decoding import Opener, Source, as_text, is_workbook, open_text
from ppg2abp.tables.layout import Layout, Row, find_layout, hinted, split
from ppg2abp.tables.logs import log_names, log_rows
from ppg2abp.tables.table import MAX_LINE_CHARS, Table, reading

_HEAD_LINES = 300
_WIDE = 200  # from this many cells on, a row is a signal


def from_rows(
    name: str, header: Sequence[str], rows: Iterable[Iterable[object]], decimal: str | None = None
) -> Table:
    """A table of rows that are already split into cells."""
    opener = as_text(rows)
    with opener() as stream:
        head = enumerate(islice(stream, _HEAD_LINES), 1)
        body = [Row(i, split(line.rstrip("\n"), "\t")) for i, line in head]
    return Table(name, opener, Layout("\t", decimal, list(header), [], body))


def from_frame(frame: pd.DataFrame, name: str) -> Table:
    """A DataFrame, to be read as its file would be. An index that means something is a column."""
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.rename_axis([n or "time" for n in frame.index.names])
        frame = frame.reset_index(allow_duplicates=True)
    header, columns = [], []
    for label, values in frame.items():
        elapsed = values.dtype.kind == "m"
        header.append(f"{label} (s)" if elapsed else str(label))
        cells = values.dt.total_seconds() if elapsed else values
        columns.append(["" if pd.isna(cell) else " ".join(str(cell).split()) for cell in cells])
    return from_rows(name, header, zip(*columns, strict=True), ".")


def _from_log(name: str, opener: Opener, names: list[str], lines: list[str]) -> Table:
    numbers: list[int] = []
    with opener() as stream:
        rows = log_rows((line.replace("\0", "") for line in stream), names, numbers)
        table = from_rows(name, names, rows, ".")
    table.lines, table.opening = numbers.__getitem__, lines[: numbers[0] - 1]
    return table


def _table(
    name: str, opener: Opener, hints: Collection[str], separator: str | None, samples: bool
) -> Table:
    lines: list[str] = []
    with opener() as stream:
        filled = size = 0
        while filled < _HEAD_LINES and (line := stream.readline(MAX_LINE_CHARS)):
            lines.append(line.rstrip("\n").lstrip("\ufeff").replace("\0", ""))
            filled += len(line) > 1
            if (size := size + len(line) + 64) >= MAX_LINE_CHARS:
                raise UserError(f"{name}: its lines are too long. Save one sample a line.")
    if samples and (names := log_names(lines)):
        return _from_log(name, opener, names, lines)
    layout = find_layout(lines, name, hints, separator)
    if filled < _HEAD_LINES and layout.body and layout.body[0].extent >= _WIDE:
        turned = as_text(
            zip_longest(*(row.cells[: row.extent] for row in layout.body), fillvalue="")
        )
        with turned() as stream:
            head = [line.rstrip("\n") for line in islice(stream, _HEAD_LINES)]
        table = Table(name, turned, find_layout(head, name, hints, "\t"))
        table.transposed = True
    else:
        table = Table(name, opener, layout)
        table.may_end_torn = samples
    table.opening = lines[: layout.body[0].line - 1] if layout.body else []
    return table


def read_table(
    path: Source | str, *, header_hint: Collection[str] = (), samples: bool = False
) -> Table:
    """Open a table. `header_hint` holds column names that pick the header row and the sheet.

    A file whose few rows each hold hundreds of values is turned, so that they are its columns.
    A file of `samples` may also be a serial log, and may end in a torn line.
    """
    path = Path(path) if isinstance(path, str) else path
    tables, errors = [], [UserError(f"{path}: the workbook has no sheet. Export it again.")]
    with reading(path):
        separator = "\t" if is_workbook(path) else None
        for sheet, opener in open_text(path):
            name = f"{path} (sheet '{sheet}')" if sheet else str(path)
            try:
                tables.append(_table(name, opener, header_hint, separator, samples))
            except UserError as error:
                errors.append(error)
    if not tables:
        raise errors[-1]

    def rank(table: Table) -> tuple[bool, int]:
        named = any(hinted(row, header_hint) > 1 for row in table.layout.above)
        return named, len(table.layout.body)

    return max(tables, key=rank)
