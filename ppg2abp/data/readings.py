"""A data set's cuff readings. A person's sheet serves all of their records, so many come twice."""

import numpy as np
import pandas as pd

SAME_READING = ["subject", "where"]
MIN_OVERLAP_S = 1.0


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
