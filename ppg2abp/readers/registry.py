"""The formats that can be read, in the order in which they are tried."""

from ppg2abp.readers import but_ppg, e4, embraceplus, npy, pulsedb, table, uci, video, wfdb
from ppg2abp.readers.base import Reader

# The first that detects a path reads it, so the particular come before the general.
_READERS: list[Reader] = [
    module.READER for module in (but_ppg, wfdb, pulsedb, uci, npy, embraceplus, video, e4, table)
]


def known_readers() -> list[Reader]:
    return _READERS


def register(reader: Reader) -> None:
    """Add a format, or replace the one of the same name. It is tried before the others."""
    _READERS[:] = [reader, *(known for known in _READERS if known.name != reader.name)]
