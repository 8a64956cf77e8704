"""Opening a table of samples, with what is known of the programs that export them."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import zip_longest
from pathlib import Path

from ppg2abp.errors import UserError
from ppg2abp.readers.formats.table.sensor_rows import split_sensors
from ppg2abp.readers.signals import columns
from ppg2abp.tables.decoding import first_bytes
from ppg2abp.tables.table import Table, reading
from ppg2abp.tables.text import from_rows, read_table
from ppg2abp.tables.times import parse_moment

_POLAR_NAMES = re.compile(r"Phone timestamp|sensor timestamp \[ns\]|channel \d+|ambient")
_EMOTIBIT_PACKET = re.compile(r"(\d+),\d+,(\d+),([A-Z][A-Z0-9%]),\d+,\d+(?:,(.*))?")
_EMOTIBIT_NAMES = {"PG": "PG green", "PI": "PI ir", "PR": "PR red"}
_EMOTIBIT_AXES = ("AX", "AY", "AZ")


@dataclass
class Export:
    """`ppg` are raw optical columns whose names do not say so; `acc_files` share its clock."""

    table: Table
    format: str | None = None
    fs_hz: float | None = None
    start: datetime | None = None
    ppg: list[str] = field(default_factory=list)
    acc_files: list[Path] = field(default_factory=list)


def _siblings(path: Path, own: str, *others: str) -> list[Path]:
    """The files named as `path` is, but for the sensor at the end of the name."""
    stem = path.stem.removesuffix(own)
    files = [path.with_stem(stem + other) for other in others]
    return [file for file in files if stem != path.stem and file.is_file()]


def _polar(table: Table, path: Path) -> Export | None:
    """Polar Sensor Logger: up to three pairs of LEDs, and the ambient light."""
    spaced = _POLAR_NAMES.findall("".join(table.opening[-1:]))  # older versions use spaces
    if not table.has_header and len(spaced) == len(table.columns):
        table.columns, table.has_header = spaced, True
    channels = [column for column in table.columns if re.fullmatch(r"channel \d+", column.lower())]
    if not channels or not table.find("sensor timestamp"):
        return None
    return Export(table, "polar", ppg=channels, acc_files=_siblings(path, "PPG", "ACC"))


def _opensignals(table: Table, path: Path) -> Export | None:
    """Its second line is JSON, with each device's columns, sensors and rate."""
    if "opensignals" not in "".join(table.opening[:1]).lower():
        return None
    try:
        header = json.loads(table.opening[1].lstrip("# "))
        devices = sorted(header.values(), key=lambda device: device.get("position", 0))
        names = []
        for number, device in enumerate(devices, 1):
            sensors = dict(zip(device.get("label", []), device.get("sensor", []), strict=False))
            own = [f"{column} {sensors.get(column, '')}".strip() for column in device["column"]]
            names += [f"{name} (device {number})" if number > 1 else name for name in own]
        export = Export(table, "opensignals", float(devices[0]["sampling rate"]))
    except (ValueError, LookupError, TypeError, AttributeError):
        return None  # read as any other table
    if len(names) == len(table.columns):
        table.columns, table.has_header = names, True
    with suppress(UserError, KeyError):
        export.start = parse_moment(f"{devices[0]['date']} {devices[0]['time']}", "")
    return export


def _emotibit_parsed(table: Table, path: Path) -> Export | None:
    """EmotiBit's DataParser writes a file a sensor, whose tag heads the last column."""
    if "EmotiBitTimestamp" not in table.columns:
        return None
    tag = table.columns[-1]
    table.columns[-1] = _EMOTIBIT_NAMES.get(tag, tag)
    return Export(table, "emotibit", acc_files=_siblings(path, tag, *_EMOTIBIT_AXES))


def _emotibit_raw(path: Path) -> Export | None:
    """The card's file has a packet a line: time in ms, number, length, tag, two flags, samples."""
    head = first_bytes(path, 4096).decode("latin-1").splitlines()[:-1]
    if len(head) < 5 or sum(bool(_EMOTIBIT_PACKET.fullmatch(s)) for s in head) < 0.8 * len(head):
        return None
    tags, start = (*_EMOTIBIT_NAMES, *_EMOTIBIT_AXES), None
    packets: dict[tuple[bool, str], dict[str, list[str]]] = {}
    with reading(path), path.open(encoding="latin-1") as lines:
        for found in filter(None, (_EMOTIBIT_PACKET.fullmatch(line.strip()) for line in lines)):
            stamp, length, tag, samples = *found.groups()[:3], (found[4] or "").split(",")
            if tag in tags and len(samples) == int(length):
                sensor = packets.setdefault((tag in _EMOTIBIT_AXES, stamp), {})
                sensor.setdefault(tag, []).extend(samples)
            elif tag == "RB" and start is None:  # the recording begins
                with suppress(ValueError):
                    start = datetime.strptime(samples[0][:19], "%Y-%m-%d_%H-%M-%S")

    def rows() -> Iterator[tuple[str, ...]]:
        for (_, stamp), sensor in packets.items():
            for row in zip_longest(*(sensor.get(tag, []) for tag in tags), fillvalue=""):
                yield stamp, *row

    header = ["time_ms", *_EMOTIBIT_NAMES.values(), *_EMOTIBIT_AXES]
    return Export(from_rows(str(path), header, rows(), "."), "emotibit", start=start)


def open_export(path: Path, column: str | int | None = None, encoding: str | None = None) -> Export:
    if raw := _emotibit_raw(path):
        return raw
    wanted = () if column is None else (str(column),)
    table = read_table(path, header_hint=(*columns.HINTS, *wanted), samples=True, encoding=encoding)
    known = (describe(table, path) for describe in (_polar, _opensignals, _emotibit_parsed))
    return next(filter(None, known), None) or Export(split_sensors(table))
