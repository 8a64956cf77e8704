"""`predict` on a study's table: each person's sessions, and the cohort's tables and report."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.days import day_columns
from ppg2abp.data.readings import with_listed
from ppg2abp.data.study import Study
from ppg2abp.errors import Note, UserError, applying
from ppg2abp.evaluation import ambulatory, ledger
from ppg2abp.evaluation.audit import combined
from ppg2abp.evaluation.cohort import Person, Visit
from ppg2abp.evaluation.groups import grouped
from ppg2abp.evaluation.one_recording import audit_of
from ppg2abp.evaluation.scored_models import distinct
from ppg2abp.evaluation.scores import FORMAT_VERSION, Scores
from ppg2abp.evaluation.summary import figures, personal_notes, shown_names
from ppg2abp.evaluation.tally import Tally
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.predict_batch import Batch, check_any, common_warnings, folder_names
from ppg2abp.experiments.predict_input import Settings
from ppg2abp.experiments.predict_person import BEFORE, SCORED, predict_person
from ppg2abp.experiments.predict_recording import load_model
from ppg2abp.experiments.progress import say
from ppg2abp.files import write_csv, write_json
from ppg2abp.models.trivial import HR_CLOCK, STRETCHED
from ppg2abp.reports.study import write_study_report

# What a session says of these is said of the whole study in its own words.
RESTATED = ("leak", "uncalibrated", "early", "unused_readings", "no_demographics")


@dataclass
class StudyOutcome:
    metrics: dict[str, Any]
    participants: pd.DataFrame


def _jobs(study: Study) -> list[list[Visit]]:
    """Each person's sessions. A name's dots are no suffix, so they get one to lose."""
    labels = (
        Path(f"{s.subject}_{s.name}.")
        if s.columns.get("session")
        else Path(s.record.replace("#", "_"))
        for s in study.sessions
    )
    jobs: dict[str, list[Visit]] = {}
    for session, name in zip(study.sessions, folder_names(labels), strict=True):
        jobs.setdefault(session.subject, []).append(Visit(session, name))
    return list(jobs.values())


def _pooled(visits: Sequence[Visit], out: Path, name: str) -> Iterator[pd.DataFrame]:
    """Each session's table `name`. One with no estimate lacks the model's further columns."""
    files = [out / visit.folder / name for visit in visits]
    columns = max((pd.read_csv(file, nrows=0).columns for file in files), key=len)
    for visit, file in zip(visits, files, strict=True):
        session, table = visit.session, pd.read_csv(file).reindex(columns=columns)
        names = {"subject": session.subject, "session": session.name, "record": session.record}
        table = pd.concat([pd.DataFrame(names, table.index), table], axis=1)
        yield table.assign(period=day_columns(table, visit.day)["period"])


def _readings(study: Study, people: Sequence[Person], skipped: Sequence[str]) -> pd.DataFrame:
    """With those that reached no session."""
    placed = [person.readings for person in people if len(person.readings)]
    listed = study.listed(skipped).assign(use="left_out")
    rows = with_listed(pd.concat(placed or [listed[:0]], ignore_index=True), listed)
    needed = ["session", "zone", "start_unix_s", "time_s", *BEFORE, *ledger.ESTIMATES]
    return ledger.completed(rows.assign(**{name: np.nan for name in needed if name not in rows}))


def _scored(visits: Sequence[Visit]) -> list[Visit]:
    """Calibrated errors and uncalibrated ones are not pooled."""
    scored = [visit for visit in visits if visit.summary["windows"]]
    return [visit for visit in scored if visit.summary["calibrated"]] or scored


def _score(batch: Batch, visits: Sequence[Visit]) -> Scores:
    """Through the sums and the audit that `evaluate` uses."""
    name = distinct(batch.model.name, [])
    labels = pd.DataFrame([v.session.columns for v in visits], [v.session.record for v in visits])
    tally = Tally(grouped(dict(labels.fillna("").items())))
    models = [visit.summary["models"] for visit in visits]
    tally.names = {
        each: None
        for own in models
        for each in own
        if own[each] and each != STRETCHED and (each != HR_CLOCK or all(each in m for m in models))
    }
    starts: dict[str, float] = {}
    digests = [np.zeros(0, np.int64)]
    for visit in visits:
        session, table = visit.session, pd.read_parquet(batch.path / visit.folder / SCORED)
        tally.add(table.assign(source="", subject=session.subject, record=session.record, fold=0))
        starts[session.subject] = np.minimum(
            starts.get(session.subject, np.inf), visit.day.start_unix_s
        )
        digests.append(np.intersect1d(table["digest"], batch.model.provenance.digests))
    found, leaks = combined([{name: audit_of(batch.model, starts, np.concatenate(digests))}], name)
    metrics = {"model": name, "models": {}, "windows": tally.scored, "subjects": 0, "audit": found}
    sums, days = tally.sums(), tally.day_means()
    if sums is not None:
        metrics |= figures(tally, [HR_CLOCK, "hold_cuff", name], days, found["models"])
        metrics |= {"guesses_from": "the checkpoint's training data", "hr_clock_fitted": False}
    notes = [*leaks, *personal_notes(found)]
    return Scores(metrics, notes, [], shown_names(tally), sums, tally.sample, _days=days)


def _warnings(visits: Sequence[Visit]) -> Iterator[Note]:
    """Each kind once. Its text has the figures of one session, which is therefore named."""
    for note, count in common_warnings(visit.summary for visit in visits):
        same = [visit.folder for visit in visits if note in visit.summary["warnings"]]
        where = f"In {count} of {len(visits)} sessions" + f", such as {same[0]}" * (
            len(same) < count
        )
        if note.code not in RESTATED:
            yield note if len(same) == len(visits) else Note(note.code, f"{where}: {note}")


def _notes(
    study: Study, visits: Sequence[Visit], participants: pd.DataFrame, readings: pd.DataFrame
) -> list[str]:
    done = [visit for visit in visits if visit.summary]
    estimated = [visit for visit in done if visit.summary["counts"]["accepted"]]
    bare = sum(not visit.summary["calibrated"] for visit in estimated)
    unpooled = sum(bool(visit.summary["windows"]) for visit in done) - len(_scored(done))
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
    return [*ledger.loss_notes(readings), *clocks, *applying(notes), *_warnings(done)]


def _with_readings(table: pd.DataFrame, readings: pd.DataFrame, key: str) -> pd.DataFrame:
    """With each row's count of readings by their use."""
    counts = {
        f"readings_{use}": table[key].map(readings[key][readings["use"] == use].value_counts())
        for use in ("calibration", "scored", "left_out")
    }
    return table.join(pd.DataFrame(counts).fillna(0).astype(int))


def _participants(people: Sequence[Person], readings: pd.DataFrame, scores: Scores) -> pd.DataFrame:
    """With each one's readings by their use, and their errors beside the held reading's."""
    table = pd.DataFrame([person.row for person in people])
    table = table.loc[:, (table != "").any() | table.columns.str.contains("dipping|threshold")]
    table = _with_readings(table, readings, "subject")
    errors = scores._per_subject().reindex(columns=["subject", "model", "sbp_mae", "dbp_mae"])
    for prefix, name in (("", scores.metrics["model"]), ("held_", "hold_cuff")):
        own = errors[errors["model"] == name].set_index("subject").drop(columns="model")
        table[prefix + own.columns] = own.reindex(table["subject"]).to_numpy(float)
    return table


def _about(
    batch: Batch, study: Study, schedule: Schedule, visits: Sequence[Visit]
) -> dict[str, Any]:
    summaries = [visit.summary for visit in visits if visit.summary]

    def values(key: str) -> list[str]:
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
        "evidence": " ".join(values("evidence")),
        "reading_span_s": batch.settings.reading_span_s,
        "participants": len(study.subjects),
        "sessions": len(summaries),
        "skipped": {visit.session.record: visit.error for visit in visits if visit.error},
    }


def run_study(
    study: Study, schedule: Schedule, settings: Settings, folder: RunFolder
) -> StudyOutcome:
    model, jobs = load_model(settings), _jobs(study)
    carries = schedule.period_s is not None and any(len(visits) > 1 for visits in jobs)
    if carries and not model.method(settings.cuff_method, "awake").remembers:
        raise UserError(
            f"{model.label}: needs the PPG of each reading, so it cannot carry a calibration from "
            "one session to the next. Use cuff_method=tracker or offset."
        )
    say(f"Running {model.name} on {len(study.sessions)} session(s) of {len(jobs)} subject(s)")
    people: list[Person] = []
    with folder.claim():
        batch = Batch.of(settings, model, folder)
        for person in batch.each(partial(predict_person, schedule=schedule), jobs):
            people.append(person)
            for visit in (visit for visit in person.visits if visit.error):
                say(f"Skipped {visit.error}")
        visits = [visit for person in people for visit in person.visits]
        check_any(study.path, [visit.summary or visit.error for visit in visits])
        done = [visit for visit in visits if visit.summary]
        about = _about(batch, study, schedule, visits)
        readings = _readings(study, people, list(about["skipped"]))
        scores = _score(batch, _scored(done))
        participants = _participants(people, readings, scores)
        sessions = pd.DataFrame([row for person in people for row in person.sessions])
        sessions = _with_readings(sessions, readings, "record")
        scores.metrics = about | scores.metrics
        scores.notes += _notes(study, visits, participants, readings)
        scores._update(
            readings=ledger.counts(readings), cohort=ambulatory.cohort_means(participants)
        )
        batch.clear_stale((visit.folder for visit in visits), sessions["folder"])
        scores.readings = readings[[*ledger.COLUMNS, *BEFORE, *ledger.ESTIMATES, "where"]]
        write_csv(folder.file("participants.csv"), participants)
        write_csv(folder.file("sessions.csv"), sessions)
        for name in ("windows.csv", "hrv.csv"):
            write_csv(folder.file(name), _pooled(done, batch.path, name))
        write_csv(folder.file("readings.csv"), scores.readings)
        write_json(folder.file("metrics.json"), scores.metrics)
        hours = [
            person.hours
            for person in people
            if np.isfinite([person.row["sbp_24h"], person.row["cuff_sbp_24h"]]).any()
        ]
        write_study_report(scores, participants, sessions, hours, folder.file("report.html"))
    return StudyOutcome(scores.metrics, participants)
