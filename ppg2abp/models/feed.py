"""A network's inputs when it predicts, a batch at a time."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ppg2abp.dsp.inputs import CUFF, Index, Inputs, at, gather
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.cuff import Cuff

BATCH_WINDOWS = 128


def _readings(windows: Windows, cuff: Cuff | None, count: int) -> Index:
    """Each window's latest readings in its own record, the latest first."""
    if cuff is None or not len(cuff):
        nothing = np.full((len(windows), count), -1)
        return {name: nothing if name == "cuff_ppg" else nothing * np.nan for name in CUFF}
    record, start_s = windows.record_numbers(), windows.table["start_s"].to_numpy()
    taken = np.maximum(cuff.latest(windows)[:, None] - np.arange(count), -1)
    taken[at(record[cuff.pulse_row], taken) != record[:, None]] = -1
    rows = at(cuff.pulse_row, taken)
    return {
        "cuff_ppg": at(windows.ppg.index, rows),
        "cuff_amplitude": at(windows.table["amplitude"], rows),
        "cuff_sbp": at(cuff.sbp.astype(float), taken),
        "cuff_dbp": at(cuff.dbp.astype(float), taken),
        "cuff_age_s": (start_s[:, None] - at(start_s, rows)).clip(min=0),
    }


def _rows(count: int) -> Iterator[slice]:
    """A long run ends in powers of two, as torch keeps kernels for each size that it meets."""
    start = 0
    while left := count - start:
        size = left if count <= BATCH_WINDOWS else min(BATCH_WINDOWS, 2 ** (left.bit_length() - 1))
        yield slice(start, start + size)
        start += size


def batches(inputs: Inputs, windows: Windows, cuff: Cuff | None) -> Iterator[dict[str, Tensor]]:
    index = inputs.index(windows)
    if wanted := inputs.among(CUFF):
        found = _readings(windows, cuff, inputs.cuff_readings)
        index |= {name: found[name] for name in wanted}
    signals = {name: windows.channels[name].arrays for name in inputs.channels}
    signals["ppg"] = windows.ppg.arrays
    for rows in _rows(len(windows)):
        part = {name: values[rows] for name, values in index.items()}
        yield {name: torch.from_numpy(values) for name, values in gather(part, signals).items()}
