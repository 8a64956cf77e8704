"""abp.csv. A day has millions of rows, so digits are laid out in arrays, a chunk at a time."""

import math
from pathlib import Path

import numpy as np

from ppg2abp.files import atomic

CHUNK_ROWS = 2**16
ABP_DECIMALS = 2
LARGEST = 1e12


def _cells(values: np.ndarray, decimals: int, end: str) -> np.ndarray:
    """(characters, rows) of ASCII, with 0 where a row has no character. NaN is left empty."""
    known = np.abs(values) < LARGEST
    rest = np.rint(np.where(known, np.abs(values), 0).astype(float) * 10**decimals).astype(np.int64)
    digits = max(len(str(rest.max())), decimals + 1)
    cells = np.zeros((digits + 3, len(values)), np.uint8)
    cells[0] = ord("-") * ((values < 0) & (rest > 0))
    for place in range(digits):
        above = rest // 10
        digit = (rest - 10 * above).astype(np.uint8) + ord("0")
        cells[-2 - place - (place >= decimals)] = digit * (rest > 0) if place > decimals else digit
        rest = above
    cells[-2 - decimals] = ord(".")
    cells *= known
    cells[-1] = ord(end)
    return cells


def write_waveform(path: Path, abp: np.ndarray, fs_hz: float) -> None:
    time_decimals = math.ceil(math.log10(fs_hz)) + 2  # to a hundredth of a sample
    with atomic(path) as temporary, temporary.open("wb") as file:
        file.write(b"time_s,abp\n")
        for first in range(0, len(abp), CHUNK_ROWS):
            chunk = abp[first : first + CHUNK_ROWS]
            time_s = np.arange(first, first + len(chunk)) / fs_hz
            cells = np.vstack(
                [_cells(time_s, time_decimals, ","), _cells(chunk, ABP_DECIMALS, "\n")]
            )
            file.write(cells.T.tobytes().translate(None, b"\0"))
