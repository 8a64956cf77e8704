"""Logs in which a column of tags says which sensor each row is from."""

from collections import defaultdict

import numpy as np

from ppg2abp.readers.signals import columns, names
from ppg2abp.tables.cells import MISSING, is_number, is_value, keys, words
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import from_rows
from ppg2abp.tables.time_column import date_column, time_columns

_TAG_NAMES = frozenset(
    {"sensor", "sensortype", "sensorid", "sensorname", "type", "datatype", "tag", "channel"}
    | {"source", "stream", "signal", "device", "deviceid", "kind", "led", "track"}
)
_MOST_SENSORS, _MOST_NUMBERED_SENSORS = 30, 8
_ACC = {"acc", "accel", "accelerometer", "acceleration"}


def _is_ppg(tag: str) -> bool:
    """Tell whether a row's tag names a PPG or one of its colours."""
    return names.ppg_rank(tag) is not None or tag.lower() in columns.COLOURS


def _holds_words(table: Table, column: str) -> bool:
    """Tell whether none of a column's first cells is a number or a time."""
    return not any(map(is_value, table.head(column)[:50]))


def _may_hold_tags(table: Table, column: str) -> bool:
    """Tell from its first rows whether a column may name sensors, before all of it is read.

    It must be filled with a few values. Unless it is headed `sensor` or the like, they must be
    words, and in a table with a header one of them must be a PPG.
    """
    head = table.head(column)
    if len(head) <= 0.9 * len(table.layout.body) or len(set(head)) > _MOST_SENSORS:
        return False
    if keys(column)[0] in _TAG_NAMES:
        return True
    return _holds_words(table, column) and (not table.has_header or any(map(_is_ppg, set(head))))


def _names_sensors(table: Table, column: str) -> bool:
    """Tell whether a column says which sensor each row of a log is from.

    Its few values must take turns, or include the name of the table's only PPG. The labels of
    activities do neither.
    """
    tags = np.array(table.text(table.columns.index(column)))
    distinct = set(tags.tolist())
    most = _MOST_SENSORS if _holds_words(table, column) else _MOST_NUMBERED_SENSORS
    take_turns = bool(np.count_nonzero(tags[1:] != tags[:-1]) > 20)
    include_the_ppg = any(map(_is_ppg, distinct)) and not columns.ppg_columns(table)
    return 1 < len(distinct) <= most and (take_turns or include_the_ppg)


def _times_all_rows(table: Table, column: str) -> bool:
    """Tell whether a column is a time or a date: by its name, or with no header since it rises."""
    if column in (*time_columns(table), date_column(table)):
        return True
    cells = table.head(column)
    if table.has_header or len(cells) < len(table.layout.body) or not all(map(is_number, cells)):
        return False
    steps = np.diff(table.convert(cells, column))
    return bool(steps.any() and np.mean(steps >= 0) > 0.85)


def _columns_by_tag(table: Table, tag_index: int, indices: list[int]) -> dict[str, list[int]]:
    """Return the columns that each sensor fills with numbers, in a log that mixes sensors' rows.

    Column `tag_index` names each row's sensor. Only the columns at `indices` are looked at.
    """
    filled: dict[str, set[int]] = defaultdict(set)
    for row in table.rows():
        own = filled[row[tag_index]]
        for index in indices:
            if index not in own and row[index].lower() not in MISSING and is_number(row[index]):
                own.add(index)
    return {tag: sorted(own) for tag, own in filled.items() if own}


def _new_names(table: Table, sensor: str, indices: list[int]) -> list[str]:
    """Name the new columns of a sensor whose values were in the table's columns at `indices`."""
    if len(indices) == 1:
        return [sensor]
    if len(indices) == 3 and _ACC & set(words(sensor)):
        return [f"acc {axis}" for axis in "xyz"]
    if table.has_header:
        return [f"{sensor} {table.columns[index]}" for index in indices]
    return [f"{sensor} {number}" for number in range(1, len(indices) + 1)]


def split_sensors(table: Table) -> Table:
    """Give each sensor columns of its own, if a table's rows are of several sensors.

    The rows stay as they are, so a sensor's columns are empty on the rows of the others.
    """
    tag_columns = (
        c for c in table.columns if _may_hold_tags(table, c) and _names_sensors(table, c)
    )
    if len(table.columns) < 2 or (tag_column := next(tag_columns, None)) is None:
        return table
    tag_index = table.columns.index(tag_column)
    clocks = [i for i, column in enumerate(table.columns) if _times_all_rows(table, column)]
    rest = [i for i in range(len(table.columns)) if i != tag_index and i not in clocks]
    by_tag = _columns_by_tag(table, tag_index, rest)
    if not by_tag:
        return table
    header = [table.columns[index] for index in clocks]
    for tag, indices in by_tag.items():
        sensor = f"{tag_column} {tag}" if is_number(tag) or not tag else tag
        header += _new_names(table, sensor, indices)
    sources = [(tag, index) for tag, indices in by_tag.items() for index in indices]
    rows = (
        [row[index] for index in clocks]
        + [row[index] if tag == row[tag_index] else "" for tag, index in sources]
        for row in table.rows()
    )
    split = from_rows(table.name, header, rows, table.layout.decimal)
    split.lines, split.opening = table.line, table.opening
    return split
