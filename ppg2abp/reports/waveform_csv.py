"""abp.csv: the estimated pressure wave, with a row for each sample of the recording."""

import math
from pathlib import Path

import numpy as np

from ppg2abp.files import atomic

CHUNK_ROWS = 2**16
ABP_DECIMALS = 2
#: A value past this is no pressure or time, and its digits might not fit in an integer.
LARGEST = 1e10
#: Pads the cells of a column to one width, and is dropped before they are written.
BLANK = b"\0"


def write_waveform(path: Path, abp: np.ndarray, fs_hz: float, copied: np.ndarray) -> None:
    """Write `time_s,abp,copied` rows, a chunk at a time because a day has millions of them.

    The text is made a digit at a time for all rows at once. pyarrow takes twice as long.
    """
    time_decimals = math.ceil(math.log10(fs_hz)) + 2  # to a hundredth of a sample
    with atomic(path) as temporary, temporary.open("wb") as file:
        file.write(b"time_s,abp,copied\n")
        for first in range(0, len(abp), CHUNK_ROWS):
            chunk = abp[first : first + CHUNK_ROWS]
            time_s = np.arange(first, first + len(chunk)) / fs_hz
            characters: list[np.ndarray | int] = [
                *_fixed_point(time_s, time_decimals),
                ord(","),
                *_fixed_point(chunk, ABP_DECIMALS),
                ord(","),
                copied[first : first + CHUNK_ROWS].astype(np.uint8) + ord("0"),
                ord("\n"),
            ]
            text = np.empty((len(chunk), len(characters)), np.uint8)
            for column, character in enumerate(characters):
                text[:, column] = character
            file.write(text.tobytes().translate(None, delete=BLANK))


def _fixed_point(values: np.ndarray, decimals: int) -> np.ndarray:
    """Spell numbers with exactly so many decimals, as ASCII codes (characters, numbers).

    They are padded with BLANK, which is all that NaN has.
    """
    is_known = np.abs(values) < LARGEST
    rounded = np.rint(np.where(is_known, values, 0).astype(np.float64) * 10**decimals)
    largest = int(np.abs(rounded).max())
    left = np.abs(rounded).astype(np.min_scalar_type(largest))  # narrow integers divide faster
    last_first: list[np.ndarray] = []
    for place in range(max(len(str(largest)), decimals + 1)):
        if place == decimals:
            last_first.append(np.full(len(values), ord("."), np.uint8))
        higher = left // 10
        digit = (left - 10 * higher).astype(np.uint8) + ord("0")
        is_leading_zero = (left == 0) & (place > decimals)
        last_first.append(_blanked(digit, is_leading_zero))
        left = higher
    last_first.append(_blanked(np.uint8(ord("-")), rounded >= 0))
    return _blanked(np.array(last_first[::-1]), ~is_known)


def _blanked(characters: np.ndarray | np.uint8, where: np.ndarray) -> np.ndarray:
    """Put BLANK, whose code is 0, in place of some characters. np.where is far slower on bytes."""
    return characters * ~where
