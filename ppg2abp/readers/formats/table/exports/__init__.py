"""Opening a table of samples, with what is known of the programs that export them."""

from pathlib import Path

from ppg2abp.readers.formats.table.exports import biopac, emotibit, labchart, opensignals, polar
from ppg2abp.readers.formats.table.exports.export import Export
from ppg2abp.readers.formats.table.exports.sensor_rows import split_sensors
from ppg2abp.readers.signals import columns
from ppg2abp.tables.text import read_table


def open_export(path: Path, column: str | int | None = None, encoding: str | None = None) -> Export:
    """Open a table of samples as the export of a known program, or else as any table.

    The user's `column` helps to find the header row.
    """
    if emotibit.is_card_file(path):
        return emotibit.from_card_file(path)
    hints = columns.HINTS if column is None else (*columns.HINTS, str(column))
    table = read_table(path, header_hint=hints, samples=True, encoding=encoding)
    return (
        labchart.recognise(table)
        or biopac.recognise(table)
        or polar.recognise(table)
        or opensignals.recognise(table)
        or emotibit.recognise_parsed(table, path)
        or Export(split_sensors(table))
    )
