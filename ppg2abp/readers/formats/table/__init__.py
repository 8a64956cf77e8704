"""A PPG in a table: a device's or an app's log, PPG-BP's text files, or any CSV, TSV or xlsx."""

from pathlib import Path

import numpy as np

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.base import Options, Reader, name_of
from ppg2abp.readers.formats.table.accelerometer import add_accelerometer
from ppg2abp.readers.formats.table.clocks import clock_columns
from ppg2abp.readers.formats.table.companions import add_channels, add_reference
from ppg2abp.readers.formats.table.exports import open_export
from ppg2abp.readers.formats.table.exports.export import Export
from ppg2abp.readers.formats.table.header_rate import stated_rate
from ppg2abp.readers.formats.table.ppg_column import ppg_channels, ppg_rows, without_torn_ends
from ppg2abp.readers.formats.table.sampling import Samples, Timing, find_timing
from ppg2abp.readers.polarity import invert, orient
from ppg2abp.readers.signals import columns
from ppg2abp.readers.signals.channels import excerpts, pick_channel
from ppg2abp.recording import Recording, check_extent
from ppg2abp.tables.decoding import is_workbook, text_encoding
from ppg2abp.tables.table import Table

_PPG_BP_HZ = 1000


def _level_over_ripple(recording: Recording) -> float:
    """Return the PPG's median level over its peak-to-peak ripple, which is high for raw light."""
    rows = excerpts(recording.ppg, recording.fs)
    ripple = np.median(np.ptp(rows, axis=1)) if len(rows) else 0.0
    return float(np.nanmedian(recording.ppg) / ripple) if ripple else 0.0


def _systole_up(recording: Recording, table: Table, column: str, options: Options) -> Recording:
    """Turn a table's PPG so that it rises in systole. Raw light falls, and is told by its level.

    A colour is light if it lies well above zero. Any other column must lie far higher, since an
    amplifier also centres its output in the middle of its range.
    """
    colours = columns.colour_columns(table)
    is_colour = column in colours.values()
    is_light = _level_over_ripple(recording) > (1.5 if is_colour else 20)
    from_camera = is_colour and {"R", "G", "B"} <= colours.keys()
    if is_light and from_camera:
        return invert(recording)
    return orient(recording, options, usually_down=is_light)


def _format_name(export: Export, samples: Samples, column: str) -> str:
    """Return the exporting program's name; else `phone` for timed visible colours, or `table`."""
    colours = columns.colour_columns(export.table)
    from_phone = column in colours.values() and samples.clock_columns and "IR" not in colours
    return export.format or ("phone" if from_phone else "table")


def _table_notes(samples: Samples, timing: Timing, column: str, torn: bool) -> list[str]:
    """Return notes for the user on which `column` of a table is the PPG, and what was left out.

    `torn` says that its first or last value was replaced, as coming from a half-written line.
    """
    table = samples.table
    notes = list(table.notes)
    only_time_and_ppg = len(table.columns) <= (2 if samples.clock_columns else 1)
    if not only_time_and_ppg:
        notes.append(Note("column", f"The PPG is column '{column}'."))
    if torn:
        text = "The first or last value is far from the rest, as on a torn line, and was not used."
        notes.append(Note("torn_line", text))
    if timing.clock is None and table.empty_rows:
        text = f"Empty rows left out: {table.empty_rows}. Write NaN where a sample is missing."
        notes.append(Note("empty_rows", text))
    return notes


def _from_export(export: Export, path: Path, options: Options) -> Recording:
    """Make a recording of an opened table: find its PPG, time it, and add what comes with it."""
    table = export.table
    if not table.layout.body:
        raise UserError(f"{table.name}: has no rows of samples. Export it again.")
    as_written = ppg_channels(export, path, options)
    channels = {name: without_torn_ends(values) for name, values in as_written.items()}
    clocks = clock_columns(table, options, list(channels))
    rows = ppg_rows(table, channels, clocks)
    if export.rows_are_even and options.time_column is None:
        clocks = []
    samples = Samples(table, channels, rows, clocks, export.fs_hz or stated_rate(table, options.fs))
    timing = find_timing(samples, options)
    grid = timing.grid
    check_extent(table.name, grid.size, grid.fs_hz)

    even = {name: grid.resample(values) for name, values in channels.items()}
    column = pick_channel(even, grid.fs_hz)
    torn = channels[column] is not as_written[column]
    recording = Recording(
        even[column],
        grid.fs_hz,
        start_time=timing.start or export.start,
        name=name_of(path),
        format=_format_name(export, samples, column),
        notes=[*export.notes, *timing.notes, *_table_notes(samples, timing, column, torn)],
    )
    others = [other for other in table.columns if other != column]
    add_reference(recording, table, timing, others)
    add_accelerometer(recording, table, timing, others, path, export.axis_files)
    add_channels(recording, table, timing, column, options.channels)
    return _systole_up(recording, table, column, options)


def from_table(table: Table, path: Path, options: Options) -> Recording:
    """Make a recording of a table that another format, such as Parquet or MATLAB, has opened."""
    return _from_export(Export(table), path, options)


def _is_ppg_bp(table: Table) -> bool:
    """Tell whether a table is a PPG-BP clip: one line of 2.1 or 4.2 s of 12-bit counts."""
    if not table.transposed or table.columns != ["0"] or len(table) not in (2100, 4200):
        return False
    values = table.numbers(0)
    return bool(np.all((values % 1 == 0) & (values >= 0) & (values < 4096)))


def _read(path: Path, options: Options) -> Recording:
    """Read the PPG in a text table or a workbook."""
    export = open_export(path, options.column, options.encoding)
    if _is_ppg_bp(export.table) and options.fs in (None, _PPG_BP_HZ):
        ppg = export.table.numbers(options.column or 0)
        return Recording(ppg, _PPG_BP_HZ, name=path.stem, format="ppg-bp")
    return _from_export(export, path, options)


def _detect(path: Path) -> bool:
    """Tell whether a file is a workbook or any text."""
    return path.is_file() and (is_workbook(path) or text_encoding(path) is not None)


READER = Reader("table", _detect, _read)
