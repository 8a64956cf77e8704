"""Logs in which a column says which sensor each row is from."""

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
_MOST_SENSORS = 30
_ACC = {"acc", "accel", "accelerometer", "acceleration"}


def _is_ppg(tag: str) -> bool:
    return names.ppg_rank(tag) is not None or tag.lower() in columns.COLOURS


def _tag_column(table: Table) -> str | None:
    """Sensors take turns, or are named as sensors; labels of activities do neither."""
    for column in table.columns:
        head = table.head(column)
        named = keys(column)[0] in _TAG_NAMES
        worded = not any(map(is_value, head[:50]))
        filled = len(head) > 0.9 * len(table.layout.body)
        if not filled or len(set(head)) > _MOST_SENSORS or not (named or worded):
            continue
        if not (named or not table.has_header or any(map(_is_ppg, set(head)))):
            continue
        tags = np.array(table.text(table.columns.index(column)))
        distinct, turns = set(tags.tolist()), np.count_nonzero(tags[1:] != tags[:-1])
        sensors = any(map(_is_ppg, distinct)) and not columns.ppg_columns(table)
        if 1 < len(distinct) <= (_MOST_SENSORS if worded else 8) and (sensors or turns > 20):
            return column
    return None


def _shared_columns(table: Table) -> list[str]:
    """Those that time the rows of all sensors."""

    def rises(column: str) -> bool:
        cells = table.head(column)
        if len(cells) < len(table.layout.body) or not all(map(is_number, cells)):
            return False
        steps = np.diff(table.convert(cells, column))
        return bool(steps.any() and np.mean(steps >= 0) > 0.85)

    named = {*time_columns(table), date_column(table)}
    return [c for c in table.columns if c in named or (not table.has_header and rises(c))]


def _labels(table: Table, tag: str, own: list[int]) -> list[str]:
    if len(own) == 1:
        return [tag]
    if len(own) == 3 and _ACC & set(words(tag)):
        return [f"acc {axis}" for axis in "xyz"]
    return [f"{tag} {table.columns[i] if table.has_header else n}" for n, i in enumerate(own, 1)]


def split_sensors(table: Table) -> Table:
    """The table with columns of its own for each sensor, if its rows are of several."""
    if len(table.columns) < 2 or (column := _tag_column(table)) is None:
        return table
    at, shared = table.columns.index(column), [*map(table.columns.index, _shared_columns(table))]
    rest = [i for i in range(len(table.columns)) if i != at and i not in shared]
    filled: dict[str, set[int]] = defaultdict(set)
    for row in table.rows():
        own = filled[row[at]]
        own.update(
            i for i in rest if i not in own and row[i].lower() not in MISSING and is_number(row[i])
        )
    if not any(filled.values()):
        return table
    header, places = [table.columns[i] for i in shared], []
    for tag, own in filled.items():
        label = f"{column} {tag}" if is_number(tag) or not tag else tag
        header += _labels(table, label, sorted(own)) if own else []
        places += [(tag, i) for i in sorted(own)]
    rows = (
        [*(row[i] for i in shared), *(row[i] if tag == row[at] else "" for tag, i in places)]
        for row in table.rows()
    )
    split = from_rows(table.name, header, rows, table.layout.decimal)
    split.lines, split.opening = table.line, table.opening
    return split
