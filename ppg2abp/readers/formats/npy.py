"""A PPG in a NumPy .npy file."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader, name_of, required_rate
from ppg2abp.readers.polarity import orient
from ppg2abp.recording import Recording, check_extent
from ppg2abp.tables.decoding import first_bytes


def _open_array(path: Path) -> np.ndarray:
    """Map a file's array into memory, and refuse one that is not numbers, or is only labels."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        raise UserError(
            f"{path}: is damaged or holds Python objects, which are never loaded. "
            "Save a plain array of numbers with numpy.save."
        ) from error
    if array.dtype.kind not in "fiu" or array.squeeze().ndim not in (1, 2) or not array.size:
        raise UserError(
            f"{path}: holds {array.dtype} of shape {array.shape}. "
            "Save numbers in one or two dimensions."
        )
    if np.isin(array.flat[:100_000], (0, 1)).all() and array.max() == 1 and array.min() == 0:
        raise UserError(f"{path}: holds only 0 and 1: labels, not a PPG. Pass the PPG's file.")
    return array


def _read(path: Path, options: Options) -> Recording:
    """Read a PPG from a NumPy .npy file, at the rate that the user gave with `fs=`.

    A matrix has its signals along the shorter axis, and `column=` gives the PPG's position there.
    """
    array = _open_array(path)
    signals, kind = np.atleast_2d(array.squeeze()), "row"
    if signals.shape[0] > signals.shape[1]:
        signals, kind = signals.T, "column"
    index = "0" if options.column is None and len(signals) == 1 else str(options.column)
    if not index.isdecimal() or int(index) >= len(signals):
        raise UserError(
            f"{path}: has shape {array.shape}. Choose the {kind} that is the PPG with column=, "
            f"from 0 to {len(signals) - 1}."
        )
    fs_hz = required_rate(path, options)
    check_extent(str(path), signals.shape[1], fs_hz)
    ppg = np.array(signals[int(index)], np.float32 if array.dtype == np.float32 else np.float64)
    ppg[np.isinf(ppg)] = np.nan
    return orient(Recording(ppg, fs_hz, name=name_of(path), format="npy"), options)


READER = Reader("npy", lambda path: first_bytes(path, 6) == b"\x93NUMPY", _read)
