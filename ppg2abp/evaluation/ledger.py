"""readings.csv of a study or a data set, and the warnings that follow from it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.readings import INVALID, USES, one_row_each
from ppg2abp.calibration.tracker import SURPRISE_MMHG
from ppg2abp.data.days import LOCAL, clock_times
from ppg2abp.errors import MOST_NAMED, Note, applying, codes

COLUMNS = ["subject", "session", "record", "time", "time_s", "sbp", "dbp", "used", "use", "reason"]
#: The reasons of valid readings that no estimate could be set beside.
LOST = ("outside_recordings", "no_accepted_window", "no_session", "unreadable_recording")
MANY_LOST = 0.1  # of the valid readings
MIN_FOR_A_MEDIAN = 3  # readings
#: Notes on single records that cast doubt on every figure, with what to call them.
CLOCK_NOTES = {
    "cuff_clock": "CHECK THE CLOCKS",
    "cuff_outside": "No reading in the session",
    "rate_overruled": "CHECK THE RATE",
}


def listing(rows: pd.DataFrame) -> pd.DataFrame:
    """List each cuff reading once for readings.csv, by person and time, with how it was used.

    `rows` may have a reading once for each of several records. Its `time` is given on the wearer's
    clock, or as its file gave it if it was matched to no dated record.
    """
    rows = one_row_each(rows).fillna({"session": "", "zone": ""})
    unix_s = rows["start_unix_s"] + rows["time_s"]
    written = rows["time"].fillna("") if "time" in rows else ""
    rows["time"] = np.where(unix_s.notna(), clock_times(unix_s, rows["zone"]), written)
    order = np.lexsort((unix_s, pd.factorize(rows["subject"])[0]))
    return rows.iloc[order].reset_index(drop=True)


def counts(rows: pd.DataFrame) -> dict[str, Any]:
    """Count the cuff readings by their use, such as calibration, and by why any were left out."""
    return {
        "total": len(rows),
        **{use: int((rows["use"] == use).sum()) for use in USES},
        "reasons": rows["reason"][rows["use"] == "left_out"].value_counts().to_dict(),
    }


def in_words(counted: Mapping[str, Any]) -> str:
    """Say in one line how many cuff readings calibrated, were scored or were left out, and why."""
    words = dict(zip(USES, ("calibrated", "scored", "in other splits", "left out"), strict=True))
    uses = ", ".join(f"{counted[use]:,} {word}" for use, word in words.items() if counted[use])
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counted["reasons"].items())
    line = f"{counted['total']:,} cuff reading(s): {uses}"
    return f"{line} ({reasons})" if reasons else line


def _both_clocks(rows: pd.DataFrame) -> str:
    """Write a hint that the cuff's clock may be wrong, if readings fall outside their recordings.

    For the record with the most such readings, it gives the record's hours and the readings' hours.
    It is empty if there are none.
    """
    outside = rows["record"][
        (rows["reason"] == "outside_recordings") & rows["start_unix_s"].notna()
    ]
    if outside.empty:
        return ""
    own = rows[rows["record"] == outside.mode().iloc[0]].dropna(subset="time_s")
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
    """Warn if many valid cuff readings had no estimate to be compared with, and say why."""
    if rows.empty:
        return []
    lost, valid = rows["reason"].isin(LOST), (~rows["reason"].isin(INVALID)).sum()
    if lost.sum() <= MANY_LOST * valid:
        return []
    why = ", ".join(f"{n} {reason}" for reason, n in rows["reason"][lost].value_counts().items())
    mostly_outside = (rows["reason"] == "outside_recordings").sum() > MANY_LOST * valid
    text = (
        f"READINGS LEFT OUT: {lost.sum()} of {valid} valid cuff readings have no estimate beside "
        f"them ({why}).{_both_clocks(rows) if mostly_outside else ''} readings.csv lists each; "
        "reading_span_s sets how far one may be from an accepted window."
    )
    return [Note("readings_left_out", text)]


def outlier_notes(rows: pd.DataFrame) -> list[str]:
    """Name the listed readings that are far from their person's median, as a typing error is.

    The tracker can doubt only a reading that follows another. This also finds a person's first
    reading, and one that is scored as the truth. It changes no estimate.
    """
    if rows.empty:
        return []
    valid = rows[~rows["reason"].isin(INVALID) & rows["use"].isin(["calibration", "scored"])]
    pressures = valid[["sbp", "dbp"]].astype(float)
    by_person = pressures.groupby(valid["subject"])
    is_far = ((pressures - by_person.transform("median")).abs() > SURPRISE_MMHG).any(axis=1)
    far = valid[is_far & (by_person["sbp"].transform("size") >= MIN_FOR_A_MEDIAN)]
    named = [
        f"{row['sbp']:g}/{row['dbp']:g} of {row['subject']} ({row['where']}; {row['use']})"
        for row in far.head(MOST_NAMED).to_dict("records")
    ]
    text = (
        f"CHECK THE READINGS: {len(far)} far from their person's median, such as "
        f"{', '.join(named)}. A typing error misleads the estimates or their scores."
    )
    return applying({"outlying_readings": (named, text)})


def with_clock_notes(notes: Sequence[str], record_notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Put before a run's `notes` one warning for each kind of clock or sampling rate problem.

    Each counts the records whose `record_notes` report it, quotes one, and replaces any of `notes`
    that has the same code.
    """
    summaries: list[str] = []
    for code, heading in CLOCK_NOTES.items():
        records = [record for record, said in record_notes.items() if code in codes(said)]
        if records:
            said = record_notes[records[0]]
            example = f"such as {records[0]}. {said[codes(said).index(code)]}"
            summaries.append(Note(code, f"{heading}: {len(records)} record(s), {example}"))
    replaced = codes(summaries)
    return summaries + [note for note in notes if codes([note])[0] not in replaced]
