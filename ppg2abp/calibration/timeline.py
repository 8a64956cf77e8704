"""Where each record lies among its person's others, and so which readings can reach it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

UNKNOWN_GAP_S = 86_400.0  # between a person's recordings that have no start times


@dataclass(frozen=True)
class Place:
    """A record's place in time.

    The records of one `series` share a clock, on which this one begins at `start_s`. A reading
    reaches the later windows of its own series, and no others. Records of one `wear` were made
    without taking the sensor off.
    """

    series: int = 0
    start_s: float = 0.0
    wear: int = 0
    dated: bool = False


#: Each record's Place, by the record's name.
Timeline = Mapping[str, Place]
#: The timeline of one recording by itself, whose windows name no record.
ALONE: Timeline = {"": Place()}


def in_time_order(records: pd.DataFrame) -> np.ndarray:
    """Return the positions that put each subject's records together and in order of time.

    Records that start together go by name, and those with no start time come last, as listed.
    """
    start_unix_s = records["start_unix_s"].to_numpy(float)
    by_name = pd.factorize(records["record"].astype(str), sort=True)[0]
    tie_break = np.where(np.isnan(start_unix_s), 0, by_name)
    return np.lexsort((tie_break, start_unix_s, pd.factorize(records["subject"])[0]))


def record_spans(windows: pd.DataFrame) -> pd.DataFrame:
    """Summarise a table of windows as a row a record, with the `end_s` of its last window."""
    last = windows.drop_duplicates("record", keep="last")
    records = last[["record", "subject", "session", "start_unix_s", "end_s"]]
    return records.astype({"record": str, "subject": str, "session": str})


def _dated_places(records: pd.DataFrame, series: int, first_wear: int) -> dict[str, Place]:
    """Put one person's dated records, which are in order of time, on the clock of the first.

    `series` is the number of that clock. Each record also gets a wear number, from `first_wear` on,
    which is shared where the sensor stayed on. That is assumed within a session, unless its records
    overlap, as two devices' do.
    """
    start_s = (records["start_unix_s"] - records["start_unix_s"].iloc[0]).to_numpy()
    end_s, sessions = start_s + records["end_s"].to_numpy(), records["session"].to_numpy()
    overlaps_last = np.append(False, start_s[1:] < np.maximum.accumulate(end_s)[:-1])
    several_devices = set(sessions[overlaps_last])
    places, wear = {}, first_wear
    for number, (record, session) in enumerate(zip(records["record"], sessions, strict=True)):
        same_session = number > 0 and session != "" and session == sessions[number - 1]
        if not same_session or session in several_devices:
            wear = first_wear + number
        places[record] = Place(series, float(start_s[number]), wear, dated=True)
    return places


def _undated_places(
    records: pd.DataFrame, readings: pd.DataFrame, series: int, first_wear: int
) -> dict[str, Place]:
    """Give one person's undated records start times on one clock, a day apart, as listed.

    Records that share a cuff reading were made at the same time, and start together. `series` is
    the clock's number. Each record counts as a new wearing of the sensor, numbered from
    `first_wear`.
    """
    places: dict[str, Place] = {}
    start_by_reading: dict[int, float] = {}
    next_start_s = 0.0
    for record, end_s in zip(records["record"], records["end_s"], strict=True):
        ids = readings["id"][readings["record"] == record] if len(readings) else []
        shared_s = [start_by_reading[each] for each in ids if each in start_by_reading]
        start_s = shared_s[0] if shared_s else next_start_s
        start_by_reading |= dict.fromkeys(ids, start_s)
        next_start_s = max(next_start_s, start_s + math.ceil(end_s / UNKNOWN_GAP_S) * UNKNOWN_GAP_S)
        places[record] = Place(series, start_s, first_wear + len(places))
    return places


def separate(records: list[str]) -> dict[str, Place]:
    """Give each record a clock of its own, so that no cuff reading calibrates another record."""
    return {record: Place(number, 0.0, number) for number, record in enumerate(records)}


def lay_out(records: pd.DataFrame, readings: pd.DataFrame, join_undated: bool) -> dict[str, Place]:
    """Put each person's records on a shared clock, so that cuff readings carry to later ones.

    `records` has a row a record, each person's in order of time. Undated records never join the
    dated ones' clock, since a reading might then reach back in time. With `join_undated` they share
    a second clock, and otherwise each has its own.
    """
    places = separate(records["record"].tolist())
    has_start = records["start_unix_s"].notna().rename("dated")
    for (_, dated), rows in records.groupby(["subject", has_start], sort=False).indices.items():
        first = int(rows[0])
        if dated:
            places |= _dated_places(records.iloc[rows], first, first)
        elif join_undated and len(rows) > 1:
            places |= _undated_places(records.iloc[rows], readings, first, first)
    return places
