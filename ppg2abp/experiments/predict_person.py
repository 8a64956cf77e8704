"""`predict` on one person of a study: their sessions in order of time, under one calibration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ppg2abp.calibration.personal import Calibration
from ppg2abp.calibration.readings import REACH_S, account
from ppg2abp.calibration.schedules import UNKNOWN_GAP_S, Schedule
from ppg2abp.data.days import Day
from ppg2abp.data.study import Session, read_session
from ppg2abp.data.study.pairing import cuff_rows
from ppg2abp.dsp.preprocess import check_signal
from ppg2abp.evaluation import cohort
from ppg2abp.evaluation.cohort import Visit
from ppg2abp.evaluation.ledger import ESTIMATES
from ppg2abp.evaluation.one_recording import Compared, against_reference
from ppg2abp.experiments.predict_batch import Batch, cause_of
from ppg2abp.experiments.predict_input import Input
from ppg2abp.experiments.predict_recording import Outcome, estimate, outcome_of
from ppg2abp.files import stamps
from ppg2abp.inference.prediction import Prediction
from ppg2abp.readers.cuff import to_readings
from ppg2abp.readers.watch import watch_readers
from ppg2abp.recording import Readings, Recording
from ppg2abp.reports.summary import with_held

KEPT_SAMPLES = 1_000_000  # recordings are read first for their times; beyond this, read again
SHEET = ["time_s", "sbp", "dbp", "reason", "where"]
BEFORE = ["sbp_before", "dbp_before"]
SCORED = "scored.parquet"


@dataclass
class _Opened:
    """A session whose recording has been read once. `rows` are its cuff readings."""

    visit: Visit
    duration_s: float
    rows: pd.DataFrame
    recording: Recording | None = field(repr=False)
    files: list[Path]  # all that its reader opened


def _open(visits: Sequence[Visit], channels: Sequence[str]) -> Iterator[_Opened]:
    """Those that can be read. The others get their `error`."""
    room = KEPT_SAMPLES if len(visits) > 1 else np.inf
    for visit in visits:
        session = visit.session
        try:
            with watch_readers() as used:
                recording = read_session(session, channels)
            check_signal(recording)
            duration_s = recording.duration_s
            rows = cuff_rows(session, recording.start_time, duration_s)
        except Exception as error:
            visit.error = cause_of(error, session.ppg)
            continue
        rows = pd.DataFrame(columns=SHEET) if rows is None else rows.drop_duplicates("where")
        rows = rows.astype(dict.fromkeys(SHEET[:3], float)).reset_index(drop=True)
        away_s = np.maximum((rows["time_s"] - duration_s / 2).abs() - duration_s / 2, 0)
        visit.day = Day.of(recording, session.sleep, session.wake)
        room -= recording.ppg.size
        rows = rows.assign(away_s=away_s, duration_s=duration_s)
        yield _Opened(visit, duration_s, rows, recording if room >= 0 else None, sorted(used.files))


def _in_order(visits: Sequence[Visit], channels: Sequence[str]) -> list[_Opened]:
    """By time, or as listed where one has no start. Each keeps the readings nearest to it."""
    opened = list(_open(visits, channels))
    if np.isfinite([each.visit.day.start_unix_s for each in opened]).all():
        opened.sort(key=lambda each: each.visit.day.start_unix_s)
    if len(opened) > 1:
        rows = pd.concat([each.rows for each in opened], keys=range(len(opened)))
        rows = rows.sort_values("away_s", kind="stable")
        # Two devices that are worn together both have the readings taken meanwhile.
        rows = rows[~rows["where"].duplicated() | (rows["away_s"] == 0)].sort_index()
        for number, each in enumerate(opened):
            each.rows = rows[rows.index.get_level_values(0) == number].reset_index(drop=True)
    return opened


def _due(rows: pd.DataFrame, schedule: Schedule, last_s: float) -> np.ndarray:
    """Which readings calibrate, where the latest one that did was at `last_s`."""
    due = np.zeros(len(rows), bool)
    for row in np.flatnonzero((rows["reason"] == "") & (rows["away_s"] <= REACH_S)):
        time_s = rows["time_s"].iloc[row]
        if schedule.period_s is not None and time_s - last_s >= schedule.period_s:
            due[row], last_s = True, time_s
    return due


def _reference(recording: Recording, rows: pd.DataFrame) -> Readings | None:
    """The recording's reference without the readings that are nearer to another session."""
    if (own := recording.readings) is None or own.kind != "cuff":
        return own
    mine = rows[rows["where"].isin(own.where)]
    return replace(to_readings(mine), timed=own.timed) if len(mine) else None


def _accounted(
    rows: pd.DataFrame, session: Session, prediction: Prediction, compared: Compared
) -> pd.DataFrame:
    """The session's readings.csv."""
    sound = rows[rows["reason"] == ""]
    found = account(to_readings(sound), prediction.windows, prediction.recording.duration_s)
    found = found.set_axis(sound.index).reindex(rows.index)
    found.loc[rows["where"] == session.record, BEFORE] = np.nan  # it has no time of its own
    judged = compared.readings.set_index("where").reindex(rows["where"]).set_axis(rows.index)
    otherwise = np.where(rows["away_s"] > REACH_S, "outside_recordings", "not_a_reference")
    unscored = judged["reason"].astype(object).fillna(pd.Series(otherwise, rows.index))
    reason = (
        found["reason"].where(rows["due"], unscored).where(rows["reason"] == "", rows["reason"])
    )
    use = np.select([reason != "", rows["due"]], ["left_out", "calibration"], "scored")
    table = rows.assign(used=reason == "", use=use, reason=reason).join(found[BEFORE])
    columns = [*SHEET[:3], "used", "use", "reason", *BEFORE, *ESTIMATES, "where"]
    return table.join(judged[ESTIMATES])[columns]


def _predict(batch: Batch, opened: _Opened, carried: Path | None) -> Outcome:
    session, day, rows = opened.visit.session, opened.visit.day, opened.rows
    recording, opened.recording = opened.recording or read_session(session, batch.channels), None
    recording.readings = _reference(recording, rows)
    given = rows[rows["due"]]
    listed = [
        (None if where == session.record else time_s, sbp, dbp)
        for time_s, sbp, dbp, _, where in given[SHEET].itertuples(index=False)
    ]
    earlier = None
    if carried:  # what the table says of this session stands
        saved = Calibration.load(carried)
        earlier = replace(saved, person=recording.person, population=recording.population)
    prediction = estimate(Input(recording, listed, earlier), batch.model, batch.settings)
    span_s = batch.settings.reading_span_s
    compared = against_reference(
        prediction, batch.model, span_s, session.subject, day, set(given["where"])
    )
    prediction.readings = _accounted(rows, session, prediction, compared)
    prediction.windows = cohort.study_windows(with_held(prediction), day, compared)
    outcome = outcome_of(prediction, compared, day)
    outcome.summary |= {"subject": session.subject, "session": session.name}
    outcome.tables = {SCORED: compared.scored} if len(compared.scored) else {}
    return outcome


def _key(batch: Batch, opened: _Opened, earlier: str) -> str:
    """The cuff sheet counts by this session's rows alone, since a study keeps adding to it."""
    session = opened.visit.session
    files = [*opened.files, *filter(None, [session.other_reference])]
    rows = opened.rows[[*SHEET, "due"]].to_numpy()
    return batch.key(repr(session), session.name, stamps(files), rows, earlier)


def predict_person(batch: Batch, visits: Sequence[Visit], schedule: Schedule) -> cohort.Person:
    carried: Path | None = None
    key, last_s, carried_end_s = "", -np.inf, -np.inf
    opened = _in_order(visits, batch.channels)
    dated = np.isfinite([each.visit.day.start_unix_s for each in opened]).all()
    for number, each in enumerate(opened):
        visit = each.visit
        start_s = visit.day.start_unix_s if dated else number * UNKNOWN_GAP_S
        before_s = last_s - start_s if schedule.by == "subject" else -np.inf
        each.rows["due"] = due = _due(each.rows, schedule, before_s)
        own_key, own = _key(batch, each, key), {"subject": visit.session.subject}
        try:
            summary = batch.once(
                visit.folder, own_key, own, partial(_predict, batch, each, carried)
            )
        except Exception as error:
            visit.error = cause_of(error, visit.session.ppg)
            continue
        finally:
            each.recording = None
        visit.summary, out = summary, batch.path / visit.folder
        visit.readings = cohort.read_back(out / "readings.csv", each.rows)
        if summary["counts"]["accepted"] and due.any():
            last_s = max(last_s, start_s + each.rows["time_s"][due].max())
        end_s = start_s + each.duration_s
        if (out / "calibration.json").exists() and end_s >= carried_end_s:
            carried, key, carried_end_s = out / "calibration.json", own_key, end_s
    unread = [visit for visit in visits if all(visit is not each.visit for each in opened)]
    return cohort.person([*(each.visit for each in opened), *unread], batch.path)
