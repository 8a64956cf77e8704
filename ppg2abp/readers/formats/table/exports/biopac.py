"""Text that BIOPAC's AcqKnowledge or Student Lab exports.

visit.acq
0.5 msec/sample
2 channels
Breathing          each channel's name, then its unit
Volts
...
min,CH1,CH2        the time is optional
,3000,3000         each channel's number of samples
"""

import math
import re
from contextlib import suppress
from datetime import datetime

from ppg2abp.errors import UserError
from ppg2abp.readers.formats.table.exports.export import Export, best_named_as_ppg
from ppg2abp.readers.formats.table.header_rate import stated_rate
from ppg2abp.tables.layout import Row
from ppg2abp.tables.table import Table
from ppg2abp.tables.times import parse_moment
from ppg2abp.tables.units import seconds_per

_CHANNEL = re.compile(r"CH\d+")


def _is_channel_row(row: Row) -> bool:
    """Tell whether a row is the `CH1,CH2` heading of a BIOPAC export, perhaps after a time unit."""
    cells = row.cells[: row.extent]
    return bool(cells) and all(map(_CHANNEL.fullmatch, cells[1:] or cells))


def _is_count_row(row: Row, is_timed: bool, has_header: bool) -> bool:
    """Tell whether the row under a BIOPAC export's headings gives each channel's number of samples.

    It could be the first sample instead. Bare whole numbers are counts if the table has a time
    column (`is_timed`) that is empty here, or has none but has BIOPAC's whole header.
    """
    cells = [cell for cell in row.cells if cell]
    if any(re.fullmatch(r"\d+\ssamples", cell) for cell in cells):
        return True
    if not all(cell.isdecimal() for cell in cells):
        return False
    return row.cells[0] == "" if is_timed else has_header


def _names_and_units(above: list[Row], channels: int) -> list[tuple[str, str]]:
    """Return each channel's name and unit from the header lines `above` a BIOPAC export's table.

    They follow a line such as `2 channels`, with two lines for each channel.
    """
    texts = {row.line: ", ".join(row.cells[: row.extent]) for row in above}
    for line, text in texts.items():
        if re.fullmatch(rf"{channels},? channels?", text):
            name_lines = range(line + 1, line + 1 + 2 * channels, 2)
            return [(texts.get(at, ""), texts.get(at + 1, "")) for at in name_lines]
    return []


def _start(opening: list[str]) -> datetime | None:
    """Return the start time after `Recording on:` in a BIOPAC export's opening lines, or None."""
    for line in opening:
        if found := re.search(r"Recording on: *([-\d :.]+)", line):
            with suppress(UserError):
                return parse_moment(found[1].strip(), "")
    return None


def _clock_agrees(table: Table, fs_hz: float) -> bool:
    """Tell whether the first column's times span as long as the rows take at the stated rate."""
    times = table.numbers(0)
    span_s = (times[-1] - times[0]) * (seconds_per(table.columns[0]) or math.nan)
    return math.isclose(span_s, (times.size - 1) / fs_hz, rel_tol=1e-3)


def recognise(table: Table) -> Export | None:
    """Recognise a text export of BIOPAC's software, and return it tidied; None for any other table.

    Its row of sample counts is dropped, and its rate and start are read from the header. A column
    is named as `Pulse [CH2] (Volts)`, so that either name finds it.
    """
    rows = table.layout.above + table.layout.body
    at = next((i for i, row in enumerate(rows[:-2]) if _is_channel_row(row)), None)
    if at is None:
        return None
    headings = rows[at].cells[: rows[at].extent]
    channels = [heading for heading in headings if _CHANNEL.fullmatch(heading)]
    is_timed = len(channels) < len(headings)
    described = _names_and_units(rows[:at], len(channels))
    has_counts = _is_count_row(rows[at + 1], is_timed, has_header=bool(described))
    if not (described or has_counts):
        return None

    for index, (name, unit) in enumerate(described):
        channels[index] = f"{name} [{channels[index]}] ({unit})".removesuffix(" ()").strip()
    header = [f"time ({headings[0].lower()})", *channels] if is_timed else channels
    samples = table.starting_at(rows[at + 2 if has_counts else at + 1].line, header=header)
    fs_hz = stated_rate(samples, None)
    return Export(
        samples,
        "biopac",
        fs_hz,
        _start(samples.opening),
        # Times are written to six digits, which is too few for minutes at a high rate.
        rows_are_even=bool(fs_hz and is_timed and _clock_agrees(samples, fs_hz)),
        ppg_columns=best_named_as_ppg(channels),
    )
