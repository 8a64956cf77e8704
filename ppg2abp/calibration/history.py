"""The readings that have calibrated so far, each with what the pulse showed when it was taken."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppg2abp.calibration.trace import Trace
from ppg2abp.models.cuff import NO_READING


@dataclass
class History:
    """The calibrating readings of one or more people, with a row a reading.

    `time_s` is on the clock of the reading's `series` of records. `pulse` is that of the window
    that stands for it, which is `away_s` from it in time and has the number `row` among all the
    accepted windows so far. `previous` is the reading that came before it, or NO_READING.

    `windows` counts those windows, and `recent` traces the last of them, which are of `record`.
    A method keeps in `cache` what it has worked out, so that a long stream does not slow down.
    """

    time_s: np.ndarray
    pressures: np.ndarray
    pulse: Trace
    away_s: np.ndarray
    previous: np.ndarray
    series: np.ndarray
    row: np.ndarray
    windows: int = 0
    recent: Trace | None = None
    record: str = ""
    cache: dict[int, Any] = field(default_factory=dict)

    @classmethod
    def of_one_person(
        cls, time_s: np.ndarray, pressures: np.ndarray, pulse: Trace, away_s: np.ndarray
    ) -> "History":
        """Make a history of one person's cuff readings, in order, whose windows are not at hand.

        `pulse` has the pulse's signals at each reading, measured `away_s` from it in time.
        """
        count = len(time_s)
        previous, series, row = np.arange(count) - 1, np.zeros(count, int), np.full(count, -1)
        return cls(time_s, pressures, pulse, away_s, previous, series, row)

    def __len__(self) -> int:
        return len(self.time_s)

    def __add__(self, later: "History") -> "History":
        """Append later readings, whose `previous` and `row` already count on from these."""
        names = ("time_s", "pressures", "away_s", "previous", "series", "row")
        joined: Any = {n: np.concatenate([getattr(self, n), getattr(later, n)]) for n in names}
        return replace(later, pulse=self.pulse + later.pulse, cache=dict(self.cache), **joined)

    def take(self, rows: np.ndarray) -> "History":
        """Select some of one person's readings, in the order in which they follow one another."""
        return History.of_one_person(
            self.time_s[rows], self.pressures[rows], self.pulse[rows], self.away_s[rows]
        )

    def leading_to(self, last: int) -> np.ndarray:
        """Return the rows of the reading `last` and of all that came before it, oldest first."""
        rows = []
        while last != NO_READING:
            rows.append(last)
            last = int(self.previous[last])
        return np.array(rows[::-1], dtype=int)
