"""A study's predictions by session and by person: sessions.csv and participants.csv."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.days import Day, day_columns
from ppg2abp.data.study import Session
from ppg2abp.dsp.wear import NO_SAMPLES
from ppg2abp.evaluation import ambulatory
from ppg2abp.evaluation.ambulatory_findings import findings, reading_counts
from ppg2abp.evaluation.recordings import Compared
from ppg2abp.evaluation.tracking import PRESSURES
from ppg2abp.inference.annotations import NO_ANNOTATIONS, Annotations
from ppg2abp.inference.corrections import CORRECTION_COLUMNS
from ppg2abp.inference.phases import PHASE_COLUMNS

#: What a table's own column may not be called; it gets this prefix instead.
OWN = "table_"
HRV = ("rmssd_ms", "sdnn_ms")
Row = dict[str, Any]


@dataclass
class Visit:
    """A session and its sub-folder. Once it is predicted, it has its results or an `error`.

    `summary` is its metrics.json, and `readings` are its rows of the table of readings.
    """

    session: Session
    folder: str
    day: Day = Day()
    summary: dict[str, Any] = field(default_factory=dict)
    readings: pd.DataFrame = field(default_factory=pd.DataFrame)
    error: str = ""
    compared_names: list[str] = field(default_factory=list)
    compared_stem: Path = Path()
    annotations: Annotations = NO_ANNOTATIONS

    def compared(self) -> Compared:
        """Read back its windows that have a reference, with their estimates."""
        return Compared.load(self.compared_stem, self.compared_names)


@dataclass
class Participant:
    """One person's results: their `row` of participants.csv, and `sessions` of sessions.csv.

    `hours` are their hourly means, and `offered` says where each reading that came with any of
    their recordings was written.
    """

    visits: list[Visit]
    row: Row
    sessions: list[Row]
    readings: pd.DataFrame
    offered: list[str]
    hours: pd.DataFrame


def study_windows(
    windows: pd.DataFrame, day: Day, reference: pd.DataFrame | None, compared: Compared
) -> pd.DataFrame:
    """Add to a session's windows.csv the wearer's sleep, the reference, and what is scored."""
    reference = pd.DataFrame() if reference is None else reference
    reference = reference.reindex(index=windows.index, columns=["ref_sbp", "ref_dbp"])
    return windows.assign(
        period=day_columns(windows, day)["period"],
        **reference.astype(float),
        scored=windows.index.isin(compared.scored_rows),
    )


def _readings(visits: Sequence[Visit]) -> pd.DataFrame:
    """Join the readings of a person's sessions, with each session's name and zone."""
    parts = [
        visit.readings.assign(session=visit.session.name, zone=visit.day.zone)
        for visit in visits
        if len(visit.readings)
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _counts(summaries: Sequence[Row]) -> Row:
    """Add up some sessions' hours and windows, from their metrics.json.

    `coverage` is the accepted share of the time worn, or of the time recorded where the gate
    cannot tell when the sensor was worn.
    """
    counts = pd.DataFrame([s["counts"] for s in summaries], columns=["total", "accepted"])
    window_h = [(s["duration_s"] - s["left_out_s"]) / 3600 for s in summaries] / counts["total"]
    rejected = [summary["counts"]["rejected_ppg"] for summary in summaries]
    gaps = [sum(own.get(reason, 0) for reason in NO_SAMPLES) for own in rejected]
    hours: Row = {
        "recorded_h": window_h @ (counts["total"] - gaps),
        "worn_h": np.array([summary["wear_s"] for summary in summaries], float).sum() / 3600,
        "accepted_h": window_h @ counts["accepted"],
    }
    worn_h = hours["recorded_h" if np.isnan(hours["worn_h"]) else "worn_h"]
    return hours | {
        "coverage": hours["accepted_h"] / worn_h if worn_h else np.nan,
        "windows": counts["total"].sum(),
        "accepted": counts["accepted"].sum(),
        "population": "+".join(dict.fromkeys(summary["population"] for summary in summaries)),
        "calibrated": any(summary["calibrated"] for summary in summaries),
    }


def _day_columns(half_hours: ambulatory.HalfHours, stale: bool, calibrated: bool) -> Row:
    """Flatten the day and night means of the estimates, the cuff and the held reading.

    The first two also get a dipping class, the thresholds that they reach, and whether their
    intervals support those.
    """
    means = ambulatory.recorded_means(half_hours, stale)
    columns: Row = {}
    for prefix in ("", "cuff_", "held_"):
        own = means[[prefix + target for target in PRESSURES]]
        for measure, values in own.iterrows():
            suffix = "dip_percent" if measure == "dip" else measure
            columns |= {f"{name}_{suffix}": value for name, value in values.items()}
        if prefix != "held_":
            columns |= findings(half_hours, means, prefix, calibrated or prefix == "cuff_")
    return columns | reading_counts(half_hours)


def _with_labels(names: Row, session: Session, labels: dict[str, str], figures: Row) -> Row:
    """Make a row of its names, the person's demographics, the study's own columns and its figures.

    A study's column whose name is taken gets the prefix OWN.
    """
    known = session.person.demographics
    sex = {0.0: "F", 1.0: "M"}.get(known.get("male", np.nan), "")
    person = {"age": known.get("age"), "sex": sex}
    person |= {name: known.get(name) for name in ("height_cm", "weight_kg")}
    taken = {*names, *person, *figures}
    own = {
        OWN + name if name in taken else name: cell
        for name, cell in labels.items()
        if name != "session"
    }
    return names | person | own | figures


def _session_row(visit: Visit, half_hours: ambulatory.HalfHours) -> Row:
    """Make a session's row of sessions.csv. That of a failed session has little but its error."""
    session, summary = visit.session, visit.summary
    names: Row = {"subject": session.subject, "session": session.name, "record": session.record}
    names |= {"folder": visit.folder if summary else "", "start_time": summary.get("start_time")}
    median = summary.get("median", {}) | (summary.get("hrv") or {})
    figures = _counts([summary] if summary else [])
    figures |= {key: median.get(key) for key in ("hr_bpm", *HRV, *PRESSURES)}
    measured = ambulatory.measured(visit.readings)
    figures |= {f"cuff_{target}": measured[target].mean() for target in PRESSURES}
    stale = "stale_cuff" in summary.get("warning_codes", ())
    figures |= _day_columns(half_hours, stale, figures["calibrated"])
    figures |= {"warnings": " | ".join(summary.get("warnings", ())), "error": visit.error}
    return _with_labels(names, session, session.columns, figures)


def _half_hours(visit: Visit, out: Path) -> ambulatory.HalfHours:
    """Average a session's windows.csv, in the run's folder `out`, and its readings by half hour."""
    wanted = ["start_s", "accepted", "calibrated", *ambulatory.ESTIMATED, *ambulatory.BOUNDS]
    windows = pd.DataFrame(columns=wanted, dtype=bool)
    if visit.summary:
        windows = pd.read_csv(out / visit.folder / "windows.csv", usecols=wanted)
    return ambulatory.HalfHours.of(windows, visit.readings, visit.day)


def _shared_labels(visits: Sequence[Visit]) -> dict[str, str]:
    """Return each of the study's own columns for a person, if their sessions agree on it."""
    labels = pd.DataFrame([visit.session.columns for visit in visits]).replace("", np.nan)
    return {str(n): own.dropna().iloc[0] if own.nunique() == 1 else "" for n, own in labels.items()}


def participant(visits: Sequence[Visit], offered: list[str], out: Path) -> Participant:
    """Sum up one person's predicted sessions, which are in order of time."""
    half_hours = [_half_hours(visit, out) for visit in visits]
    sessions, readings = list(map(_session_row, visits, half_hours)), _readings(visits)
    summaries = [visit.summary for visit in visits if visit.summary]
    figures = {"sessions": len(summaries), "skipped": len(visits) - len(summaries)}
    figures |= _counts(summaries)
    # Sessions before the person's first reading are on another level, and are not pooled.
    pooled = [row["calibrated"] == figures["calibrated"] for row in sessions]
    # Every session counts once, for the cuff as for the estimates.
    levels = pd.DataFrame(sessions)[["hr_bpm", *HRV, *PRESSURES, "cuff_sbp", "cuff_dbp"]]
    levels = levels.astype(float)
    figures |= levels.mean().to_dict() | levels.loc[pooled, list(PRESSURES)].mean().to_dict()
    whole = ambulatory.HalfHours(
        pd.concat(own.estimated for own, kept in zip(half_hours, pooled, strict=True) if kept),
        pd.concat(own.measured for own in half_hours),
    )
    stale = any("stale_cuff" in summary["warning_codes"] for summary in summaries)
    figures |= _day_columns(whole, stale, bool(figures["calibrated"]))
    first = visits[0].session
    row = _with_labels({"subject": first.subject}, first, _shared_labels(visits), figures)
    hourly = [
        own.drop(columns=["period", "hour"]).groupby(own["hour"] // 1).mean() for own in whole
    ]
    for visit in visits:  # a large study keeps every visit until its end
        visit.readings = pd.DataFrame()
    return Participant(list(visits), row, sessions, readings, offered, pd.concat(hourly, axis=1))


def labels_of(visits: Sequence[Visit]) -> pd.DataFrame:
    """Return the study's own columns, with `session` if it has one, indexed by record."""
    records = [visit.session.record for visit in visits]
    return pd.DataFrame([visit.session.columns for visit in visits], records).fillna("")


def _pooled(visits: Sequence[Visit], key: str, columns: Sequence[str]) -> pd.DataFrame:
    """Join the rows that the sessions' metrics.json have under `key`, each after its names."""
    rows = [
        {"subject": v.session.subject, "session": v.session.name, "record": v.session.record} | row
        for v in visits
        for row in v.summary[key]
    ]
    return pd.DataFrame(rows, columns=["subject", "session", "record", *columns])


def pooled_corrections(visits: Sequence[Visit]) -> pd.DataFrame:
    """Make the study's corrections.csv."""
    return _pooled(visits, "corrections", CORRECTION_COLUMNS)


def pooled_phases(visits: Sequence[Visit]) -> pd.DataFrame:
    """Make the study's phases.csv, which has the study's own columns after each row's names."""
    table = _pooled(visits, "phases", [*PHASE_COLUMNS, "unproven"])
    # In metrics.json a missing number is null, so a column of them has lost its type.
    table = table.astype({name: float for name in PHASE_COLUMNS[1:] if table[name].dtype == object})
    labels = labels_of(visits).drop(columns="session", errors="ignore")
    for place, (name, column) in enumerate(labels.items(), 3):
        table.insert(place, f"{OWN}{name}" if name in table else name, table["record"].map(column))
    return table
