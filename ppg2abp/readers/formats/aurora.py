"""A clip of Aurora-BP (Mieloszyk et al.): wrist PPG, ECG, tonometer and accelerometer at 500 Hz."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.limits import check_size
from ppg2abp.readers.signals.assembly import Signal, assemble
from ppg2abp.recording import Recording
from ppg2abp.tables.decoding import first_bytes
from ppg2abp.tables.text import read_table

FS_HZ = 500.0
MAX_FILE_BYTES = 2**26  # a clip of 30 s is under 1 MiB


def read_clip(path: Path, options: Options, taken: datetime | None = None) -> Recording:
    """Read one short wrist recording of the Aurora-BP data set from its tab-separated file.

    `taken` is the date and time of the measurement, from which the file's column `t` counts.
    """
    check_size(path, MAX_FILE_BYTES)
    table = read_table(path, header_hint=("t", "ekg", "optical"))
    time_s = table.numbers("t")
    if time_s.size < 2 or not np.allclose(np.diff(time_s), 1 / FS_HZ, rtol=0.6):
        raise UserError(f"{path}: its times do not step evenly at {FS_HZ:g} Hz. Copy it again.")
    # Ambulatory clips have no gravity to show the accelerometer's unit. `pressure` is a
    # tonometer's, and no reference.
    labels = [label for label in table.columns if label != "t"]
    signals = [Signal(label, "g" if label.startswith("accel") else "", FS_HZ) for label in labels]
    column = "optical" if options.column is None else options.column
    recording = assemble(
        path,
        "aurora",
        signals,
        lambda needed: [table.numbers(labels[index]) for index in needed],
        Options(column=table.columns[table.index(column)], channels=options.channels),
    )
    recording.start_time = taken and taken + timedelta(seconds=float(time_s[0]))
    return recording


def _detect(path: Path) -> bool:
    """Tell whether a file opens with the header of an Aurora-BP clip."""
    return first_bytes(path, 64).removeprefix(b"\xef\xbb\xbf").startswith(b"t\tekg\toptical\t")


READER = Reader("aurora", _detect, read_clip, "ambulatory")
