"""A PPG in a table: a phone app's log, PPG-BP's text files, or any CSV, TSV or xlsx."""

from pathlib import Path

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers import columns
from ppg2abp.readers.base import Options, Reader, name_of, required_rate
from ppg2abp.readers.channels import excerpts, pick_channel
from ppg2abp.readers.names import further
from ppg2abp.readers.polarity import invert, orient
from ppg2abp.readers.timing import Grid, make_grid, read_clock
from ppg2abp.recording import Channel, Recording, check_extent
from ppg2abp.tables.cells import is_number
from ppg2abp.tables.decoding import encoding_of, first_bytes, is_workbook
from ppg2abp.tables.text import Table, read_table
from ppg2abp.tables.time_column import time_columns
from ppg2abp.tables.times import is_time
from ppg2abp.tables.units import mmhg_per

_COLOUR_NAMES = {"R": "red", "G": "green", "B": "blue", "IR": "ir"}
_ONE_G = (1.0, 9.80665, 64.0, 1000.0)  # in g, m/s², an E4's counts and mg


def _first_cells(table: Table, column: str) -> list[str]:
    index = table.index(column)
    return [cell for row in table.layout.body for cell in row.cells[index : index + 1] if cell]


def _time_column(table: Table) -> str | None:
    if named := time_columns(table):
        return named[0]
    first = table.columns[0]
    cells = _first_cells(table, first)
    if len(table.columns) < 2 or len(cells) < 2 or first in columns.ppg_columns(table):
        return None
    if all(is_time(cell) and ":" in cell for cell in cells):
        return first
    if not all(map(is_number, cells)):
        return None
    steps = np.diff(table.numbers(first))
    return first if np.mean(steps > 0) > 0.95 and not np.any(steps < 0) else None


def _may_be_signal(cells: list[str]) -> bool:
    counts = all(cell.isascii() and cell.isdecimal() for cell in cells) and set(
        np.diff(np.array(cells, float))
    ) == {1}
    return any(map(is_number, cells)) and not counts


def _candidates(table: Table, path: Path, time: str | None) -> list[str]:
    """The PPG's column, or the colours to choose from."""
    if content := columns.other_content(table, path):
        raise UserError(
            f"{table.name}: holds {content}, not a PPG. "
            "Pass the PPG recording, or name its column with column=."
        )
    found = columns.ppg_columns(table) or [
        column
        for column in table.columns
        if column not in (time, table.find(*columns.ABP), *columns.acc_columns(table))
        and (len(table.columns) == 1 or _may_be_signal(_first_cells(table, column)))
    ]
    if len(found) == 1 or (found and found == list(columns.colour_columns(table).values())):
        return found
    kind = "row" if table.transposed else "column"
    raise UserError(
        f"{table.name}: cannot tell which {kind} is the PPG among "
        f"{', '.join((found or table.columns)[:12])}. Name it with column=."
    )


def _is_ppg_bp(table: Table) -> bool:
    """One line of 2.1 or 4.2 s of 12-bit counts."""
    if not table.transposed or table.columns != ["0"] or len(table) not in (2100, 4200):
        return False
    values = table.numbers(0)
    return bool(np.all((values % 1 == 0) & (values >= 0) & (values < 4096)))


def _add_companions(recording: Recording, table: Table, grid: Grid, chosen: str) -> None:
    abp = table.find(*columns.ABP)
    if abp and abp != chosen:
        values = grid.resample(table.numbers(abp)) * mmhg_per(abp)
        recording.abp = values if np.isfinite(values).any() else None
    axes = columns.acc_columns(table)
    if not axes or chosen in axes:
        return
    acc = np.column_stack([grid.resample(table.numbers(axis)) for axis in axes])
    norms = np.linalg.norm(acc, axis=1)
    level = np.median(norms[np.isfinite(norms)]) if np.isfinite(norms).any() else 0.0
    # Gravity shows the unit.
    if one_g := next((g for g in _ONE_G if 0.75 < level / g < 1.5), None):
        recording.acc_g, recording.acc_fs_hz = (acc / one_g).astype(np.float32), grid.fs_hz
    else:
        recording.notes.append("The accelerometer was not used: its values are not in g or m/s².")


def _is_light(values: np.ndarray, fs_hz: float) -> bool:
    """Raw brightness, which falls in systole, sits far above its own ripple."""
    rows = excerpts(values, fs_hz)
    return bool(len(rows) and np.nanmedian(values) > 1.5 * np.median(np.ptp(rows, axis=1)))


def _read(path: Path, options: Options) -> Recording:
    wanted = () if options.column is None else (str(options.column),)
    return from_table(read_table(path, header_hint=(*columns.HINTS, *wanted)), path, options)


def from_table(table: Table, path: Path, options: Options) -> Recording:
    """Parquet and MATLAB files come here too, with a table that loads a column when asked."""
    if not table.layout.body:
        raise UserError(f"{table.name}: has no rows of samples. Export it again.")
    if _is_ppg_bp(table) and options.fs in (None, 1000):
        return Recording(table.numbers(options.column or 0), 1000, None, None, path.stem, "ppg-bp")
    time = _time_column(table)
    if options.column is None:
        names = _candidates(table, path, time)
    else:
        names = [table.columns[table.index(options.column)]]
    if time in names:
        raise UserError(f"{table.name}: column '{time}' is the time. Name the PPG with column=.")
    channels = {name: table.numbers(name) for name in names}
    if not any(np.isfinite(values).any() for values in channels.values()):
        raise UserError(
            f"{table.name}: column '{names[0]}' is empty or all NaN. Check the sensor, or column=."
        )

    if time is None:
        start, grid = None, Grid(required_rate(table.name, options), np.arange(len(table)))
    else:
        time_s, start = read_clock(table, time, options.fs)
        grid = make_grid(time_s, channels, table.name, table.where)
    check_extent(table.name, grid.rows.size, grid.fs_hz)
    channels = {name: grid.resample(values) for name, values in channels.items()}
    chosen = pick_channel(channels, grid.fs_hz)
    colours = columns.colour_columns(table)
    coloured = chosen in colours.values()
    kind = "phone" if coloured and time and "IR" not in colours else "table"
    recording = Recording(channels[chosen], grid.fs_hz, None, start, name_of(path), kind)
    recording.notes += grid.notes()
    if len(table.columns) > 1 + bool(time):
        recording.notes.append(f"The PPG is column '{chosen}'.")
    if time is None and table.empty_rows:
        recording.notes.append(
            f"Empty rows left out: {table.empty_rows}. Write NaN where a sample is missing."
        )
    _add_companions(recording, table, grid, chosen)
    if coloured:
        recording.channels = {
            _COLOUR_NAMES[colour]: Channel(grid.resample(table.numbers(name)), grid.fs_hz)
            for colour, name in colours.items()
            if name != chosen
        }
    for name, index in further(table.columns, options.channels).items():
        recording.channels[name] = Channel(grid.resample(table.numbers(index)), grid.fs_hz)
    light = coloured and _is_light(recording.ppg, recording.fs)
    if light and {"R", "G", "B"} <= set(colours):
        return invert(recording)
    return orient(recording, options, usually_down=light)


def _detect(path: Path) -> bool:
    return path.is_file() and (is_workbook(path) or encoding_of(first_bytes(path)) is not None)


READER = Reader("table", _detect, _read)
