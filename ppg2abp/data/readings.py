"""A data set's cuff readings. A person's sheet serves all of their records, so many come twice."""

import numpy as np
import pandas as pd

from ppg2abp.errors import readable

SAME_READING = ["subject", "where"]
MIN_OVERLAP_S = 1.0


def with_listed(placed: pd.DataFrame, listed: pd.DataFrame) -> pd.DataFrame:
    """The readings that were placed by a record, and then those of `Study.listed` that were not.

    One that lies outside a person's other recordings may lie in the one that could not be read.
    """
    where = listed["where"].map(readable)
    unread = placed["where"].map(readable).isin(where[listed["reason"] == "unreadable_recording"])
    unread &= placed["reason"] == "outside_recordings"
    placed = placed.assign(reason=placed["reason"].mask(unread, "unreadable_recording"))
    others = listed[~where.isin(placed["where"].map(readable))]
    return pd.concat([placed, others.assign(record="")], ignore_index=True)


def once_each(rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Each reading with its nearest record, and the windows that would count one a second time.

    `rows` are those of `labels.reading_table` for every record, with `subject`, and `row` for the
    window's number. Records made at the same time, as by two devices, each keep their reading.
    """
    rows = rows.assign(paired=rows["reason"] == "")
    rows = rows.sort_values(["paired", "away_s"], ascending=[False, True], kind="stable")
    nearest = rows.groupby(SAME_READING, sort=False)[["time_s", "duration_s"]].transform("first")
    start_s = nearest["time_s"] - rows["time_s"]  # of each record, on the nearest one's axis
    overlap_s = np.minimum(start_s + rows["duration_s"], nearest["duration_s"]) - start_s.clip(0)
    kept = ~rows.duplicated(SAME_READING) | (rows["paired"] & (overlap_s > MIN_OVERLAP_S))
    repeated = np.unique(rows["row"][rows["paired"] & ~kept])
    rows = rows[kept].drop(columns="paired").sort_index()
    shared = rows["row"].isin(repeated)
    return rows.assign(reason=rows["reason"].mask(shared, "shared_window")), repeated
