"""readings.csv of a study or a data set: what became of each cuff reading, and what that means."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.days import LOCAL, clock_times
from ppg2abp.data.readings import SAME_READING
from ppg2abp.errors import Note, codes

USES = ("calibration", "scored", "other_split", "left_out")
COLUMNS = ["subject", "session", "record", "time", "time_s", "sbp", "dbp", "used", "use", "reason"]
ESTIMATES = ["sbp_estimate", "dbp_estimate"]
REASONS = {
    "failed": "The monitor gave no pressures, or marked the reading as failed.",
    "implausible": "No person has such pressures.",
    "outside_recordings": "No recording was running at the time.",
    "no_accepted_window": "No window near it passed the quality gate.",
    "no_session": "Its person, or its session, is not in the study's table.",
    "unreadable_recording": "A recording of its person could not be read.",
    "not_a_reference": "Its session has another reference, or its readings were not believed.",
    "shared_window": "It shares its window with a reading that is not scored there.",
    "before_calibration": "No calibrating reading comes before it.",
    "after_last_window": "It would calibrate, but no accepted window comes after it.",
    "unpredicted": "The predictions have no row for its window.",
    "max_windows": "It lies beyond max_windows_per_record.",
}
NO_READING = ("failed", "implausible")
#: Sound readings that no estimate could be set beside.
LOST = ("outside_recordings", "no_accepted_window", "no_session", "unreadable_recording")
MANY = 0.1  # of the sound readings
#: Notes on single records that cast doubt on every figure, with what to call them.
CLOCK_NOTES = {
    "cuff_clock": "CHECK THE CLOCKS",
    "cuff_outside": "No reading in the session",
    "rate_overruled": "CHECK THE RATE",
}


def completed(rows: pd.DataFrame) -> pd.DataFrame:
    """Once each and in order, with clock times. `rows` are as a Dataset's, and have a `use`."""
    rows = rows.iloc[np.argsort(rows["use"].map(USES.index).to_numpy(), kind="stable")]
    rows = rows.drop_duplicates(SAME_READING).sort_index()
    rows = rows.fillna({"session": "", "zone": ""})
    unix_s = rows["start_unix_s"] + rows["time_s"]
    written = rows["time"].fillna("") if "time" in rows else ""
    rows = rows.assign(
        time=np.where(unix_s.notna(), clock_times(unix_s, rows["zone"]), written),
        used=rows["use"].isin(USES[:2]),
        reason=rows["reason"].where(rows["use"] == "left_out", ""),
    )
    order = np.lexsort((unix_s, pd.factorize(rows["subject"])[0]))
    return rows.iloc[order].reset_index(drop=True)


def of_data(data: Dataset, fates: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """`fates` have the `use` and the estimates of windows by `row`. Any other `use` is a reason."""
    rows = data.readings
    if rows.empty:
        return rows
    none = pd.DataFrame(columns=["row", "use", *ESTIMATES])
    found = pd.concat(fates or [none]).astype({"row": int} | dict.fromkeys(ESTIMATES, float))
    rows = rows.merge(found.drop_duplicates(["row", "use"]), "left", on="row")
    rows["use"] = rows["use"].fillna("other_split").where(rows["reason"] == "", "left_out")
    unscored = ~rows["use"].isin(USES)
    rows["reason"] = rows["reason"].mask(unscored, rows["use"])
    rows["use"] = rows["use"].mask(unscored, "left_out")
    return completed(rows)


def counts(rows: pd.DataFrame) -> dict[str, Any]:
    """metrics.json's `readings`."""
    return {
        "total": len(rows),
        **{use: int((rows["use"] == use).sum()) for use in USES},
        "reasons": rows["reason"][rows["use"] == "left_out"].value_counts().to_dict(),
    }


def in_words(found: Mapping[str, Any]) -> str:
    """`counts` in a line."""
    words = ("calibrated", "scored", "in other splits", "left out")
    parts = [f"{found[use]:,} {word}" for use, word in zip(USES, words, strict=True) if found[use]]
    why = ", ".join(f"{n:,} {reason}" for reason, n in found["reasons"].items())
    return f"{found['total']:,} cuff reading(s): {', '.join(parts)}" + f" ({why})" * bool(why)


def _both_clocks(rows: pd.DataFrame, lost: pd.Series) -> str:
    """Of the record that has lost the most readings."""
    dated = rows["record"][lost & rows["start_unix_s"].notna()]
    if dated.empty:
        return ""
    own = rows[rows["record"] == dated.mode().iloc[0]].dropna(subset="time_s")
    first = own.iloc[0]
    times_s = np.array([0, first["duration_s"], own["time_s"].min(), own["time_s"].max()])
    times = clock_times(first["start_unix_s"] + times_s, first["zone"])
    start, end, early, late = (time[:16].replace("T", " ") for time in times)
    zone = "no zone" if first["zone"] == LOCAL else first["zone"] or "UTC"
    return (
        f" {first['record']} runs from {start} to {end} ({zone}), and on that clock its readings "
        f"were placed from {early} to {late}. If the cuff kept another clock, give the wearers' "
        "zone as timezone."
    )


def loss_notes(rows: pd.DataFrame) -> list[str]:
    if rows.empty:
        return []
    lost, sound = rows["reason"].isin(LOST), (~rows["reason"].isin(NO_READING)).sum()
    if lost.sum() <= MANY * sound:
        return []
    why = ", ".join(f"{n} {reason}" for reason, n in rows["reason"][lost].value_counts().items())
    text = (
        f"READINGS LEFT OUT: {lost.sum()} of {sound} sound cuff readings have no estimate beside "
        f"them ({why}).{_both_clocks(rows, lost)} readings.csv lists each; reading_span_s sets how "
        "far one may be from an accepted window."
    )
    return [Note("readings_left_out", text)]


def with_clock_notes(notes: Sequence[str], record_notes: Mapping[str, Sequence[str]]) -> list[str]:
    """With one note for each of CLOCK_NOTES that records have. It replaces one of its code."""
    found: list[str] = []
    for code, heading in CLOCK_NOTES.items():
        own = [
            (r, said[codes(said).index(code)])
            for r, said in record_notes.items()
            if code in codes(said)
        ]
        if own:
            found.append(
                Note(code, f"{heading}: {len(own)} record(s), such as {own[0][0]}. {own[0][1]}")
            )
    return [
        *found,
        *(n for n, code in zip(notes, codes(notes), strict=True) if code not in codes(found)),
    ]
