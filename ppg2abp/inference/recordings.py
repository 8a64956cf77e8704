"""One recording on its way to a Prediction, by itself or as a session of a study."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ppg2abp.calibration.history import History
from ppg2abp.calibration.methods import Method, Tracked, Uncalibrated
from ppg2abp.calibration.personal import Calibration
from ppg2abp.calibration.readings import NO_READINGS, identified
from ppg2abp.calibration.schedules import EVERY_READING, WINDOW_COLUMNS, Plan, Schedule
from ppg2abp.calibration.timeline import ALONE, Place
from ppg2abp.data.labels import calibrating_rows
from ppg2abp.data.memory import LARGE_WINDOWS, release_freed
from ppg2abp.dsp.channels import with_channels
from ppg2abp.dsp.gated import GatedWindows
from ppg2abp.dsp.preprocess import find_marks, make_windows
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.inference.annotations import NO_ANNOTATIONS, Annotations
from ppg2abp.inference.cautions import cautions, surprise_notes
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.corrections import (
    CORRECTION_COLUMNS,
    NO_CORRECTIONS,
    correct_beats,
    corrects_beats,
    place_corrections,
    with_excluded_reason,
    without_excluded,
)
from ppg2abp.inference.estimates import Calibrated, estimate
from ppg2abp.inference.gain_steps import gain_step_notes
from ppg2abp.inference.phases import NO_PHASES, place_phases
from ppg2abp.inference.prediction import Prediction, predicted_table, with_clock_time
from ppg2abp.models.estimator import FittedEstimator, check_finite
from ppg2abp.readers.cuff.sheet import CuffSheet, with_own_columns
from ppg2abp.recording import Readings, Recording

NEAR_S = 300.0  # an estimate this long before a reading is still set beside it
BEFORE = ["sbp_before", "dbp_before"]
READING_COLUMNS = ["time_s", "sbp", "dbp", "used", "reason", *BEFORE, "doubted"]


@dataclass
class GatedRecording:
    """A recording cut into `windows`, rejected ones too. In a study it has names.

    The windows and the marks follow its `corrections`, while `recording` is as it was given.
    """

    recording: Recording
    windows: GatedWindows
    find_marks: Callable[[], pd.DataFrame]
    record: str = ""
    subject: str = ""
    session: str = ""
    phases: pd.DataFrame = field(default_factory=NO_PHASES.copy)
    corrections: pd.DataFrame = field(default_factory=NO_CORRECTIONS.copy)

    @classmethod
    def of(
        cls,
        recording: Recording,
        checkpoint: Checkpoint,
        annotations: Annotations = NO_ANNOTATIONS,
        **names: str,
    ) -> "GatedRecording":
        """Cut a recording into filtered, quality-checked windows, as the model's training data was.

        The user's `annotations` exclude stretches, correct beats and name phases. In a study,
        `names` gives its `record`, `subject` and `session`.
        """
        preprocess, channels = checkpoint.preprocess, checkpoint.estimator.inputs.channels
        phases = place_phases(annotations.phases, recording)
        corrections = place_corrections(annotations.correction_sheets, recording)
        kept = without_excluded(recording, corrections)
        gated = make_windows(kept, preprocess, checkpoint.quality)
        gated.table = with_excluded_reason(gated.table, corrections)
        if corrects_beats(corrections):
            found = find_marks(gated, kept, preprocess)
            gated.marks, gated.table = correct_beats(found, gated.table, corrections)
        windows = with_channels(gated, kept, preprocess, channels)
        marks = partial(find_marks, gated, kept, preprocess)
        return cls(recording, windows, marks, phases=phases, corrections=corrections, **names)

    @property
    def names(self) -> dict[str, str | float]:
        """The columns that say whose and when its windows and its readings are."""
        names = {"record": self.record, "subject": self.subject, "session": self.session}
        return {**names, "start_unix_s": self.recording.start_unix_s}

    def accepted_of(self, windows: Windows) -> Windows:
        """Return the accepted ones of this recording's `windows`, ready for a model.

        Their table gains each one's `row` in `windows`, the record, subject, session and start
        time, and the person's demographics.
        """
        rows = np.flatnonzero(windows.table["accepted"])
        accepted = windows.take(rows)
        table = accepted.table.assign(row=rows, **self.names, **self.recording.person)
        return replace(accepted, table=table)

    @cached_property
    def accepted(self) -> Windows:
        """Its accepted windows, as a model takes them."""
        return self.accepted_of(self.windows)

    @property
    def first_accepted_s(self) -> float:
        """When its first accepted window starts, or 0 if it has none."""
        return float(self.accepted.table["start_s"].iloc[0]) if self.accepted else 0.0


def plan_alone(gated: GatedRecording, readings: Readings, method: Method) -> Plan:
    """Decide which cuff readings calibrate a single recording, one that is not part of a study.

    Every usable reading does, unless `method` is to use none. The plan lists each reading with its
    use, or the reason why it has none.
    """
    if not len(readings.time_s) and not readings.dropped:
        return Plan(ALONE, NO_READINGS)
    rows = calibrating_rows(readings, gated.recording.duration_s, len(gated.accepted) > 0)
    rows = identified(rows.assign(**gated.names)).drop_duplicates("id")
    outside = np.where(rows["time_s"] < 0, "before_recording", "after_recording")
    reason = rows["reason"].mask(rows["reason"] == "outside_recordings", outside)
    rows = rows.assign(reason=reason.replace("not_a_reference", "no_calibration"))
    schedule = Schedule() if isinstance(method, Uncalibrated) else EVERY_READING
    return schedule.plan(gated.accepted.table.reindex(columns=WINDOW_COLUMNS), rows)


def with_estimates_before(readings: pd.DataFrame, windows: pd.DataFrame) -> pd.DataFrame:
    """Add to each reading the estimate of the last accepted window before it, if that is near."""
    accepted, time_s = windows[windows["accepted"]], readings["time_s"].to_numpy(float)
    end_s = accepted["end_s"].to_numpy()
    last = np.searchsorted(end_s, time_s, side="right") - 1  # -1 picks what is appended below
    near = (time_s - np.append(end_s, -np.inf)[last] <= NEAR_S) & readings["timed"].to_numpy(bool)
    estimates = np.vstack([accepted[["sbp", "dbp"]].to_numpy(float), [np.nan, np.nan]])[last]
    sbp, dbp = np.where(near[:, None], estimates, np.nan).T
    return readings.assign(sbp_before=sbp, dbp_before=dbp)


def _doubted(
    readings: pd.DataFrame, method: Method, result: Calibrated, start_s: float
) -> np.ndarray:
    """Tell which of a record's readings the tracker gave little weight, as it would a typo.

    `start_s` is when the record begins on its person's clock.
    """
    doubted = np.zeros(len(readings), bool)
    if not isinstance(method, Tracked) or readings.empty:
        return doubted
    history = result.evidence.history
    rows = np.flatnonzero(method.population.tracker.filtered(history).doubted)
    for row in rows[rows >= result.evidence.first_new]:
        # The history has moved each reading's time to the start of its window.
        same = (readings[["sbp", "dbp"]] == history.pressures[row]).all(axis=1)
        away_s = (start_s + readings["time_s"] - history.time_s[row]).abs()
        doubted[np.argmin(away_s.where(same, np.inf))] = True
    return doubted


def _reading_table(readings: pd.DataFrame, windows: pd.DataFrame) -> pd.DataFrame:
    """Make readings.csv: each cuff reading, whether it calibrated, and if not, why.

    Beside each is the estimate from `windows` just before it, for comparison.
    """
    if readings.empty:
        return pd.DataFrame(columns=READING_COLUMNS).astype({"used": bool, "time_s": float})
    used = readings["use"] == "calibration"
    table = readings.assign(used=used, reason=readings["reason"].mask(used, ""))
    table = with_estimates_before(table, windows)
    return table.sort_values("time_s", kind="stable", ignore_index=True)[READING_COLUMNS]


def with_sheets_columns(result: Prediction, sheet: CuffSheet) -> pd.DataFrame:
    """Return a result's readings.csv with the further columns of the sheet that they came from."""
    if result.readings.empty:
        return result.readings
    where = result._all_readings.sort_values("time_s", kind="stable")["where"]
    return with_own_columns(result.readings, where, [sheet])


def _own_history(history: History, last: int, place: Place) -> History:
    """Return one person's cuff readings up to number `last`, to carry on to a later recording.

    Their times are shifted to count from the start of the present record, which lies at `place`.
    """
    own = history.take(history.leading_to(last))
    return replace(own, time_s=own.time_s - place.start_s)


def predict_gated(
    gated: GatedRecording,
    checkpoint: Checkpoint,
    method: Method,
    plan: Plan,
    history: History | None,
) -> Prediction:
    """Estimate the pressures of a recording already cut into windows, and assemble its Prediction.

    `plan` says which of its cuff readings calibrate, `method` how they do, and `history` holds the
    person's readings from earlier recordings. The result has the tables, the warnings, and a
    calibration to carry on to the next recording.
    """
    recording, population = gated.recording, method.population
    result, waves, notes = None, None, []
    readings = plan.readings.assign(doubted=False)
    carried_on = None if gated.record else history  # a session with no pulse hands nothing on
    if gated.accepted:
        if len(gated.accepted) > LARGE_WINDOWS:
            release_freed()  # what the gate used, so that the network's batches do not add to it
        model, place = checkpoint.estimator, plan.timeline[gated.record]
        estimated = partial(
            estimate,
            model,
            method,
            readings=plan.calibrating,
            timeline=plan.timeline,
            history=history,
        )
        result = estimated(gated.accepted)
        check_finite(result.estimate, checkpoint.name, model)
        carried_on = _own_history(result.evidence.history, result.evidence.last, place)
        waves = None if result.estimate.abp is None else Rows([result.estimate.abp])
        notes = list(surprise_notes(method, result.evidence, place.start_s))
        takes_amplitude = any(name.endswith("amplitude") for name in model.inputs.names)
        if not isinstance(model, FittedEstimator) and not takes_amplitude:
            # Such a network would give the same again, and running it takes long.
            estimated = partial(estimated, uncalibrated=result.evidence.uncalibrated)
        notes += gain_step_notes(gated.accepted, estimated)
        readings["doubted"] = _doubted(readings, method, result, place.start_s)
    table = predicted_table(gated.windows.table, result, checkpoint, population.name)
    table = with_clock_time(table, recording.start_time)
    prediction = Prediction(
        windows=table,
        warnings=[],
        recording=recording,
        model=checkpoint.name,
        cuff_method=method.name if carried_on or len(plan.calibrating) else "none",
        cuff=None,
        readings=_reading_table(readings, table),
        calibration=Calibration(
            checkpoint.fingerprint,
            population.name,
            recording.person,
            recording.start_unix_s,
            carried_on,
            _subject=gated.subject or None,
        ),
        _population=population,
        _signals=gated.windows,
        _waves=waves,
        _result=result,
        _calibrating=plan.calibrating,
        _marks=gated.find_marks,
        corrections=gated.corrections[CORRECTION_COLUMNS],
        _phase_times=gated.phases,
        _all_readings=readings,
        _wave_checks=checkpoint.wave_checks,
    )
    prediction.warnings = [*notes, *cautions(prediction, checkpoint)]
    return prediction
