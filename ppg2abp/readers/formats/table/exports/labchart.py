"""Text that ADInstruments' LabChart exports. Each block of samples has a header of its own:

    Interval=       0.001 s
    ExcelDateTime=  4.5365416e+04   03/14/24 10:00:00.5
    TimeFormat=     StartOfBlock
    ChannelTitle=   Breathing       Pulse
    Range=          10.000 V        2.000 V

The rows may open with a time and a date, which have no title, and may end in a comment.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial
from itertools import takewhile, zip_longest

import numpy as np

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.formats.table.exports.export import Export, best_named_as_ppg
from ppg2abp.readers.formats.table.header_rate import stated_rate
from ppg2abp.tables.arrays import ArrayTable
from ppg2abp.tables.layout import CHART_SETTING
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import read_times
from ppg2abp.tables.times import is_time, parse_times

_EXCEL_EPOCH = datetime(1899, 12, 30)
_UNKNOWN_PAUSE_S = 1.0  # long enough to be a gap, so that no beat is measured across two blocks


@dataclass
class _Block:
    """An unbroken run of samples from `first_row` on, with the cells of each of its settings."""

    first_row: int
    settings: dict[str, list[str]] = field(default_factory=dict)


def _blocks(table: Table) -> list[_Block]:
    """Return the unbroken runs of samples in a LabChart export, each with its header's settings.

    Settings such as `Interval=` that have no row of samples between them head the same block.
    """
    blocks: dict[int, _Block] = {}
    for next_row, setting in table.lines_matching(CHART_SETTING):
        name, *cells = setting.cells[: setting.extent]
        blocks.setdefault(next_row, _Block(next_row)).settings[name.removesuffix("=")] = cells
    return [block for block in blocks.values() if block.first_row < len(table)]


def _channel_names(settings: dict[str, list[str]]) -> list[str]:
    """Name each channel as `Pulse (V)`, from the `settings` in a LabChart export's header.

    Its unit is that of its input range, unless LabChart converted it to another.
    """
    names = []
    listed = (settings.get(name, []) for name in ("ChannelTitle", "Range", "UnitName"))
    for title, input_range, converted in zip_longest(*listed, fillvalue=""):
        unit = converted.strip("*") or input_range.partition(" ")[2]
        names.append(f"{title} ({unit})" if unit else title)
    return names[: len(settings["ChannelTitle"])]


def _block_start(block: _Block) -> datetime | None:
    """Return when a block of samples in a LabChart export began; None if its header does not say.

    The time is given twice. The spelled one is exact, but may have day and month either way round.
    Excel's number of the day settles that, but may have been rounded.
    """
    with suppress(ValueError, OverflowError):
        day_number, *spelled = block.settings.get("ExcelDateTime", [])
        near = _EXCEL_EPOCH + timedelta(float(day_number.replace(",", ".")))
        times = parse_times([" ".join(spelled)], str).settled(near)
        return times.moment(times.seconds[0])
    return None


def _first_sample_time(block: _Block, first_row_s: float) -> datetime | None:
    """Return the date and time of the first row in a LabChart block (an unbroken run), or None.

    If only a selection was exported, that is `first_row_s` seconds after the block's own start.
    """
    start = _block_start(block)
    if start and block.settings.get("TimeFormat") == ["StartOfBlock"] and 0 < first_row_s < 1e7:
        return start + timedelta(seconds=first_row_s)
    return start


def _joined_times(blocks: list[_Block], row_s: np.ndarray, step_s: float) -> tuple[np.ndarray, str]:
    """Put the rows of a LabChart export's blocks (unbroken runs) on one clock, in seconds from 0.

    `row_s` counts within each block, in steps of `step_s`. A block follows the last after the pause
    that their start times give, or after a nominal one where those are missing or overlap. Also
    returns a phrase that tells the user which it was.
    """
    parts = np.split(row_s, [block.first_row for block in blocks[1:]])
    starts = [_first_sample_time(b, part[0]) for b, part in zip(blocks, parts, strict=True)]
    placed = [parts[0] - parts[0][0]]
    how = "each at its own start time"
    for start, part in zip(starts[1:], parts[1:], strict=True):
        end_s = np.nanmax(placed[-1], initial=0)
        start_s = (start - starts[0]).total_seconds() if start and starts[0] else -np.inf
        if start_s <= end_s:
            start_s = end_s + _UNKNOWN_PAUSE_S
            how = f"with {_UNKNOWN_PAUSE_S:g} s between those whose true pause it does not give"
        placed.append(part - part[0] + np.round(start_s / step_s) * step_s)
    return np.concatenate(placed), how


def _with_times(table: Table, channels: list[str], time_s: np.ndarray) -> Table:
    """Return the table with `time_s` as its clock, and each channel where the file has it."""
    empty = partial(np.full, len(table), np.nan)  # keeps the place of the file's own dates
    loads: dict[str, Callable[[], np.ndarray]] = {
        column: partial(table.numbers, column) if column in channels else empty
        for column in table.columns
    }
    loads["time (s)"] = partial(np.asarray, time_s)
    return ArrayTable.of(table.name, loads)


def _untitled_columns(table: Table, titles: int) -> list[str]:
    """Name a LabChart export's untitled first columns: none, the time, or the time and the date.

    `titles` is the number of channels, whose columns do have titles.
    """
    width = max(
        len(list(takewhile(lambda cell: not cell.startswith("#"), row.cells[: row.extent])))
        for row in table.layout.body
    )
    if width <= titles:
        return []
    has_date = any(map(is_time, table.layout.body[0].cells[1:2]))
    return ["time (s)", "date"] if has_date else ["time (s)"]


def _join_blocks(
    export: Export, blocks: list[_Block], channels: list[str], row_s: np.ndarray | None
) -> None:
    """Give a LabChart export of several blocks (unbroken runs) one clock, and note that it did.

    `row_s` are the file's own times of its rows, if any. Blocks at different rates are refused.
    """
    table, fs_hz = export.table, export.fs_hz
    intervals = {" ".join(block.settings.get("Interval", [])) for block in blocks}
    if len(intervals) > 1 or not fs_hz:
        raise UserError(f"{table.name}: its blocks have no one sampling rate. Export each alone.")
    if row_s is None:
        lengths = np.diff([block.first_row for block in blocks], append=len(table))
        row_s = np.concatenate([np.arange(length) / fs_hz for length in lengths])
    time_s, how = _joined_times(blocks, row_s, 1 / fs_hz)
    export.table = _with_times(table, channels, time_s)
    text = f"The file's {len(blocks)} blocks were joined, {how}."
    export.notes.append(Note("blocks_joined", text))


def recognise(table: Table) -> Export | None:
    """Recognise a text export of LabChart, and return it tidied; None for any other table.

    Its columns get the channels' titles, and its separate runs of samples are put on one clock.
    """
    title_rows = [row[1:] for row in table.preamble if row[:1] == ["ChannelTitle="]]
    if not title_rows or not title_rows[-1] or not table.layout.body:
        return None
    titles = title_rows[-1]
    untitled = _untitled_columns(table, len(titles))
    table = table.starting_at(table.layout.body[0].line, header=untitled + titles)
    blocks = _blocks(table)
    if not blocks or any(block.settings.get("ChannelTitle") != titles for block in blocks):
        raise UserError(f"{table.name}: its blocks hold different channels. Export each alone.")
    table.rename(untitled + _channel_names(blocks[0].settings))
    channels = table.columns[len(untitled) :]
    row_s = read_times(table, table.columns[0]).unwrapped() if untitled else None
    start = _first_sample_time(blocks[0], 0.0 if row_s is None else row_s[0])
    export = Export(table, "labchart", stated_rate(table, None), start)
    export.ppg_columns = best_named_as_ppg(channels)
    if start is None and "ExcelDateTime" in blocks[0].settings:
        text = "The header's ExcelDateTime is unclear, and was not used; start= gives the start."
        export.notes.append(Note("start_unknown", text))
    if len(blocks) > 1:
        _join_blocks(export, blocks, channels, row_s)
    return export
