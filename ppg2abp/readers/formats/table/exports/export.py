"""An opened table of samples, with what the program that wrote it says about them."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from ppg2abp.readers.signals import columns, names
from ppg2abp.tables.table import Table


@dataclass
class Export:
    """A table, and whatever its layout tells beyond what any table does.

    - `format`: the name of the program or device.
    - `fs_hz`, `start`: the rate and the time of the first sample, as its header gives them.
    - `rows_are_even`: whether that rate is finer than the table's own clock.
    - `ppg_columns`: the columns to choose the PPG from.
    - `axis_files`: files with one axis of the accelerometer each.
    """

    table: Table
    format: str | None = None
    fs_hz: float | None = None
    start: datetime | None = None
    rows_are_even: bool = False
    ppg_columns: list[str] = field(default_factory=list)
    axis_files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def best_named_as_ppg(channels: list[str]) -> list[str]:
    """Return those of an amplifier's channels, such as `Pulse (V)`, most plainly named as a PPG."""
    ranks = {
        channel: names.ppg_rank(columns.without_unit(channel))
        for channel in channels
        if not names.is_numeric(channel)
    }
    best = min((rank for rank in ranks.values() if rank is not None), default=None)
    return [channel for channel, rank in ranks.items() if rank is not None and rank == best]
