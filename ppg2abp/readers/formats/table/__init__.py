"""A PPG in a table: a device's or an app's log, PPG-BP's text files, or any CSV, TSV or xlsx."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.base import Options, Reader, name_of
from ppg2abp.readers.formats.table.clocks import clock_columns
from ppg2abp.readers.formats.table.companions import add_companions
from ppg2abp.readers.formats.table.exports import Export, open_export
from ppg2abp.readers.formats.table.header_rate import stated_rate
from ppg2abp.readers.formats.table.sampling import find_timing
from ppg2abp.readers.polarity import invert, orient
from ppg2abp.readers.signals import columns, names
from ppg2abp.readers.signals.channels import excerpts, pick_channel
from ppg2abp.recording import Recording, check_extent
from ppg2abp.tables.cells import is_number, words
from ppg2abp.tables.decoding import is_workbook, text_encoding
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import time_columns

_EDGE_SAMPLES = 500
_FEW_GAPS = 20


def _may_be_signal(table: Table, column: str) -> bool:
    cells = table.head(column)
    counts = all(cell.isascii() and cell.isdecimal() for cell in cells) and set(
        np.diff(np.array(cells, float))
    ) == {1}
    # The first rows of a log may all be another sensor's.
    return (any(map(is_number, cells)) or (not cells and bool(table.lines))) and not counts


def _named_as_ppg(table: Table) -> list[str]:
    """Without the figures that were worked out from it, such as PLETH_HR."""
    found = columns.ppg_columns(table)
    if found == list(columns.colour_columns(table).values()) and found:
        return found
    waves = [c for c in table.columns if names.ppg_rank(columns.without_unit(c)) in (0, 1)]
    waves = [column for column in waves if not {"ibi", "spo2", "spo"} & set(words(column))]
    return found if len(found) == 1 else waves or found


def _candidates(table: Table, path: Path, options: Options) -> list[str]:
    """The PPG's column, or the colours to choose from."""
    if content := columns.other_content(table, path):
        raise UserError(
            f"{table.name}: holds {content}, not a PPG. "
            "Pass the PPG recording, or name its column with column=."
        )
    found = _named_as_ppg(table)
    if not found:
        axes = [axis for group in columns.acc_axes(table) for axis in group]
        others = [*clock_columns(table, options, []), *time_columns(table), *axes]
        others += [column for column in table.columns if names.is_abp(column)]
        alone = len(table.columns) == 1
        found = [
            c for c in table.columns if alone or (c not in others and _may_be_signal(table, c))
        ]
    if len(found) == 1 or (found and found == list(columns.colour_columns(table).values())):
        return found
    kind = "row" if table.transposed else "column"
    raise UserError(
        f"{table.name}: cannot tell which {kind} is the PPG among "
        f"{', '.join((found or table.columns)[:24])}. Name it with column=.{table.encoding_advice}"
    )


def _chosen(table: Table, column: str | int, options: Options) -> str:
    name = table.columns[table.index(column)]
    unnamed = not table.has_header and name in clock_columns(table, options, [])[:1]
    rising = unnamed and np.all(np.diff(table.numbers(name)) >= 0)
    if len(table.columns) > 1 and (rising or name in time_columns(table)[:1]):
        raise UserError(f"{table.name}: column '{name}' is the time. Name the PPG with column=.")
    return name


def _is_ppg_bp(table: Table) -> bool:
    """One line of 2.1 or 4.2 s of 12-bit counts."""
    if not table.transposed or table.columns != ["0"] or len(table) not in (2100, 4200):
        return False
    values = table.numbers(0)
    return bool(np.all((values % 1 == 0) & (values >= 0) & (values < 4096)))


def _on_same_rows(channels: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Colours that take turns have no grid in common, so the one with most samples is read."""
    given = {label: np.isfinite(values) for label, values in channels.items()}
    most = max(given.values(), key=np.count_nonzero)
    return {c: v for c, v in channels.items() if (given[c] & most).sum() >= most.sum() / 2}


def _own_rows(table: Table, channels: dict[str, np.ndarray], clocks: list[str]) -> np.ndarray:
    """The PPG's rows. An empty cell is a missing sample, unless its row is another sensor's."""
    filled = np.any([np.isfinite(values) for values in channels.values()], axis=0)
    foreign = np.zeros(filled.size, bool)
    if np.count_nonzero(filled[1:] != filled[:-1]) > _FEW_GAPS:
        sparse = (c for c in table.columns if len(table.head(c)) < len(table.layout.body))
        for column in (column for column in sparse if column not in (*channels, *clocks)):
            with suppress(UserError):  # words are no sensor's
                given = np.isfinite(table.numbers(column))
                foreign |= given & ~filled & (given[filled].mean() < 0.05)
    return np.flatnonzero(~foreign)


def _without_torn_ends(values: np.ndarray) -> np.ndarray:
    """A log that starts or stops in the middle of a line holds part of a number there."""
    known = np.flatnonzero(np.isfinite(values))
    for rows in (known[:_EDGE_SAMPLES], known[: -_EDGE_SAMPLES - 1 : -1]):
        if rows.size > 50 and 0 < 3 * np.ptp(values[rows[1:]]) < np.ptp(values[rows[:2]]):
            values = values.copy()
            values[rows[0]] = values[rows[1]]
    return values


def _is_light(values: np.ndarray, fs_hz: float) -> bool:
    """Raw brightness, which falls in systole, sits far above its own ripple."""
    rows = excerpts(values, fs_hz)
    return bool(len(rows) and np.nanmedian(values) > 1.5 * np.median(np.ptp(rows, axis=1)))


def _from_export(export: Export, path: Path, options: Options) -> Recording:
    table = export.table
    if not table.layout.body:
        raise UserError(f"{table.name}: has no rows of samples. Export it again.")
    if options.column is None:
        labels = export.ppg or _candidates(table, path, options)
    else:
        labels = [_chosen(table, options.column, options)]
    written = _on_same_rows({label: table.numbers(label) for label in labels})
    channels = {label: _without_torn_ends(values) for label, values in written.items()}
    if not any(np.isfinite(values).any() for values in channels.values()):
        raise UserError(
            f"{table.name}: column '{labels[0]}' is empty or all NaN. Check the sensor, or column=."
        )
    clocks = clock_columns(table, options, labels)
    stated_hz = export.fs_hz or stated_rate(table, options.fs)
    rows = _own_rows(table, channels, clocks)
    timing = find_timing(table, clocks, channels, rows, options, stated_hz)
    grid = timing.grid
    check_extent(table.name, grid.size, grid.fs_hz)
    even = {label: grid.resample(values) for label, values in channels.items()}
    chosen = pick_channel(even, grid.fs_hz)
    colours = columns.colour_columns(table)
    coloured = chosen in colours.values()
    kind = export.format or ("phone" if coloured and clocks and "IR" not in colours else "table")
    start = timing.start or export.start
    recording = Recording(even[chosen], grid.fs_hz, None, start, name_of(path), kind)
    notes = recording.notes
    notes += [*timing.notes, *table.notes]
    if len(table.columns) > 1 + bool(clocks):
        notes.append(Note("column", f"The PPG is column '{chosen}'."))
    if channels[chosen] is not written[chosen]:
        text = "The first or last value is far from the rest, as on a torn line, and was not used."
        notes.append(Note("torn_line", text))
    if timing.clock is None and table.empty_rows:
        text = f"Empty rows left out: {table.empty_rows}. Write NaN where a sample is missing."
        notes.append(Note("empty_rows", text))
    add_companions(recording, table, timing, chosen, options.channels, export.acc_files)
    light = (coloured or chosen in export.ppg) and _is_light(recording.ppg, recording.fs)
    if light and {"R", "G", "B"} <= set(colours):
        return invert(recording)
    return orient(recording, options, usually_down=light)


def from_table(table: Table, path: Path, options: Options) -> Recording:
    """Parquet and MATLAB files come here too, with a table that loads a column when asked."""
    return _from_export(Export(table), path, options)


def _read(path: Path, options: Options) -> Recording:
    export = open_export(path, options.column, options.encoding)
    table = export.table
    if _is_ppg_bp(table) and options.fs in (None, 1000):
        return Recording(table.numbers(options.column or 0), 1000, None, None, path.stem, "ppg-bp")
    return _from_export(export, path, options)


def _detect(path: Path) -> bool:
    return path.is_file() and (is_workbook(path) or text_encoding(path) is not None)


READER = Reader("table", _detect, _read)
