"""The table of cuff readings, in which a reading has one identity and one use.

It has a row for each reading in each record that it belongs to. That is one record, unless
devices were worn together.

    id          the same in every row of one reading
    subject, session, record, start_unix_s, duration_s    of the record
    time_s      from the record's start; `timed` is false for a reading with no time of its own
    away_s      how far outside the record it was taken
    sbp, dbp    mmHg
    row         the number of the window that it is the reference of, or NO_WINDOW
    where       its file and line
    use         one of USES, once a schedule and the scorer have marked it
    reason      why it cannot be scored, or in the end why it was left out; one of REASONS
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ppg2abp.errors import UserError, readable
from ppg2abp.readers.cuff import check_reading
from ppg2abp.readers.cuff.pressures import drop_reason
from ppg2abp.recording import Dropped, Readings

# A reading this far outside a recording still calibrates it. A wrong time zone is further off.
REACH_S = 1500.0
READING_SPAN_S = 120.0  # a scored reading is compared with the estimates in this span around it
SHORT_RECORDING_S = 600.0  # a reading with no time of its own stands for all of such a recording
MIN_OVERLAP_S = 1.0  # records that overlap by more were made together
NO_WINDOW = -1
#: Where the rows of one reading differ, the first of these is the reading's use.
USES = ("calibration", "scored", "other_split", "left_out")
REASONS = {
    "failed": "The monitor gave no pressures, or marked the reading as failed.",
    "implausible": "No person has such pressures.",
    "outside_recordings": "No recording was running at the time.",
    "before_recording": f"It is over {REACH_S / 60:g} minutes before the recording.",
    "after_recording": f"It is over {REACH_S / 60:g} minutes after the recording.",
    "no_accepted_window": "No window near it passed the quality gate.",
    "no_session": "Its person, or its session, is not in the study's table.",
    "unreadable_recording": "A recording of its person could not be read.",
    "not_a_reference": "Its session has another reference, or its readings were not believed.",
    "shared_window": "It shares its window with a reading that is not scored there.",
    "before_calibration": "No calibrating reading is known to come before it.",
    "after_last_window": "It follows the last accepted window, so it is for later recordings.",
    "no_calibration": "The settings ask for no calibration.",
    "unpredicted": "The predictions have no row for its window.",
    "max_windows": "It lies beyond max_windows_per_record.",
}
INVALID = ("failed", "implausible")
NO_READINGS = pd.DataFrame()


def as_readings(listed: Sequence[tuple[float | None, float, float]], first_s: float) -> Readings:
    """Check a user's list of (time_s, sbp, dbp), and sort it. A time of None becomes `first_s`."""
    try:
        rows = [(first_s if t is None else float(t), float(s), float(d)) for t, s, d in listed]
    except (TypeError, ValueError) as error:
        raise UserError("calibration must be a list of (time_s, sbp, dbp) numbers.") from error
    for time_s, sbp, dbp in rows:
        check_reading(sbp, dbp, f"calibration at {time_s:g} s")
        if not np.isfinite(time_s):
            raise UserError(f"calibration at {time_s:g} s: is at no time. Give seconds, or None.")
    times_s, sbps, dbps = np.array(sorted(rows)).reshape(-1, 3).T
    return Readings(times_s, sbps, dbps, timed=any(each[0] is not None for each in listed))


def reading_rows(readings: Readings, duration_s: float) -> pd.DataFrame:
    """Tabulate one recording's cuff readings, with a `reason` for any failed or implausible one.

    `away_s` is how far outside the recording each was taken. None is matched to a window yet.
    """
    reasons = map(drop_reason, readings.sbp, readings.dbp)
    given = zip(readings.time_s, readings.sbp, readings.dbp, reasons, strict=True)
    rows = pd.DataFrame([*given, *readings.dropped], columns=list(Dropped._fields))
    rows = rows.astype({"time_s": float, "sbp": float, "dbp": float, "reason": str})
    return rows.assign(
        timed=readings.timed,
        away_s=(rows["time_s"] - rows["time_s"].clip(0, duration_s)).abs(),
        duration_s=duration_s,
        row=NO_WINDOW,
        where=list(readings.where) or "",
    )


def _overlap_groups(rows: pd.DataFrame) -> pd.Series:
    """Number the rows so that a person's records that overlap in time share a number.

    It is NaN for a record with no start time.
    """
    dated = rows.dropna(subset="start_unix_s").sort_values(["subject", "start_unix_s"])
    end_unix_s = dated["start_unix_s"] + dated["duration_s"]
    earlier_end_unix_s = (
        end_unix_s.groupby(dated["subject"]).cummax().groupby(dated["subject"]).shift()
    )
    overlaps_earlier = earlier_end_unix_s - dated["start_unix_s"] > MIN_OVERLAP_S
    return (~overlaps_earlier).cumsum().reindex(rows.index)


def identified(rows: pd.DataFrame) -> pd.DataFrame:
    """Give the rows that are copies of one cuff reading the same `id`, so that it counts once.

    Rows are one reading if they have the same person, clock time and values, whichever files they
    come from. Without a clock time they must be of one session too, or of records made together.
    """
    rows = rows.reset_index(drop=True)
    timed = rows["timed"].eq(True)
    clock_s = (rows["start_unix_s"] + rows["time_s"]).round(3).round().where(timed)
    session = rows["session"].where(rows["session"] != "", rows["record"])
    values = [rows["sbp"].fillna(0), rows["dbp"].fillna(0)]
    time_in_session_s = rows["time_s"].round(3).where(timed, 0)
    # A key that holds NaN joins no rows.
    keys = [
        [clock_s, *values],
        [session.where(clock_s.isna()), time_in_session_s, *values],
        [_overlap_groups(rows).mask(timed), *values],
        [rows["where"].mask(rows["where"] == "")],  # one line of a sheet that several records use
    ]
    ids = rows.index.to_series()
    for key in keys:
        lowest = ids.groupby([rows["subject"], *key]).transform("min").fillna(ids)
        ids = lowest.groupby(ids).transform("min")
    return rows.assign(id=ids.astype(int))


def in_nearest_records(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Keep each cuff reading only in its nearest record, and in any made at the same time.

    `rows` lists a person's readings once for each of their records. Also returns the `record` and
    `row` of the other windows that have one of them as their reference, which would score it twice.
    """
    rows = identified(rows)
    labels_window = rows["reason"] == ""
    order = rows.assign(labels_none=~labels_window).sort_values(["labels_none", "away_s", "record"])
    nearest = order.groupby("id")[["time_s", "duration_s"]].transform("first").sort_index()
    start_s = nearest["time_s"] - rows["time_s"]  # of each record, from the nearest one's start
    overlap_s = np.minimum(start_s + rows["duration_s"], nearest["duration_s"]) - start_s.clip(0)
    made_together = (overlap_s > MIN_OVERLAP_S) & (rows["away_s"] <= REACH_S)
    is_nearest = ~order.duplicated("id").sort_index()
    belongs = is_nearest | made_together
    repeated = rows.loc[labels_window & ~belongs, ["record", "row"]].drop_duplicates()
    kept = rows[belongs & ~order.duplicated(["id", "record"]).sort_index()]
    shares_window = kept.set_index(["record", "row"]).index.isin(repeated.to_numpy().tolist())
    reason = kept["reason"].mask(shares_window & (kept["reason"] == ""), "shared_window")
    return kept.assign(reason=reason).reset_index(drop=True), repeated


def with_unplaced(placed: pd.DataFrame, listed: pd.DataFrame) -> pd.DataFrame:
    """Add to the cuff readings `placed` in records the rest of those that the study `listed`.

    Every reading is then accounted for. One that falls outside its person's recordings is put down
    to an unreadable recording, if they have one.
    """
    where, placed_where = listed["where"].map(readable), placed["where"].map(readable)
    in_unread = placed_where.isin(where[listed["reason"] == "unreadable_recording"])
    in_unread &= placed["reason"] == "outside_recordings"
    placed = placed.assign(reason=placed["reason"].mask(in_unread, "unreadable_recording"))
    unplaced = listed[~where.isin(placed_where)]
    unplaced = unplaced.assign(record="", session="", zone="", row=NO_WINDOW, timed=True)
    unplaced[["start_unix_s", "time_s", "away_s", "duration_s"]] = np.nan
    return pd.concat([placed, unplaced], ignore_index=True) if len(placed) else unplaced


def one_row_each(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep one row for each cuff reading that several records share, with its foremost use.

    Calibrating comes before being scored, and being left out comes last. `used` marks the first
    two, and only a reading that was left out keeps its `reason`.
    """
    by_use = rows.iloc[np.argsort(rows["use"].map(USES.index).to_numpy(), kind="stable")]
    rows = by_use.drop_duplicates(["subject", "id"]).sort_index()
    return rows.assign(
        used=rows["use"].isin(["calibration", "scored"]),
        reason=rows["reason"].where(rows["use"] == "left_out", ""),
    )
