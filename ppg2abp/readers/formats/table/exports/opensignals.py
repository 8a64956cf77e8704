"""OpenSignals' text files, whose second line is JSON with each device's columns and rate."""

import json
from contextlib import suppress
from typing import Any

from ppg2abp.errors import UserError
from ppg2abp.readers.formats.table.exports.export import Export
from ppg2abp.tables.table import Table
from ppg2abp.tables.times import parse_moment


def _column_names(devices: list[dict[str, Any]]) -> list[str]:
    """Name an OpenSignals file's columns by port and sensor, as in `A2 BVP`, from its JSON header.

    The columns of each device after the first also get that device's number.
    """
    names = []
    for number, device in enumerate(devices, 1):
        sensors = dict(zip(device.get("label", []), device.get("sensor", []), strict=False))
        for port in device["column"]:
            name = f"{port} {sensors.get(port, '')}".strip()
            names.append(name if number == 1 else f"{name} (device {number})")
    return names


def recognise(table: Table) -> Export | None:
    """Return the table with the names, rate and start from OpenSignals' header, or None."""
    if "opensignals" not in "".join(table.opening[:1]).lower():
        return None
    try:
        header = json.loads(table.opening[1].lstrip("# "))
        devices = sorted(header.values(), key=lambda device: device.get("position", 0))
        names = _column_names(devices)
        export = Export(table, "opensignals", float(devices[0]["sampling rate"]))
    except (ValueError, LookupError, TypeError, AttributeError):
        return None  # with a broken header, it is read as any other table
    if len(names) == len(table.columns):
        table.rename(names)
    with suppress(UserError, KeyError):
        export.start = parse_moment(f"{devices[0]['date']} {devices[0]['time']}", "")
    return export
