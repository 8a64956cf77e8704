"""abp.csv: the estimated pressure wave, with a row for each sample of the recording."""

import math
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ppg2abp.files import atomic

CHUNK_ROWS = 2**16
ABP_DECIMALS = 2
MAX_DIGITS = 18
#: A value past this is no pressure or time, and would not fit in MAX_DIGITS.
LARGEST = 1e10


def write_waveform(path: Path, abp: np.ndarray, fs_hz: float, copied: np.ndarray) -> None:
    """Write `time_s,abp,copied` rows, a chunk at a time because a day has millions of them."""
    time_decimals = math.ceil(math.log10(fs_hz)) + 2  # to a hundredth of a sample
    rows_only = csv.WriteOptions(include_header=False)  # pyarrow would quote the header
    with atomic(path) as temporary, temporary.open("wb") as file:
        file.write(b"time_s,abp,copied\n")
        for first in range(0, len(abp), CHUNK_ROWS):
            chunk = abp[first : first + CHUNK_ROWS]
            time_s = np.arange(first, first + len(chunk)) / fs_hz
            columns = {
                "time_s": _fixed_point(time_s, time_decimals),
                "abp": _fixed_point(chunk, ABP_DECIMALS),
                "copied": copied[first : first + CHUNK_ROWS].astype(np.int8),
            }
            csv.write_csv(pa.table(columns), file, rows_only)


def _fixed_point(values: np.ndarray, decimals: int) -> pa.Array:
    """Return numbers that are written with exactly so many decimals, and NaN as an empty cell."""
    is_known = np.abs(values) < LARGEST
    return pa.array(values, mask=~is_known).cast(pa.decimal128(MAX_DIGITS, decimals))
