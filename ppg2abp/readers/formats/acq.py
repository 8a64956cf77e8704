"""BIOPAC's AcqKnowledge files, read through bioread."""

import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import Note, UserError, require
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.limits import check_size, decoding
from ppg2abp.readers.polarity import orient
from ppg2abp.readers.signals.assembly import Signal, assemble
from ppg2abp.recording import Recording
from ppg2abp.tables.decoding import first_bytes

MAX_FILE_BYTES = 4 * 2**30


@contextmanager
def _unlogged() -> Iterator[None]:
    """Silence bioread, which prints each fault that it meets, even in the journal and markers."""
    logger = logging.getLogger("bioread")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def _check_whole(path: Path, headers: Any) -> None:
    """Refuse an AcqKnowledge file whose headers are broken, or promise more than it holds."""
    if headers.datafile is None:
        raise ValueError("its headers cannot be read")
    dividers = [channel.frequency_divider for channel in headers.datafile.channels]
    if min(dividers) < 1 or math.lcm(*dividers) > 2**16:  # bioread lays out that many samples
        raise ValueError("its channels' rates do not fit together")
    end = headers.data_start_offset + headers.data_length
    if headers.is_compressed:
        parts = headers.channel_compression_headers
        ends = (part.compressed_data_offset + part.compressed_data_len for part in parts)
        end = max(ends, default=np.inf)
    if end > path.stat().st_size:
        raise UserError(f"{path}: the AcqKnowledge file is cut short. Copy or save it again.")


def _add_times(recording: Recording, markers: list[Any]) -> None:
    """Set the start time from AcqKnowledge's markers, or note that several runs were joined.

    A marker is set where each run of the acquisition begins. From version 4.4 it has a date.
    """
    runs = [marker for marker in markers if marker.type_code == "apnd"]
    if len(runs) > 1:
        text = f"The file holds {len(runs)} runs, which are joined without the pauses between them."
        recording.notes.append(Note("runs_joined", text))
    elif runs and runs[0].sample_index == 0:  # it is not, once the start has been trimmed
        start = runs[0].date_created_utc
        recording.start_time = start if start and start.year > 1990 else None


def _read(path: Path, options: Options) -> Recording:
    """Read the PPG and what comes with it from an AcqKnowledge file."""
    check_size(path, MAX_FILE_BYTES)
    bioread = require("bioread", "acq", f"{path}: reading AcqKnowledge files")
    with decoding(path, "AcqKnowledge"), _unlogged(), path.open("rb") as file:
        headers = bioread.reader_for_streaming(file)
        _check_whole(path, headers)
        signals = [
            Signal(each.name.strip(), each.units.strip(), each.samples_per_second, each.point_count)
            for each in headers.datafile.channels
        ]

        def load(needed: list[int]) -> list[np.ndarray]:
            """Return the samples of the channels at these positions."""
            channels = bioread.read(file, needed).channels
            return [np.array(channels[index].data, float) for index in needed]

        recording = assemble(path, "acq", signals, load, options)
        _add_times(recording, headers.datafile.event_markers or [])
    return orient(recording, options)


def _detect(path: Path) -> bool:
    """Tell whether a file is a BIOPAC AcqKnowledge (.acq) recording.

    The format has no signature, so this looks for a likely revision, header length and channel
    count at the start, in either byte order.
    """
    head = first_bytes(path, 12)
    if len(head) < 12:
        return False
    for byte_order in "<>":
        _, revision, length, channels = struct.unpack(f"{byte_order}hiih", head)
        if 30 <= revision < 300 and 100 < length < 2**20 and 0 < channels <= 1000:
            return True
    return False


READER = Reader("acq", _detect, _read)
