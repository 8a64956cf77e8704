"""Cuff readings in the form that a model takes them."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.windows import Windows

NO_READING = -1


def one_per_period(time_s: np.ndarray, period_s: float) -> np.ndarray:
    """Return the positions of the first time, and of each first one a period after the last.

    `time_s` must be sorted.
    """
    chosen, position = [], 0
    while position < len(time_s):
        chosen.append(position)
        next_due = int(np.searchsorted(time_s, time_s[position] + period_s))
        position = max(position + 1, next_due)
    return np.array(chosen, dtype=int)


@dataclass(frozen=True)
class Cuff:
    """The readings that calibrate some windows.

    `pressures` is (readings, 2): SBP and DBP. `row` is the window whose pulse stands for each
    reading, and `previous` the same person's reading before it. `latest` has the last reading that
    each window may use. Both count readings by position, and are NO_READING where there is none.
    """

    row: np.ndarray
    pressures: np.ndarray
    previous: np.ndarray
    latest: np.ndarray

    @classmethod
    def at_rows(cls, windows: Windows, row: np.ndarray, pressures: np.ndarray) -> "Cuff":
        """Make readings that were taken in these windows, and count only in their own record."""
        latest = np.full(len(windows), NO_READING)
        latest[row] = np.arange(len(row))
        for rows in windows.records():
            latest[rows] = np.maximum.accumulate(latest[rows])
        record = windows.record_numbers()[row]
        follows_another = np.diff(record, prepend=-1) == 0
        previous = np.where(follows_another, np.arange(len(row)) - 1, NO_READING)
        return cls(row, np.asarray(pressures, float), previous, latest)

    def __len__(self) -> int:
        return len(self.row)

    @property
    def held(self) -> np.ndarray:
        """The SBP and DBP of each window's latest reading, which are NaN before the first."""
        return np.vstack([self.pressures, [np.nan, np.nan]])[self.latest]

    def recent(self, count: int) -> np.ndarray:
        """Return each window's last `count` readings, as (windows, count), the latest first."""
        previous = np.append(self.previous, NO_READING)
        columns = [self.latest]
        while len(columns) < count:
            columns.append(previous[columns[-1]])
        return np.column_stack(columns)

    def period_s(self, start_s: np.ndarray) -> float:
        """Return the usual time between readings, from the windows' starts; infinity for one."""
        later = self.previous != NO_READING
        gaps_s = start_s[self.row[later]] - start_s[self.row[self.previous[later]]]
        return float(np.median(gaps_s[gaps_s > 0])) if (gaps_s > 0).any() else np.inf
