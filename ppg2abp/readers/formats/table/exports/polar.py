"""Polar Sensor Logger's PPG file: up to three pairs of LEDs, and the ambient light."""

import re

from ppg2abp.readers.formats.table.exports.export import Export
from ppg2abp.tables.table import Table

_NAMES = re.compile(r"Phone timestamp|sensor timestamp \[ns\]|channel \d+|ambient")


def recognise(table: Table) -> Export | None:
    """Return the table as Polar's export, whose numbered channels are PPGs; None if it is not."""
    # Older versions put spaces both between and within the names, which hides the header.
    last_line_names = _NAMES.findall("".join(table.opening[-1:]))
    if not table.has_header and len(last_line_names) == len(table.columns):
        table.rename(last_line_names)
    channels = [column for column in table.columns if re.fullmatch(r"channel \d+", column.lower())]
    if not channels or not table.find_all("sensor timestamp"):
        return None
    return Export(table, "polar", ppg_columns=channels)
