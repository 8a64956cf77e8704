"""Which of a table's columns hold the PPG, and on which rows."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options
from ppg2abp.readers.formats.table.clocks import clock_columns
from ppg2abp.readers.formats.table.exports.export import Export
from ppg2abp.readers.formats.table.other_content import other_content
from ppg2abp.readers.signals import columns, names
from ppg2abp.tables.cells import is_number, words
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import time_columns

_EDGE_SAMPLES = 500
_FEW_GAPS = 20


def _named_as_waveform(table: Table) -> list[str]:
    """Return the columns that mention a PPG, without numerics such as PLETH_HR."""
    return [
        column
        for column in table.columns
        if names.ppg_rank(column) in (0, 1) and not {"ibi", "spo2", "spo"} & set(words(column))
    ]


def _may_be_signal(table: Table, column: str) -> bool:
    """Tell whether a column holds numbers, and does not merely count the rows."""
    cells = table.head(column)
    if not cells:  # where rows were regrouped by sensor, the first may all be another sensor's
        return table.lines is not None
    if all(cell.isascii() and cell.isdecimal() for cell in cells):
        return set(np.diff(np.array(cells, float))) != {1}
    return any(map(is_number, cells))


def _unexplained_columns(table: Table, options: Options) -> list[str]:
    """Return the columns that may be an unnamed PPG: numbers, not time, motion or pressure."""
    if len(table.columns) == 1:
        return table.columns
    explained = {*clock_columns(table, options, []), *time_columns(table)}
    explained |= {axis for axes in columns.acc_axes(table) for axis in axes}
    explained |= {column for column in table.columns if names.is_abp(column)}
    return [c for c in table.columns if c not in explained and _may_be_signal(table, c)]


def _found_columns(table: Table, path: Path, options: Options) -> list[str]:
    """Return the one column that is the PPG, or the colours to choose from. Refuse any doubt."""
    if content := other_content(table, path):
        raise UserError(
            f"{table.name}: holds {content}, not a PPG. "
            "Pass the PPG recording, or name its column with column=."
        )
    named = columns.ppg_columns(table)
    are_colours = bool(named) and named == list(columns.colour_columns(table).values())
    if are_colours or len(named) == 1:
        return named
    found = _named_as_waveform(table) or named or _unexplained_columns(table, options)
    if len(found) == 1:
        return found
    kind = "row" if table.transposed else "column"
    raise UserError(
        f"{table.name}: cannot tell which {kind} is the PPG among "
        f"{', '.join((found or table.columns)[:24])}. Name it with column=.{table.encoding_advice}"
    )


def _users_column(table: Table, column: str | int, options: Options) -> str:
    """Return the name of the column that `column=` means, and refuse it if it is the clock."""
    name = table.columns[table.index(column)]
    is_clock = name in time_columns(table)[:1]
    if not table.has_header and name in clock_columns(table, options, [])[:1]:
        is_clock = is_clock or bool(np.all(np.diff(table.numbers(name)) >= 0))
    if is_clock and len(table.columns) > 1:
        raise UserError(f"{table.name}: column '{name}' is the time. Name the PPG with column=.")
    return name


def ppg_channels(export: Export, path: Path, options: Options) -> dict[str, np.ndarray]:
    """Return the values of the PPG's column, or of each colour that may be it, by column.

    Colours that take turns on the rows have no grid in common, so of those only the one with
    the most samples is returned.
    """
    table = export.table
    if options.column is None:
        found = export.ppg_columns or _found_columns(table, path, options)
    else:
        found = [_users_column(table, options.column, options)]
    channels = {column: table.numbers(column) for column in found}
    filled = {column: np.isfinite(values) for column, values in channels.items()}
    fullest = max(filled.values(), key=np.count_nonzero)
    if not fullest.any():
        raise UserError(
            f"{table.name}: column '{found[0]}' is empty or all NaN. Check the sensor, or column=."
        )
    return {
        column: values
        for column, values in channels.items()
        if (filled[column] & fullest).sum() >= fullest.sum() / 2
    }


def ppg_rows(table: Table, channels: dict[str, np.ndarray], clocks: list[str]) -> np.ndarray:
    """Return the PPG's rows. An empty cell is a missing sample, unless its row is another sensor's.

    A column is another sensor's if it is almost never filled on the same rows as the PPG.
    """
    has_ppg = np.any([np.isfinite(values) for values in channels.values()], axis=0)
    is_foreign = np.zeros(has_ppg.size, bool)
    if np.count_nonzero(has_ppg[1:] != has_ppg[:-1]) > _FEW_GAPS:
        for column in table.columns:
            has_empty_cells = len(table.head(column)) < len(table.layout.body)
            if has_empty_cells and column not in (*channels, *clocks):
                with suppress(UserError):  # words are no sensor's
                    has_value = np.isfinite(table.numbers(column))
                    if has_value[has_ppg].mean() < 0.05:
                        is_foreign |= has_value & ~has_ppg
    return np.flatnonzero(~is_foreign)


def without_torn_ends(values: np.ndarray) -> np.ndarray:
    """Replace a first or last value that is far from the rest by its neighbour, in a copy.

    A log that starts or stops in the middle of a line holds only part of a number there. Where
    neither end is torn, `values` itself is returned.
    """
    known = np.flatnonzero(np.isfinite(values))
    for from_end in (known[:_EDGE_SAMPLES], known[::-1][:_EDGE_SAMPLES]):
        if from_end.size > 50:
            end, neighbour = from_end[:2]
            range_of_rest = np.ptp(values[from_end[1:]])
            if 0 < 3 * range_of_rest < abs(values[end] - values[neighbour]):
                values = values.copy()
                values[end] = values[neighbour]
    return values
