"""A study's predictions by session and by person: sessions.csv and participants.csv."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.days import Day, day_columns
from ppg2abp.data.study import Session
from ppg2abp.evaluation import ambulatory, ledger
from ppg2abp.evaluation.one_recording import Compared
from ppg2abp.evaluation.tracking import PRESSURES

#: What a table's own column may not be called; it gets this prefix instead.
OWN = "table_"
HRV = ("rmssd_ms", "sdnn_ms")
Row = dict[str, Any]


@dataclass
class Visit:
    """A session and its sub-folder; once predicted, its metrics.json and readings, or an error."""

    session: Session
    folder: str
    day: Day = Day()
    summary: dict[str, Any] = field(default_factory=dict)
    readings: pd.DataFrame = field(default_factory=pd.DataFrame)
    error: str = ""


@dataclass
class Person:
    """`row` is of participants.csv and `sessions` of sessions.csv. `hours` are hourly means."""

    visits: list[Visit]
    row: Row
    sessions: list[Row]
    readings: pd.DataFrame
    hours: pd.DataFrame


def study_windows(windows: pd.DataFrame, day: Day, compared: Compared) -> pd.DataFrame:
    """A session's windows.csv: with the wearer's sleep, and the reference that is scored."""
    reference = pd.DataFrame() if compared.reference is None else compared.reference
    reference = reference.reindex(index=windows.index, columns=["ref_sbp", "ref_dbp"])
    return windows.assign(
        period=day_columns(windows, day)["period"],
        **reference.astype(float),
        scored=windows.index.isin(compared.scored.index),
    )


def read_back(path: Path, rows: pd.DataFrame) -> pd.DataFrame:
    """A session's readings, with what its readings.csv says became of each."""
    if rows.empty:
        return pd.DataFrame()
    saved = pd.read_csv(path, dtype={"reason": str}).fillna({"reason": ""})
    return saved.assign(**rows[["time_s", "where", "away_s", "duration_s"]])


def _readings(visits: Sequence[Visit]) -> pd.DataFrame:
    parts, carried_on = [], False
    for visit in reversed(visits):
        session, rows = visit.session, visit.readings.copy()
        if len(rows):
            if carried_on:  # it came too late for its own session, but a later one has used it
                rows.loc[rows["reason"] == "after_last_window", "use"] = "calibration"
            names = {"subject": session.subject, "session": session.name, "record": session.record}
            parts.append(
                rows.assign(**names, start_unix_s=visit.day.start_unix_s, zone=visit.day.zone)
            )
        carried_on |= bool(visit.summary and visit.summary["counts"]["accepted"])
    return ledger.completed(pd.concat(parts[::-1], ignore_index=True)) if parts else pd.DataFrame()


def _counts(summaries: Sequence[Row]) -> Row:
    """`coverage` is of the time worn, or of the time recorded where the gate cannot tell that."""
    counts = pd.DataFrame([s["counts"] for s in summaries], columns=["total", "accepted"])
    window_h = [(s["duration_s"] - s["left_out_s"]) / 3600 for s in summaries] / counts["total"]
    gaps = [summary["counts"]["rejected_ppg"].get("gap", 0) for summary in summaries]
    found: Row = {
        "recorded_h": window_h @ (counts["total"] - gaps),
        "worn_h": np.array([summary["wear_s"] for summary in summaries], float).sum() / 3600,
        "accepted_h": window_h @ counts["accepted"],
    }
    worn_h = found["recorded_h" if np.isnan(found["worn_h"]) else "worn_h"]
    return found | {
        "coverage": found["accepted_h"] / worn_h if worn_h else np.nan,
        "windows": counts["total"].sum(),
        "accepted": counts["accepted"].sum(),
        "population": "+".join(dict.fromkeys(summary["population"] for summary in summaries)),
        "calibrated": any(summary["calibrated"] for summary in summaries),
    }


def _day_columns(means: pd.DataFrame, calibrated: bool) -> Row:
    """Of `ambulatory.recorded_means`. An uncalibrated level is set against no threshold."""
    found: Row = {}
    for kind in ("", "cuff_", "held_"):
        own = means[[kind + target for target in PRESSURES]]
        for measure, values in own.iterrows():
            unit = "_percent" * (measure == "dip")
            found |= {f"{name}_{measure}{unit}": value for name, value in values.items()}
        if kind != "held_":
            found[f"{kind}dipping"] = ambulatory.dipping(own.loc["dip"].iloc[0])
            found[f"{kind}above_threshold"] = " ".join(ambulatory.above(own)) * (
                calibrated or bool(kind)
            )
    return found


def _with_labels(names: Row, session: Session, labels: dict[str, str], figures: Row) -> Row:
    """A row: its names, what the study's table says, and then its figures."""
    known = session.person.demographics
    sex = {0.0: "F", 1.0: "M"}.get(known.get("male", np.nan), "")
    person = {"age": known.get("age"), "sex": sex}
    person |= {name: known.get(name) for name in ("height_cm", "weight_kg")}
    taken = {*names, *person, *figures}
    own = {OWN * (name in taken) + name: cell for name, cell in labels.items() if name != "session"}
    return names | person | own | figures


def _session_row(visit: Visit, slots: ambulatory.Slots) -> Row:
    session, summary = visit.session, visit.summary
    names: Row = {"subject": session.subject, "session": session.name, "record": session.record}
    names |= {"folder": visit.folder if summary else "", "start_time": summary.get("start_time")}
    median = summary.get("median", {}) | (summary.get("hrv") or {})
    figures = _counts([summary] if summary else [])
    figures |= {key: median.get(key) for key in ("hr_bpm", *HRV, *PRESSURES)}
    measured = ambulatory.measured(visit.readings)
    figures |= {f"cuff_{target}": measured[target].mean() for target in PRESSURES}
    means = ambulatory.recorded_means(slots, "stale_cuff" in summary.get("warning_codes", ()))
    figures |= _day_columns(means, figures["calibrated"])
    figures |= {"warnings": " | ".join(summary.get("warnings", ())), "error": visit.error}
    return _with_labels(names, session, session.columns, figures)


def _slots(visit: Visit, out: Path) -> ambulatory.Slots:
    wanted = ["start_s", "accepted", "calibrated", *ambulatory.ESTIMATED]
    if not visit.summary:
        return ambulatory.Slots.of(
            pd.DataFrame(columns=wanted, dtype=bool), visit.readings, visit.day
        )
    windows = pd.read_csv(out / visit.folder / "windows.csv", usecols=wanted)
    return ambulatory.Slots.of(windows, visit.readings, visit.day)


def person(visits: Sequence[Visit], out: Path) -> Person:
    """From the predicted sessions of one person, in order of time."""
    slots = [_slots(visit, out) for visit in visits]
    sessions, readings = list(map(_session_row, visits, slots)), _readings(visits)
    summaries = [visit.summary for visit in visits if visit.summary]
    figures = {"sessions": len(summaries), "skipped": len(visits) - len(summaries)}
    figures |= _counts(summaries)
    # Sessions before the person's first reading are on another level.
    alike = [row["calibrated"] == figures["calibrated"] for row in sessions]
    # Every session counts once, for the cuff as for the estimates.
    levels = pd.DataFrame(sessions)[["hr_bpm", *HRV, *PRESSURES, "cuff_sbp", "cuff_dbp"]]
    levels = levels.astype(float)
    figures |= levels.mean().to_dict() | levels.loc[alike, list(PRESSURES)].mean().to_dict()
    whole = ambulatory.Slots(
        pd.concat(own.estimated for own, kept in zip(slots, alike, strict=True) if kept),
        pd.concat(own.measured for own in slots),
    )
    stale = any("stale_cuff" in summary["warning_codes"] for summary in summaries)
    figures |= _day_columns(ambulatory.recorded_means(whole, stale), bool(figures["calibrated"]))
    first = visits[0].session
    labels = pd.DataFrame([visit.session.columns for visit in visits]).replace("", np.nan)
    same = {name: "".join(own.dropna()[:1]) * (own.nunique() == 1) for name, own in labels.items()}
    row = _with_labels({"subject": first.subject}, first, same, figures)
    hours = pd.concat(
        [own.drop(columns=["period", "hour"]).groupby(own["hour"] // 1).mean() for own in whole],
        axis=1,
    )
    for visit in visits:
        visit.readings = pd.DataFrame()
    return Person(list(visits), row, sessions, readings, hours)
