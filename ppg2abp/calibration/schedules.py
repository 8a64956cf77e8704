"""Which of the readings calibrate. A schedule only marks rows of the table of readings."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppg2abp.calibration.readings import INVALID, NO_WINDOW, REACH_S
from ppg2abp.calibration.timeline import Timeline, lay_out, record_spans, separate
from ppg2abp.errors import UserError, applying
from ppg2abp.models.cuff import one_per_period

UNITS_S = {"s": 1, "min": 60, "h": 3600}
#: The columns of accepted windows that a schedule reads.
WINDOW_COLUMNS = ["record", "subject", "session", "start_unix_s", "row", "start_s", "end_s"]
WINDOW_COLUMNS += ["ref_sbp", "ref_dbp", "ref_time_s"]
FROM_REFERENCE = "reference"  # the `where` of a reading that was taken from a continuous reference


@dataclass(frozen=True)
class Plan:
    """Records on their timeline, and their readings with the calibrating ones marked."""

    timeline: Timeline
    readings: pd.DataFrame

    def __bool__(self) -> bool:
        return len(self.readings) > 0

    def of_record(self, record: str) -> "Plan":
        """Keep only the readings of one record."""
        return (
            Plan(self.timeline, self.readings[self.readings["record"] == record]) if self else self
        )

    def after_a_reading(self, windows: pd.DataFrame) -> np.ndarray:
        """Tell which windows end after the first cuff reading that can calibrate them.

        That may be in an earlier record of the same person, if the two share a clock.
        """
        first_s: dict[int, float] = {}
        for row in self.calibrating.itertuples():
            place = self.timeline[row.record]
            time_s = place.start_s + row.time_s if row.timed else place.start_s
            first_s[place.series] = min(time_s, first_s.get(place.series, np.inf))
        from_s = {n: first_s.get(p.series, np.inf) - p.start_s for n, p in self.timeline.items()}
        return (windows["end_s"] > windows["record"].astype(str).map(from_s)).to_numpy()

    @property
    def calibrating(self) -> pd.DataFrame:
        """The rows of the readings that calibrate, or would if a window came after them."""
        rows = self.readings
        if rows.empty:
            return rows
        return rows[(rows["use"] == "calibration") | (rows["reason"] == "after_last_window")]


@dataclass(frozen=True)
class Schedule:
    """A reading every `period_s` of each record, or of each subject. None means no reading."""

    name: str = "none"
    period_s: float | None = None
    by: str = "record"

    @classmethod
    def parse(cls, calibration: object) -> "Schedule":
        """Read a value of the setting `calibration`, such as `first` or `every_30min`."""
        name = str(calibration)
        if name.lower() == "none":
            return cls()
        pattern = r"(?:first|every_(?P<count>\d+(?:\.\d+)?)_?(?P<unit>s|min|h))(?P<of>_of_subject)?"
        match = re.fullmatch(pattern, name)
        if not match or (match["count"] and float(match["count"]) == 0):
            raise UserError(
                f"Unknown calibration '{name}'. Use none, first, first_of_subject, or a period "
                "such as every_30min, every_90s or every_2h_of_subject."
            )
        period_s = float(match["count"]) * UNITS_S[match["unit"]] if match["count"] else math.inf
        return cls(name, period_s, "subject" if match["of"] else "record")

    @property
    def calibrates(self) -> bool:
        """Whether this schedule uses any cuff reading for calibration."""
        return self.period_s is not None

    def plan(self, windows: pd.DataFrame, readings: pd.DataFrame) -> Plan:
        """Mark which cuff readings calibrate, and put each person's records on a timeline.

        `windows` are the accepted ones, with each person's records in order of time. In a record
        with no cuff reading, values of a continuous reference stand in, except under the schedule
        that takes every reading. The `use` of the other readings is left empty, for the scorer to
        fill in.
        """
        if not self.calibrates or windows.empty:
            timeline = separate(windows["record"].astype(str).unique().tolist())
            return Plan(timeline, readings.assign(use="") if len(readings) else readings)
        records = record_spans(windows)
        timeline = lay_out(records, readings, join_undated=self.by == "subject")
        offered = _usable(readings, timeline)
        if self != EVERY_READING:  # which must never show the reference to a prediction
            references = _from_reference(windows, offered)
            offered = pd.concat([offered, references]) if len(offered) else references
        due = self._due(offered, timeline)
        added = pd.concat([due[due["where"] == FROM_REFERENCE], _shared(due, records, readings)])
        marked = pd.concat([each for each in (readings, added) if len(each)] or [due])
        marked = marked.reset_index(drop=True)
        is_due = marked["id"].isin(due["id"]) & marked["record"].isin(timeline)
        too_late = is_due & _after_last_window(marked, records, timeline)
        use = np.select([too_late, is_due], ["left_out", "calibration"], "")
        reason = marked["reason"].mask(too_late, "after_last_window")
        return Plan(timeline, marked.assign(use=use, reason=reason))

    def order_notes(self, records: pd.DataFrame) -> list[str]:
        """Say what becomes of records with no start time, where readings carry between records."""
        starts = records.groupby("subject")["start_unix_s"]
        dated, undated = starts.count(), starts.size() - starts.count()
        by_subject = self.by == "subject"
        notes = {
            "undated": (
                by_subject and (undated > 1).any(),
                "Some recordings have no start time. They were taken in the order listed, a day "
                "apart.",
            ),
            "partly_dated": (
                self.calibrates and ((dated > 0) & (undated > 0)).any(),
                "Some people have recordings with a start time and others without. No reading is "
                "carried between the two, as it might reach back in time. Give each its start.",
            ),
        }
        return applying(notes)

    def _due(self, offered: pd.DataFrame, timeline: Timeline) -> pd.DataFrame:
        """Pick the cuff readings that calibrate: one every `period_s` for each record or person.

        A period of 0 takes all that are `offered`. `timeline` puts a person's records on one clock.
        """
        assert self.period_s is not None
        if self.period_s == 0:
            return offered
        places = [timeline[record] for record in offered["record"]]
        time_s = offered["time_s"].to_numpy(float) + [place.start_s for place in places]
        offered = offered.assign(series_s=time_s, dated=[place.dated for place in places])
        if self.by == "subject":
            # An undated reading cannot be shown to be the first, or a period after the last.
            has_dated = offered.groupby("subject")["dated"].transform("any").astype(bool)
            offered = offered[offered["dated"].astype(bool) | ~has_dated]
        offered = offered.sort_values(["series_s", "record", "sbp", "dbp"])
        time_s = offered["series_s"].to_numpy()
        groups = offered.groupby(self.by, sort=False).indices.values()
        due = [row for rows in groups for row in rows[one_per_period(time_s[rows], self.period_s)]]
        return offered.iloc[due].drop(columns=["series_s", "dated"])


#: The schedule of `predict`, unless a study is given another.
EVERY_READING = Schedule("all", 0.0, "subject")


def _usable(readings: pd.DataFrame, timeline: Timeline) -> pd.DataFrame:
    """Select the cuff readings that could calibrate: valid, and near a record with a pulse."""
    if readings.empty:
        return pd.DataFrame(
            columns=["id", "subject", "record", "time_s", "timed", "where", "reason"]
        )
    valid = ~readings["reason"].isin([*INVALID, "max_windows"])
    return readings[valid & (readings["away_s"] <= REACH_S) & readings["record"].isin(timeline)]


def _from_reference(windows: pd.DataFrame, cuff: pd.DataFrame) -> pd.DataFrame:
    """Make stand-in cuff readings from a continuous reference, such as an arterial line.

    A schedule can then calibrate with some of them. Records with a real `cuff` reading get none.
    """
    continuous = windows["ref_sbp"].notna() & windows["ref_time_s"].isna()
    windows = windows[continuous & ~windows["record"].isin(cuff["record"])]
    return pd.DataFrame(
        {
            "id": -1 - np.arange(len(windows)),  # apart from the cuff's, which count up from 0
            "subject": windows["subject"].astype(str),
            "session": windows["session"].astype(str),
            "record": windows["record"].astype(str),
            "start_unix_s": windows["start_unix_s"],
            "time_s": (windows["start_s"] + windows["end_s"]) / 2,
            "timed": True,
            "away_s": 0.0,
            "sbp": windows["ref_sbp"],
            "dbp": windows["ref_dbp"],
            "row": windows["row"],
            "where": FROM_REFERENCE,
            "reason": "",
        }
    )


def _after_last_window(
    readings: pd.DataFrame, records: pd.DataFrame, timeline: Timeline
) -> np.ndarray:
    """Tell which cuff readings come too late to calibrate any window.

    They follow the last accepted window of all the person's records that share their clock.
    """
    series_end_s: dict[int, float] = {}
    for record, end_s in zip(records["record"], records["end_s"], strict=True):
        place = timeline[record]
        series_end_s[place.series] = max(series_end_s.get(place.series, 0), place.start_s + end_s)
    end_in_record_s = {name: series_end_s[p.series] - p.start_s for name, p in timeline.items()}
    after = readings["time_s"] >= readings["record"].map(end_in_record_s).astype(float)
    return (after & readings["timed"].astype(bool)).to_numpy()


def _shared(due: pd.DataFrame, records: pd.DataFrame, readings: pd.DataFrame) -> pd.DataFrame:
    """Copy each calibrating reading (`due`) to the person's other records that ran at the time.

    Devices that were worn together are then calibrated alike. Only the new rows are returned, and
    none for a record that has the reading already.
    """
    dated = records.dropna(subset="start_unix_s")
    if due.empty or not dated["subject"].duplicated().any():
        return due[:0]
    timed = due[due["timed"].astype(bool)].drop_duplicates("id")
    pairs = timed.merge(dated, on="subject", suffixes=("_first", ""))
    pairs["time_s"] += pairs["start_unix_s_first"] - pairs["start_unix_s"]
    running = pairs["time_s"].between(0, pairs["end_s"], inclusive="left")
    known = pd.concat([each[["id", "record"]] for each in (due, readings) if len(each)])
    has_it = pairs.set_index(["id", "record"]).index.isin(known.to_numpy().tolist())
    shared = pairs.loc[running & ~has_it, timed.columns]
    return shared.assign(away_s=0.0, row=NO_WINDOW, reason="not_a_reference")
