"""EmotiBit's files: the one on its card, and those that its DataParser makes of it.

The card's file has a packet a line: time in ms, number, length, tag, two flags, and samples.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import zip_longest
from pathlib import Path

from ppg2abp.readers.formats.table.exports.export import Export
from ppg2abp.tables.decoding import first_bytes
from ppg2abp.tables.table import Table, reading
from ppg2abp.tables.text import from_rows

_PACKET = re.compile(
    r"(?P<stamp>\d+),\d+,(?P<length>\d+),(?P<tag>[A-Z][A-Z0-9%]),\d+,\d+(?:,(?P<samples>.*))?"
)
_COLOURS = {"PG": "PG green", "PI": "PI ir", "PR": "PR red"}
_AXES = ("AX", "AY", "AZ")
_BATCH_MS = 60  # batches are 80 ms apart or more, and its packets up to 40 ms


@dataclass
class _PacketGroup:
    """The packets in which one sensor sends the same samples of each of its colours or axes."""

    stamp_ms: int  # of the first packet
    latest_ms: int
    samples: dict[str, list[str]] = field(default_factory=dict)


def is_card_file(path: Path) -> bool:
    """Tell whether nearly all of a file's first lines are an EmotiBit's packets."""
    lines = first_bytes(path, 4096).decode("latin-1").splitlines()[:-1]
    packets = [line for line in lines if _PACKET.fullmatch(line)]
    return len(lines) >= 5 and len(packets) >= 0.8 * len(lines)


def _add_packet(groups: list[_PacketGroup], stamp_ms: int, tag: str, samples: list[str]) -> None:
    """Add an EmotiBit packet to the `groups` of packets that were sampled together.

    A packet has the samples of one colour or axis, which its `tag` names. The stamps within a group
    can differ, so packets are grouped by their order: a tag that comes again starts the next group.
    So does a much later stamp, in case a packet was lost.
    """
    if not groups or tag in groups[-1].samples or abs(stamp_ms - groups[-1].latest_ms) > _BATCH_MS:
        groups.append(_PacketGroup(stamp_ms, stamp_ms))
    groups[-1].samples[tag], groups[-1].latest_ms = samples, stamp_ms


def _rows(groups: Iterable[_PacketGroup]) -> Iterator[tuple[object, ...]]:
    """Yield a row for each sample in an EmotiBit's packets: stamp, three colours, three axes."""
    for group in groups:
        columns = [group.samples.get(tag, []) for tag in (*_COLOURS, *_AXES)]
        for cells in zip_longest(*columns, fillvalue=""):
            yield group.stamp_ms, *cells


def from_card_file(path: Path) -> Export:
    """Read the raw file on an EmotiBit's SD card as a table of light and motion, a sample a row."""
    light: list[_PacketGroup] = []
    motion: list[_PacketGroup] = []
    start = None
    with reading(path), path.open(encoding="latin-1") as lines:
        for packet in filter(None, (_PACKET.fullmatch(line.strip()) for line in lines)):
            tag, samples = packet["tag"], (packet["samples"] or "").split(",")
            if tag in (*_COLOURS, *_AXES) and len(samples) == int(packet["length"]):
                groups = light if tag in _COLOURS else motion
                _add_packet(groups, int(packet["stamp"]), tag, samples)
            elif tag == "RB" and start is None:  # the recording begins
                with suppress(ValueError):
                    start = datetime.strptime(samples[0][:19], "%Y-%m-%d_%H-%M-%S")
    groups = sorted(light + motion, key=lambda group: group.stamp_ms)
    table = from_rows(str(path), ["time_ms", *_COLOURS.values(), *_AXES], _rows(groups), ".")
    return Export(table, "emotibit", start=start)


def recognise_parsed(table: Table, path: Path) -> Export | None:
    """Recognise a table that EmotiBit's DataParser wrote, and find its accelerometer's files.

    Returns None for any other table. DataParser writes a file for each sensor, whose tag, such as
    `PG`, ends the file's name and heads its last column.
    """
    if "EmotiBitTimestamp" not in table.columns:
        return None
    tag = table.columns[-1]
    table.columns[-1] = _COLOURS.get(tag, tag)
    axis_files = []
    if path.stem.endswith(tag):
        axis_files = [path.with_stem(path.stem.removesuffix(tag) + axis) for axis in _AXES]
    return Export(table, "emotibit", axis_files=[file for file in axis_files if file.is_file()])
