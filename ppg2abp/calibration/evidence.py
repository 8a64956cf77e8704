"""Setting readings among windows: all that a calibration method may use, and nothing later."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppg2abp.calibration.history import History
from ppg2abp.calibration.readings import SHORT_RECORDING_S
from ppg2abp.calibration.timeline import Timeline
from ppg2abp.calibration.trace import Trace
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.cuff import NO_READING, Cuff
from ppg2abp.models.estimator import Estimate

KEPT_WINDOWS = 200  # of a history's trace, for a reading that a stream is given late
SAME_READING_S = 15.0  # no cuff takes two readings in this time


@dataclass
class Evidence:
    """Windows without their reference, the model's estimates for them, and the readings.

    The windows' times are on the clock of their series. `latest` has the last reading in `history`
    that each window may use. `last` is the last that the final record has, which may follow its
    last window. Either is NO_READING where there is none.
    """

    windows: Windows
    uncalibrated: Estimate
    trace: Trace
    history: History
    latest: np.ndarray
    last: int
    first_new: int  # the readings before this one were in the history already

    @property
    def calibrated(self) -> np.ndarray:
        """Whether each window has an earlier cuff reading to be calibrated with."""
        return self.latest != NO_READING

    @property
    def age_s(self) -> np.ndarray:
        """The time since each window's latest reading, which is NaN before the first."""
        taken_s = np.append(self.history.time_s, np.nan)[self.latest]
        return np.maximum(self.trace.start_s - taken_s, 0)

    @property
    def period_s(self) -> float:
        """The median time between the newly added cuff readings, or infinity if there is no gap."""
        gaps_s = np.diff(self.history.time_s[self.first_new :])
        return float(np.median(gaps_s[gaps_s > 0])) if (gaps_s > 0).any() else np.inf

    @property
    def cuff(self) -> Cuff:
        """The cuff readings as a model's input, with the latest one that each window may use.

        A reading's `row` is the window whose pulse goes with it, and is negative if that came
        before these windows.
        """
        history = self.history
        windows_before = history.windows - len(self.windows)
        return Cuff(history.row - windows_before, history.pressures, history.previous, self.latest)


class _Placed(NamedTuple):
    """A reading among the rows of a trace.

    It may be used from `first_row` on. The rows from `pulse_row` up to `pulse_end` stand for it.
    """

    first_row: int
    pulse_row: int
    pulse_end: int
    time_s: float
    away_s: float
    sbp: float
    dbp: float


def _place_timed(time_s: float, sbp: float, dbp: float, trace: Trace, rows: range) -> _Placed:
    """Match a cuff reading with the nearest window of its record, whose pulse goes with it.

    `trace` has the windows' times, and `rows` are the record's. The reading is used from the first
    window that ends after it, and so never by an earlier one. If it lies inside a window, it counts
    as taken at that window's start.
    """
    ends_s = trace.end_s[rows.start : rows.stop]
    first_row = rows.start + int(np.searchsorted(ends_s, time_s, side="right"))

    def distance_s(row: int) -> float:
        """Return how far the reading is from this window, or 0 if it was taken during it."""
        return float(max(trace.start_s[row] - time_s, time_s - trace.end_s[row], 0))

    nearest = min((row for row in (first_row, first_row - 1) if row in rows), key=distance_s)
    away_s = distance_s(nearest)
    taken_s = time_s if away_s else float(trace.start_s[nearest])
    return _Placed(first_row, nearest, nearest + 1, taken_s, away_s, sbp, dbp)


def _place_untimed(sbp: float, dbp: float, trace: Trace, rows: range, whole: bool) -> _Placed:
    """Match a cuff reading that has no time with the first window of its record.

    `trace` has the windows' times, and `rows` are the record's. With `whole`, the reading goes with
    the pulse of all the windows, if the record is short.
    """
    first_s, last_s = trace.start_s[[rows[0], rows[-1]]]
    is_short = last_s - first_s <= SHORT_RECORDING_S
    pulse_end = rows.stop if whole and is_short else rows.start + 1
    return _Placed(rows.start, rows.start, pulse_end, float(first_s), 0.0, sbp, dbp)


def _averaged(placed: list[_Placed]) -> Iterator[_Placed]:
    """Average the cuff readings that go with the same window and apply from the same one on."""
    for _, group in groupby(placed, key=lambda each: (each.first_row, each.pulse_row)):
        readings = list(group)
        sbp, dbp = np.mean([(each.sbp, each.dbp) for each in readings], axis=0)
        yield readings[0]._replace(sbp=sbp, dbp=dbp)


class _Links:
    """The order in which readings follow one another, as records are added in order of time."""

    def __init__(self, history: History | None) -> None:
        """Start recording which cuff reading follows which, from any already in `history`."""
        self.previous: list[int] = []
        self._readings: list[tuple[float, float, float]] = []
        self._known_s: list[float] = []  # when a reading and all before it had been taken
        self._by_series: dict[int, list[int]] = defaultdict(list)
        if history:
            columns = (history.series, history.previous, history.time_s, *history.pressures.T)
            for row in zip(*(column.tolist() for column in columns), strict=True):
                self.add(*row)

    def add(self, series: int, previous: int, time_s: float, sbp: float, dbp: float) -> int:
        """Record a cuff reading as following the one numbered `previous`, and return its number.

        `series` identifies the records of one person that share a clock, on which it is at
        `time_s`.
        """
        before_s = time_s if previous == NO_READING else self._known_s[previous]
        self._by_series[series].append(len(self.previous))
        self._known_s.append(max(time_s, before_s))
        self._readings.append((time_s, sbp, dbp))
        self.previous.append(previous)
        return len(self.previous) - 1

    def inherited(self, series: int, start_s: float, own: list[_Placed]) -> int:
        """Find the number of the last cuff reading that a record starting at `start_s` takes over.

        It comes from the same `series`, a person's records on one clock, or is NO_READING. Readings
        that are also among the record's `own` are passed over, so none counts twice.
        """
        earlier = [number for number in self._by_series[series] if self._known_s[number] <= start_s]
        last = max(reversed(earlier), key=self._known_s.__getitem__, default=NO_READING)
        while last != NO_READING and any(self._is_same(last, each) for each in own):
            last = self.previous[last]
        return last

    def _is_same(self, number: int, reading: _Placed) -> bool:
        """Tell whether a known reading is this one again, by its values and its time."""
        time_s, sbp, dbp = self._readings[number]
        same_values = (sbp, dbp) == (reading.sbp, reading.dbp)
        return same_values and abs(time_s - reading.time_s) < SAME_READING_S


def _record_rows(table: pd.DataFrame) -> dict[str, range]:
    """Return the rows of each record, by its name. A recording by itself has no name."""
    if "record" not in table:
        return {"": range(len(table))}
    numbers, names = pd.factorize(table["record"])
    edges = np.searchsorted(numbers, np.arange(len(names) + 1)).tolist()
    return {str(name): range(*edges[n : n + 2]) for n, name in enumerate(names)}


def _by_record(readings: pd.DataFrame) -> dict[str, list[tuple[float, bool, float, float]]]:
    """Return each record's readings as (time_s, timed, sbp, dbp)."""
    found = defaultdict(list)
    if len(readings):
        columns = (readings[name].tolist() for name in ("record", "time_s", "timed", "sbp", "dbp"))
        for record, time_s, timed, sbp, dbp in zip(*columns, strict=True):
            found[record].append((time_s, timed, sbp, dbp))
    return found


def _on_series_clock(
    windows: Windows, records: dict[str, range], timeline: Timeline
) -> tuple[Windows, np.ndarray]:
    """Shift each record's window times to the clock that it shares with its person's others.

    Also returns a number for each window that changes whenever the sensor was put on anew.
    """
    places, counts = [timeline[name] for name in records], [len(rows) for rows in records.values()]
    shift_s = np.repeat([place.start_s for place in places], counts)
    if shift_s.any():
        table = windows.table
        shifted = table.assign(start_s=table["start_s"] + shift_s, end_s=table["end_s"] + shift_s)
        windows = replace(windows, table=shifted)
    return windows, np.repeat([place.wear for place in places], counts)


def gather_evidence(
    windows: Windows,
    uncalibrated: Estimate,
    readings: pd.DataFrame,
    timeline: Timeline,
    history: History | None,
    separately: bool,
) -> Evidence:
    """Collect what calibration needs: each cuff reading's pulse, and each window's last reading.

    `uncalibrated` has the model's estimates for the accepted `windows`, `timeline` puts the records
    on their person's clock, and `history` has any readings from earlier calls. Each record's
    windows must be together, and a person's records in order of time. Unless the `readings` are
    wanted `separately`, those that share a window are averaged.
    """
    records, own_readings = _record_rows(windows.table), _by_record(readings)
    windows, wear = _on_series_clock(windows, records, timeline)
    recent = history.recent if history is not None else None
    trace = Trace.of(windows.table, uncalibrated, wear, recent)
    # A stream goes on in the same record, and a reading may lie among its earlier windows.
    goes_on = history is not None and history.record == next(iter(records))
    searched = recent + trace if recent and goes_on else trace
    earlier = len(searched) - len(trace)

    links, placed, series = _Links(history), list[_Placed](), list[int]()
    latest, last = np.empty(len(windows), int), NO_READING
    for name, rows in records.items():
        place = timeline[name]
        among = range(rows.start + earlier if rows.start else 0, rows.stop + earlier)
        own = sorted(
            _place_timed(place.start_s + time_s, sbp, dbp, searched, among)
            if timed
            else _place_untimed(sbp, dbp, searched, among, whole=separately)
            for time_s, timed, sbp, dbp in own_readings[name]
        )
        last = links.inherited(place.series, trace.start_s[rows.start], own)
        latest[rows.start : rows.stop] = last
        for reading in own if separately else _averaged(own):
            last = links.add(place.series, last, reading.time_s, reading.sbp, reading.dbp)
            latest[max(reading.first_row - earlier, rows.start) : rows.stop] = last
            placed.append(reading)
            series.append(place.series)

    columns = _Placed(*np.array(placed, float).reshape(-1, len(_Placed._fields)).T)
    spans = np.column_stack([columns.pulse_row, columns.pulse_end]).astype(int)
    windows_before, first_new = (0, 0) if history is None else (history.windows, len(history))
    new = History(
        time_s=np.asarray(columns.time_s),
        pressures=np.column_stack([columns.sbp, columns.dbp]),
        pulse=searched.over(spans),
        away_s=np.asarray(columns.away_s),
        previous=np.array(links.previous[first_new:], int),
        series=np.array(series, int),
        row=windows_before - earlier + spans[:, 0],
        windows=windows_before + len(windows),
        recent=searched[-KEPT_WINDOWS:],
        record=next(reversed(records)),
    )
    history = history + new if history else new
    return Evidence(windows, uncalibrated, trace, history, latest, last, first_new)
