"""`predict` on one person of a study: their sessions in order of time, under one schedule."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ppg2abp.calibration.history import History
from ppg2abp.calibration.population import choose_population
from ppg2abp.calibration.readings import NO_READINGS, in_nearest_records
from ppg2abp.calibration.schedules import WINDOW_COLUMNS, Plan, Schedule
from ppg2abp.calibration.timeline import in_time_order
from ppg2abp.data.days import Day
from ppg2abp.data.inputs import Surveyor
from ppg2abp.data.study import read_session
from ppg2abp.dsp.windows import PRESSURES
from ppg2abp.evaluation import cohort
from ppg2abp.evaluation.cohort import Visit
from ppg2abp.evaluation.recordings import Compared, Referenced, compare_prediction
from ppg2abp.evaluation.references import ESTIMATES, with_uses
from ppg2abp.experiments.predict_batch import BatchRun, cause_of
from ppg2abp.experiments.predict_recording import outcome_of
from ppg2abp.files import stamps, write_json, write_parquet
from ppg2abp.inference.recordings import (
    BEFORE,
    GatedRecording,
    predict_gated,
    with_estimates_before,
    with_sheets_columns,
)
from ppg2abp.readers.watch import watch_readers
from ppg2abp.reports.zoom import check_zoomable

# The schedule must see every session before any is estimated. Beyond this many samples of a
# person's, a recording is not kept in memory meanwhile, and is read again.
KEPT_SAMPLES = 10_000_000
SESSION_READINGS = ["time_s", "sbp", "dbp", "used", "use", "reason", *BEFORE, *ESTIMATES, "where"]
SESSION_READINGS += ["doubted"]


@dataclass
class _Opened:
    """A session that has been read once: what the schedule needs, and perhaps its signals."""

    visit: Visit
    windows: pd.DataFrame
    readings: pd.DataFrame
    kept: Referenced | None
    population: str


def _read(run: BatchRun, visit: Visit) -> Referenced:
    """Read a session's recording, cut it into gated windows, and give those their reference."""
    session = visit.session
    recording = read_session(session, run.channels)
    recording.simulated |= session.columns.get("simulated", "").lower() in ("yes", "true", "1")
    if run.settings.zoom:
        check_zoomable(recording)
    names = {"record": session.record, "subject": session.subject}
    label = session.columns.get("session", "")
    gated = GatedRecording.of(recording, run.model, visit.annotations, session=label, **names)
    return Referenced.of(gated, run.settings.reading_span_s)


def _open_in_order(run: BatchRun, visits: Sequence[Visit]) -> list[_Opened]:
    """Read a person's sessions, and put them in order of time. One that fails gets its `error`."""
    opened, samples = [], 0
    for visit in visits:
        session = visit.session
        try:
            referenced = _read(run, visit)
        except Exception as error:
            visit.error = cause_of(error, session.ppg)
            continue
        recording = referenced.gated.recording
        visit.day = Day.of(recording, session.sleep, session.wake)
        samples += recording.ppg.size
        kept = referenced if samples <= KEPT_SAMPLES or len(visits) == 1 else None
        windows = referenced.accepted.table[WINDOW_COLUMNS]
        opened.append(_Opened(visit, windows, referenced.readings, kept, recording.population))
    records = pd.DataFrame(
        [(each.visit.session.record, "", each.visit.day.start_unix_s) for each in opened],
        columns=["record", "subject", "start_unix_s"],
    )
    return [opened[position] for position in in_time_order(records)]


def _automatic_population(own: _Opened, opened: Sequence[_Opened]) -> str:
    """Return a session's population. If the table states none, it follows an ambulatory session.

    Otherwise the short last file of a day would trust a reading far more than the others do.
    """
    up_and_about = any(each.population == "ambulatory" for each in opened)
    is_stated = own.visit.session.population != "auto"
    return "ambulatory" if up_and_about and not is_stated else own.population


def _predict_session(
    run: BatchRun,
    visit: Visit,
    referenced: Referenced,
    plan: Plan,
    schedule: Schedule,
    history: History | None,
) -> tuple[Compared, History | None]:
    """Estimate and score one session, and write its folder.

    Returns its scored windows, and the person's history for their next session.
    """
    gated, session, settings = referenced.gated, visit.session, run.settings
    population = choose_population(settings.population, gated.recording.population)
    method = run.model.method(settings.cuff_method, population)
    calibrating = replace(plan, readings=plan.calibrating)
    prediction = predict_gated(gated, run.model, method, calibrating, history)
    compared = compare_prediction(prediction, run.model, referenced, plan, schedule, visit.day)
    if plan:
        readings = with_uses(plan.readings, compared.table, next(iter(compared.names), ""))
        readings = with_estimates_before(readings, prediction.windows)
        readings["used"] = readings["use"] != "left_out"
        readings["doubted"] = prediction._all_readings["doubted"].reindex(readings.index).eq(True)
        visit.readings = readings.sort_values("time_s", kind="stable", ignore_index=True)
        prediction.readings = visit.readings[SESSION_READINGS]
        prediction._all_readings = visit.readings
        if session.cuff:
            prediction.readings = with_sheets_columns(prediction, session.cuff)
    reference = referenced.shown_reference(plan.calibrating)
    prediction.windows = cohort.study_windows(
        prediction._with_held(), visit.day, reference, compared
    )
    outcome = outcome_of(prediction, run.model, reference, compared, visit.day)
    outcome.summary |= {"subject": session.subject, "session": session.name}
    visit.summary = run.write(visit.folder, {"subject": session.subject}, outcome)
    return compared, history if prediction._result is None else prediction._result.evidence.history


def _predict_sessions(
    run: BatchRun, visits: Sequence[Visit], schedule: Schedule, saved: Path
) -> None:
    """Predict all of a person's sessions, and keep in `saved` what the cohort's files need."""
    with watch_readers() as used:
        opened = _open_in_order(run, visits)
    inputs = Surveyor().describe(used, saved.absolute())
    offered = [each.readings for each in opened if len(each.readings)]
    readings, repeated = in_nearest_records(pd.concat(offered)) if offered else (NO_READINGS, None)
    windows = [each.windows for each in opened] or [pd.DataFrame(columns=WINDOW_COLUMNS)]
    plan, history = schedule.plan(pd.concat(windows, ignore_index=True), readings), None
    for each in opened:
        visit, record = each.visit, each.visit.session.record
        try:
            referenced, each.kept = each.kept or _read(run, visit), None
            referenced.gated.recording.population = _automatic_population(each, opened)
            if repeated is not None:  # these windows' readings count in a nearer session
                rows = repeated["row"][repeated["record"] == record]
                referenced.windows.table.loc[rows, [*PRESSURES, "ref_time_s"]] = np.nan
            compared, history = _predict_session(
                run, visit, referenced, plan.of_record(record), schedule, history
            )
        except Exception as error:
            visit.error, visit.readings = cause_of(error, visit.session.ppg), NO_READINGS
            continue
        visit.compared_names = compared.names
        compared.save(saved / visit.folder)
        write_parquet(saved / f"{visit.folder}.readings.parquet", visit.readings)
    in_order = [each.visit for each in opened]
    in_order += [visit for visit in visits if all(visit is not each for each in in_order)]
    about = {
        "inputs": inputs,
        "visits": [[v.folder, v.day, v.error, v.compared_names] for v in in_order],
        "offered": sorted({where for rows in offered for where in rows["where"]}),
    }
    write_json(saved / "person.json", about)


def _person_key(run: BatchRun, visits: Sequence[Visit]) -> str:
    """Return a key that changes with a person's rows of the study's tables, and their references.

    A cuff sheet counts by this person's rows alone, since a study keeps adding to it.
    """
    inputs = []
    for session in (visit.session for visit in visits):
        files = filter(None, [session.ppg, session.other_reference])
        sheet = session.cuff and (
            session.cuff.rows.astype(str).to_numpy(),
            session.cuff.times.seconds,
        )
        inputs.append((repr(session), session.name, stamps(files), sheet))
    annotations = [visit.annotations.content for visit in visits]
    return run.key([visit.folder for visit in visits], inputs, annotations)


def _is_finished(run: BatchRun, saved: Path) -> bool:
    """Tell whether an interrupted run has left all of a person's results, from the same files."""
    if not (saved / "person.json").is_file():
        return False
    about = json.loads((saved / "person.json").read_bytes())
    if Surveyor().describe_again(about["inputs"], saved.absolute()) != about["inputs"]:
        return False
    return all(error or run.has_written(folder) for folder, _, error, _ in about["visits"])


def predict_person(
    run: BatchRun, visits: Sequence[Visit], schedule: Schedule
) -> cohort.Participant:
    """Predict a person's sessions, unless an interrupted run has, and sum them up."""
    key = _person_key(run, visits)
    run, saved = replace(run, inputs=key), run.resume / key
    if not _is_finished(run, saved):
        _predict_sessions(run, visits, schedule, saved)
    about = json.loads((saved / "person.json").read_bytes())
    sessions, in_order = {visit.folder: visit.session for visit in visits}, []
    for folder, day, error, names in about["visits"]:
        day = Day(*(np.nan if value is None else value for value in day))
        in_order.append(visit := Visit(sessions[folder], folder, day, error=error))
        if not error:
            visit.summary, visit.compared_names = run.summary_of(folder), names
            visit.compared_stem = saved / folder
            visit.readings = pd.read_parquet(saved / f"{folder}.readings.parquet")
    return cohort.participant(in_order, about["offered"], run.path)
