"""`predict` on a study's table: each person's sessions, and the cohort's tables and report."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.readings import with_unplaced
from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.days import day_columns
from ppg2abp.data.study import Study
from ppg2abp.errors import Note, UserError, applying
from ppg2abp.evaluation import ambulatory, ledger
from ppg2abp.evaluation.baselines import CohortBaselines
from ppg2abp.evaluation.cohort import (
    Participant,
    Visit,
    labels_of,
    pooled_corrections,
    pooled_phases,
)
from ppg2abp.evaluation.cohort_means import means_table
from ppg2abp.evaluation.groups import grouped
from ppg2abp.evaluation.recordings import Compared, score_recordings
from ppg2abp.evaluation.references import ESTIMATES
from ppg2abp.evaluation.scores import FORMAT_VERSION, Scores
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.predict_batch import BatchRun, check_any, common_warnings, folder_names
from ppg2abp.experiments.predict_input import Settings, StudyInput
from ppg2abp.experiments.predict_person import predict_person
from ppg2abp.experiments.predict_recording import load_model
from ppg2abp.experiments.progress import say
from ppg2abp.files import write_csv, write_json
from ppg2abp.inference.annotations import NO_ANNOTATIONS, Annotations
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.indices import check_rows, checked_on
from ppg2abp.inference.recordings import BEFORE
from ppg2abp.models.trivial import HR_CLOCK
from ppg2abp.readers.cuff.sheet import with_own_columns
from ppg2abp.reports.study import write_study_report

# What a session says of these is said of the whole study in its own words.
RESTATED = ("leak", "uncalibrated", "early", "unused_readings", "no_demographics")


@dataclass
class StudyOutcome:
    metrics: dict[str, Any]
    participants: pd.DataFrame


def _jobs(study: Study, annotations: dict[str, Annotations]) -> list[list[Visit]]:
    """Group the sessions by person, each with the name of its sub-folder."""
    # `folder_names` drops a suffix, so a label gets an empty one, and keeps its own dots.
    labels = (
        Path(f"{s.subject}_{s.name}.")
        if s.columns.get("session")
        else Path(s.record.replace("#", "_"))
        for s in study.sessions
    )
    jobs: dict[str, list[Visit]] = {}
    for session, name in zip(study.sessions, folder_names(labels), strict=True):
        own = annotations.get(session.record, NO_ANNOTATIONS)
        jobs.setdefault(session.subject, []).append(Visit(session, name, annotations=own))
    return list(jobs.values())


def _pooled(visits: Sequence[Visit], out: Path, name: str) -> Iterator[pd.DataFrame]:
    """Yield each session's CSV file `name`, with its names and periods, all in the same columns.

    A session with no estimate lacks the model's further columns.
    """
    files = [out / visit.folder / name for visit in visits]
    columns = max((pd.read_csv(file, nrows=0).columns for file in files), key=len)
    for visit, file in zip(visits, files, strict=True):
        session, table = visit.session, pd.read_csv(file).reindex(columns=columns)
        names = {"subject": session.subject, "session": session.name, "record": session.record}
        table = pd.concat([pd.DataFrame(names, table.index), table], axis=1)
        yield table.assign(period=day_columns(table, visit.day)["period"])


def _readings(study: Study, people: Sequence[Participant], skipped: Sequence[str]) -> pd.DataFrame:
    """List every reading of the study once, with those that reached no session."""
    listed = study.listed(skipped).assign(use="left_out")
    offered = {where for person in people for where in person.offered}
    listed = listed[~listed["where"].isin(offered) | (listed["reason"] == "unreadable_recording")]
    placed = [person.readings for person in people if len(person.readings)]
    rows = with_unplaced(pd.concat(placed or [listed[:0]], ignore_index=True), listed)
    rows = rows.reindex(columns=rows.columns.union(["id", *BEFORE, *ESTIMATES], sort=False))
    rows["doubted"] = rows["doubted"].eq(True) if "doubted" in rows else False
    rows["id"] = rows["id"].astype(object).fillna(rows["where"])
    return ledger.listing(rows)


def _pooled_sessions(visits: Sequence[Visit]) -> list[Visit]:
    """Choose the sessions whose errors are pooled: the calibrated ones, if any were scored."""
    scored = [visit for visit in visits if visit.summary["windows"]]
    return [visit for visit in scored if visit.summary["calibrated"]] or scored


def _score(model: Checkpoint, visits: Sequence[Visit]) -> Scores:
    """Score the predicted sessions together, beside the baselines from the study's other people."""
    cohort = CohortBaselines.fit(visit.compared().table for visit in visits if visit.compared_names)
    pooled = _pooled_sessions(visits)
    all_have_hr_clock = all(HR_CLOCK in visit.compared_names for visit in pooled)

    def compared(visit: Visit) -> Compared:
        """Read back a session's scored windows, with the baselines that every session has."""
        own = visit.compared()
        own.names = [name for name in own.names if name != HR_CLOCK or all_have_hr_clock]
        return own.with_cohort(cohort, model) if cohort else own

    return score_recordings(model, map(compared, pooled), grouped(dict(labels_of(visits).items())))


def _warnings(visits: Sequence[Visit]) -> Iterator[Note]:
    """Yield each kind of the sessions' warnings once, with how many sessions have it.

    Its text may have the figures of one session, which is then named.
    """
    for note, count in common_warnings(visit.summary for visit in visits):
        if note.code in RESTATED:
            continue
        same_words = [visit.folder for visit in visits if note in visit.summary["warnings"]]
        where = f"In {count} of {len(visits)} sessions"
        if len(same_words) < count or note.code == "surprising_reading":
            where += f", such as {same_words[0]}"
        yield note if len(same_words) == len(visits) else Note(note.code, f"{where}: {note}")


def _notes(
    study: Study, visits: Sequence[Visit], participants: pd.DataFrame, readings: pd.DataFrame
) -> list[str]:
    """List what a reader must know to judge the cohort's figures."""
    done = [visit for visit in visits if visit.summary]
    estimated = [visit for visit in done if visit.summary["counts"]["accepted"]]
    bare = sum(not visit.summary["calibrated"] for visit in estimated)
    unpooled = sum(bool(visit.summary["windows"]) for visit in done) - len(_pooled_sessions(done))
    record_notes = {
        v.session.record: [*map(Note, v.summary["note_codes"], v.summary["notes"])] for v in done
    }
    on_utc = any(v.summary["start_time"] and not v.day.zone for v in done)
    unaged = sum("no_demographics" in visit.summary["warning_codes"] for visit in done)
    notes = {
        "no_demographics": (
            unaged,
            f"{unaged} session(s) give no age, so the model assumes an average person. Add the "
            "columns age, sex, height_cm and weight_kg to the table.",
        ),
        "uncalibrated": (
            bare,
            f"UNCALIBRATED: {bare} of {len(estimated)} session(s) follow no cuff reading. Their "
            "level is mostly a guess from other people, so do not compare people by it.",
        ),
        "utc_days": (on_utc and participants["sbp_24h"].notna().any(), ambulatory.UTC_DAYS),
        "skipped": (
            len(visits) - len(done),
            f"{len(visits) - len(done)} session(s) could not be used; sessions.csv says why.",
        ),
        "unpooled": (unpooled, f"{unpooled} uncalibrated session(s) are left out of the errors."),
    }
    clocks = ledger.with_clock_notes(study.notes, record_notes)
    of_readings = [*ledger.loss_notes(readings), *ledger.outlier_notes(readings)]
    return [*of_readings, *clocks, *applying(notes), *_warnings(done)]


def _with_readings(table: pd.DataFrame, readings: pd.DataFrame, key: str) -> pd.DataFrame:
    """Add to each row of a table the numbers of its readings by their use. `key` matches them."""
    counts = {
        f"readings_{use}": table[key].map(readings[key][readings["use"] == use].value_counts())
        for use in ("calibration", "scored", "left_out")
    }
    return table.join(pd.DataFrame(counts).fillna(0).astype(int))


def _participants(
    people: Sequence[Participant], readings: pd.DataFrame, scores: Scores
) -> pd.DataFrame:
    """Make participants.csv, with each person's readings, errors and held reading's errors."""
    table = pd.DataFrame([person.row for person in people])
    table = table.loc[:, (table != "").any() | table.columns.str.contains("dipping|threshold")]
    table = _with_readings(table, readings, "subject")
    errors = scores._per_subject().reindex(columns=["subject", "model", "sbp_mae", "dbp_mae"])
    for prefix, name in (("", scores.metrics["model"]), ("held_", "hold_cuff")):
        own = errors[errors["model"] == name].set_index("subject").drop(columns="model")
        table[prefix + own.columns] = own.reindex(table["subject"]).to_numpy(float)
    return table


def _about(
    batch: BatchRun, study: Study, schedule: Schedule, visits: Sequence[Visit]
) -> dict[str, Any]:
    """Describe the study and how it was predicted, for the head of metrics.json."""
    summaries = [visit.summary for visit in visits if visit.summary]

    def values(key: str) -> list[str]:
        """List the distinct values that the sessions give for a key of their metrics.json."""
        return [
            each for each in dict.fromkeys(s[key] for s in summaries) if each not in ("", "none")
        ]

    return {
        "format_version": FORMAT_VERSION,
        "data": study.path.parent.name
        if study.path.stem.lower() == "manifest"
        else study.path.stem,
        "calibration": schedule.name,
        "cuff_method": "+".join(values("cuff_method")) or "none",
        "population": "+".join(values("population")),
        "formats": values("format"),
        "evidence": " ".join(values("evidence")),
        "checked_on": checked_on(batch.model.wave_checks),
        "checks": check_rows(batch.model.wave_checks),
        "reading_span_s": batch.settings.reading_span_s,
        "participants": len(study.subjects),
        "sessions": len(summaries),
        "skipped": {visit.session.record: visit.error for visit in visits if visit.error},
    }


def _write_phases_and_means(
    visits: Sequence[Visit], sessions: pd.DataFrame, folder: RunFolder
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Write means.csv, and any phases.csv and corrections.csv. Return the first and the last."""
    by_phase, corrections = pooled_phases(visits), pooled_corrections(visits)
    means = means_table(sessions[sessions["error"] == ""], by_phase, labels_of(visits))
    write_csv(folder.file("means.csv"), means)
    if len(by_phase):
        write_csv(folder.file("phases.csv"), by_phase)
    if len(corrections):
        write_csv(folder.file("corrections.csv"), corrections)
    return means, corrections


def run_study(given: StudyInput, settings: Settings, folder: RunFolder) -> StudyOutcome:
    """Predict every session of a study, person by person, and write the cohort's files."""
    study, schedule = given.study, given.schedule
    model, jobs = load_model(settings), _jobs(study, given.annotations)
    carries = schedule.calibrates and any(len(visits) > 1 for visits in jobs)
    if carries and model.method(settings.cuff_method, "awake").runs_model:
        raise UserError(
            f"{model.label}: needs the PPG of each reading, so it cannot carry a calibration from "
            "one session to the next. Use cuff_method=tracker or offset."
        )
    say(f"Running {model.name} on {len(study.sessions)} session(s) of {len(jobs)} subject(s)")
    people: list[Participant] = []
    with folder.claim():
        batch = BatchRun.of(settings, model, folder)
        for person in batch.each(partial(predict_person, schedule=schedule), jobs):
            people.append(person)
            for visit in (visit for visit in person.visits if visit.error):
                say(f"Skipped {visit.error}")
        visits = [visit for person in people for visit in person.visits]
        check_any(study.path, [visit.summary or visit.error for visit in visits])
        done = [visit for visit in visits if visit.summary]
        about = _about(batch, study, schedule, visits)
        readings = _readings(study, people, list(about["skipped"]))
        scores = _score(model, done)
        participants = _participants(people, readings, scores)
        sessions = pd.DataFrame([row for person in people for row in person.sessions])
        sessions = _with_readings(sessions, readings, "record")
        scores.metrics = about | scores.metrics
        starts = [(visit.session.subject, visit.day.start_unix_s) for visit in done]
        scores.notes += schedule.order_notes(
            pd.DataFrame(starts, columns=["subject", "start_unix_s"])
        )
        scores.notes += _notes(study, visits, participants, readings)
        scores._update(
            readings=ledger.counts(readings), cohort=ambulatory.cohort_means(participants)
        )
        batch.clear_stale((visit.folder for visit in visits), sessions["folder"])
        scores.readings = readings[[*ledger.COLUMNS, *BEFORE, *ESTIMATES, "where", "doubted"]]
        write_csv(folder.file("participants.csv"), participants)
        write_csv(folder.file("sessions.csv"), sessions)
        for name in ("windows.csv", "hrv.csv", "indices.csv"):
            write_csv(folder.file(name), _pooled(done, batch.path, name))
        sheets = [session.cuff for session in study.sessions if session.cuff]
        listed = with_own_columns(scores.readings, readings["where"], [*sheets, *study._sheets])
        write_csv(folder.file("readings.csv"), listed)
        write_json(folder.file("metrics.json"), scores.metrics)
        hours = [
            person.hours
            for person in people
            if np.isfinite([person.row["sbp_24h"], person.row["cuff_sbp_24h"]]).any()
        ]
        means, corrections = _write_phases_and_means(done, sessions, folder)
        report = folder.file("report.html")
        write_study_report(scores, participants, sessions, hours, means, corrections, report)
    return StudyOutcome(scores.metrics, participants)
