"""A network's inputs when it predicts, a batch at a time."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ppg2abp.dsp.inputs import CUFF, Index, Inputs, at, gather
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.cuff import NO_READING, Cuff

#: The many small steps of a network cost the same for any batch, but its maps' memory grows.
BATCH_WINDOWS = 192


def _cuff_inputs(windows: Windows, cuff: Cuff | None, count: int) -> Index:
    """Return the inputs that describe each window's last `count` readings, the latest first."""
    shape = (len(windows), count)
    if not cuff:
        unknown = {name: np.full(shape, np.nan) for name in CUFF}
        return unknown | {"cuff_ppg": np.full(shape, NO_READING)}
    start_s, readings = windows.table["start_s"].to_numpy(), cuff.recent(count)
    rows = at(cuff.row, readings)
    return {
        "cuff_ppg": at(windows.ppg.index, rows),
        "cuff_amplitude": at(windows.table["amplitude"], rows),
        "cuff_sbp": at(cuff.pressures[:, 0], readings),
        "cuff_dbp": at(cuff.pressures[:, 1], readings),
        "cuff_age_s": (start_s[:, None] - at(start_s, rows)).clip(min=0),
    }


def _batch_rows(count: int) -> Iterator[slice]:
    """Yield the rows of each batch of `count` windows.

    A long run ends in batches whose sizes are powers of two, because torch keeps kernels in
    memory for each size that it meets.
    """
    start = 0
    while left := count - start:
        power_of_two = 2 ** (left.bit_length() - 1)
        size = left if count <= BATCH_WINDOWS else min(BATCH_WINDOWS, power_of_two)
        yield slice(start, start + size)
        start += size


def batches(inputs: Inputs, windows: Windows, cuff: Cuff | None) -> Iterator[dict[str, Tensor]]:
    """Yield the tensors that a network with these inputs takes, for all the windows in order."""
    index = inputs.index(windows)
    if wanted := inputs.among(CUFF):
        cuff_inputs = _cuff_inputs(windows, cuff, inputs.cuff_readings)
        index |= {name: cuff_inputs[name] for name in wanted}
    signals = {name: windows.channels[name].arrays for name in inputs.channels}
    signals["ppg"] = windows.ppg.arrays
    for rows in _batch_rows(len(windows)):
        part = {name: values[rows] for name, values in index.items()}
        yield {name: torch.from_numpy(values) for name, values in gather(part, signals).items()}
