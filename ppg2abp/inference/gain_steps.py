"""Sudden and lasting steps in the pulse's amplitude, which a model may take for pressure.

The limits were chosen so that they are seldom met on real recordings, where the vessels change the
amplitude too, but more slowly or for less long. `scripts/benchmark_gain_steps.py` measures that.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import Note
from ppg2abp.inference.estimates import Calibrated

STEP_RATIO = 2.5  # between the median amplitudes on the two sides, both near and far
CLEAR_RATIO = 2.0  # between the lowest of the high side and the highest of the low, outliers aside
OUTLIERS = 0.2
NEAR_WINDOWS, FAR_WINDOWS, FEWEST_WINDOWS = 3, 15, 7  # accepted ones, on each side
MOVED_MMHG = 1.0


def _sides(values: pd.Series, windows: int, quantile: float) -> tuple[pd.Series, pd.Series]:
    """Return a quantile of the values just before each row, and of those from that row on."""
    fewest = min(windows, FEWEST_WINDOWS)
    before = values.rolling(windows, fewest).quantile(quantile).shift()
    return before, values[::-1].rolling(windows, fewest).quantile(quantile)[::-1]


def find_steps(amplitude: np.ndarray) -> dict[int, float]:
    """Return the first row after each step in the accepted windows' amplitudes, with its ratio."""
    if len(amplitude) < 2 * FEWEST_WINDOWS:
        return {}
    logs = pd.Series(np.log(np.maximum(amplitude, 1e-30)))
    near, far = (
        after - before
        for before, after in (_sides(logs, n, 0.5) for n in (NEAR_WINDOWS, FAR_WINDOWS))
    )
    low_before, low_after = _sides(logs, FAR_WINDOWS, OUTLIERS)
    high_before, high_after = _sides(logs, FAR_WINDOWS, 1 - OUTLIERS)
    clearance = np.where(far > 0, low_after - high_before, low_before - high_after)
    is_large = np.minimum(near * np.sign(far), far.abs()) >= np.log(STEP_RATIO)
    rows = np.flatnonzero(is_large & (clearance >= np.log(CLEAR_RATIO)))
    # A step shows in a few neighbouring rows. It lies where the amplitude jumps most its way.
    jumps, steps = (logs.diff() * np.sign(far)).to_numpy(), {}
    for run in np.split(rows, np.flatnonzero(np.diff(rows) >= FEWEST_WINDOWS) + 1):
        if len(run):
            row = int(run[jumps[run].argmax()])
            steps[row] = float(np.exp(far[row]))
    return steps


def gain_step_notes(windows: Windows, estimated: Callable[[Windows], Calibrated]) -> Iterator[Note]:
    """Warn of steps in the accepted `windows` if the estimates would be others without them.

    `estimated` takes windows to their estimates, by the recording's model, method and readings.
    """
    table = windows.table
    if not (steps := find_steps(table["amplitude"].to_numpy(float))):
        return
    ratios = np.ones(len(table))
    ratios[list(steps)] = list(steps.values())
    level = replace(windows, table=table.assign(amplitude=table["amplitude"] / ratios.cumprod()))
    with_steps, without = (estimated(each).estimate.pressures for each in (windows, level))
    moved = pd.DataFrame(with_steps - without)
    lasting_mmhg = moved.rolling(FEWEST_WINDOWS).mean().abs().max(axis=None)
    if lasting_mmhg >= MOVED_MMHG:
        row, ratio = next(iter(steps.items()))
        time_s = table["start_s"].iloc[row]
        change = f"rises {ratio:.1f}-fold" if ratio > 1 else f"falls to {ratio:.0%}"
        others = f", and steps {len(steps) - 1} more time(s)" if len(steps) > 1 else ""
        yield Note(
            "gain_step",
            f"GAIN STEP: the pulse's amplitude {change} at once at {time_s:.0f} s and stays "
            f"there{others}. That alone moves the estimates by up to {lasting_mmhg:.0f} mmHg. If "
            "the sensor moved or changed its gain, give a cuff reading after the step, or predict "
            "the parts apart.",
        )
