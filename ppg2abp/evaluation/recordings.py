"""Scoring predictions against the references that their recordings carry."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ppg2abp.calibration.readings import NO_READINGS, identified
from ppg2abp.calibration.schedules import EVERY_READING, Plan, Schedule
from ppg2abp.data.days import Day, day_columns
from ppg2abp.data.labels import add_reference, reading_table
from ppg2abp.data.store import SIGNALS
from ppg2abp.dsp.windows import PRESSURES, Rows, Windows
from ppg2abp.evaluation.audit import People, audit, combined
from ppg2abp.evaluation.baselines import BaselineSet, CohortBaselines
from ppg2abp.evaluation.hr_clock import HrClock
from ppg2abp.evaluation.references import (
    beside_reference,
    pressure_columns_of,
    wave_columns,
    window_uses,
)
from ppg2abp.evaluation.scored_models import distinct
from ppg2abp.evaluation.scorer import Scorer
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.wave_baselines import AverageBeats
from ppg2abp.files import atomic, write_parquet
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.prediction import Prediction
from ppg2abp.inference.provenance import subject_hash
from ppg2abp.inference.recordings import GatedRecording


@dataclass
class Referenced:
    """A gated recording's windows with its reference, and the cuff readings that it carries."""

    gated: GatedRecording
    windows: Windows
    readings: pd.DataFrame
    span_s: float

    @classmethod
    def of(cls, gated: GatedRecording, span_s: float) -> "Referenced":
        """Give a quality-checked recording's windows their reference pressures, ready for scoring.

        A cuff reading is the reference of one window within `span_s` around it.
        """
        windows = add_reference(gated.recording, gated.windows, span_s)
        rows = reading_table(gated.recording, windows.table, span_s)
        readings = NO_READINGS if rows is None else rows.assign(**gated.names)
        return cls(gated, windows, readings, span_s)

    @property
    def accepted(self) -> Windows:
        """The accepted windows, with their names and their reference."""
        return self.gated.accepted_of(self.windows)

    def shown_reference(self, calibrating: pd.DataFrame) -> pd.DataFrame | None:
        """Return each window's reference for a report, without the readings that calibrated."""
        reference = self.windows.table[PRESSURES].copy()
        if len(calibrating):
            reference[reference.index.isin(calibrating["row"])] = np.nan
        return reference if reference.notna().any(axis=None) else None

    def with_own_copies(self, calibrating: pd.DataFrame) -> pd.DataFrame:
        """Mark as calibrating those reference readings that the user also gave for calibration.

        They are returned with the user's own, `calibrating`, so that no reading is both used and
        scored.
        """
        if calibrating.empty or self.readings.empty:
            return calibrating
        rows = identified(pd.concat([calibrating, self.readings]).assign(**self.gated.names))
        return rows[rows["id"].isin(rows["id"][: len(calibrating)])].assign(use="calibration")


@dataclass
class Compared:
    """A recording's labelled windows from `beside_reference`, and its model's and baselines' names.

    `signals` are those windows' PPG and arterial waves, if the reference is a wave.
    """

    table: pd.DataFrame
    names: list[str]
    signals: Windows | None = None

    def save(self, stem: Path) -> None:
        """Keep a session's estimates and references on disk until its whole study is scored.

        A study's sessions run in separate processes, and a resumed run must not repeat them. The
        files begin with `stem`: one has the table, and one any PPG and arterial waves.
        """
        write_parquet(Path(f"{stem}.parquet"), self.table)
        if self.signals:
            arrays = {name: getattr(self.signals, name)[:] for name in SIGNALS}
            with atomic(Path(f"{stem}.npz")) as temporary, temporary.open("wb") as file:
                np.savez(file, fs_hz=self.signals.fs_hz, **arrays)

    @classmethod
    def load(cls, stem: Path, names: list[str]) -> "Compared":
        """Read back the estimates and references that `save` kept for a study's final scoring."""
        table = pd.read_parquet(f"{stem}.parquet")
        if not Path(f"{stem}.npz").exists():
            return cls(table, names)
        with np.load(f"{stem}.npz") as saved:
            ppg, abp, unaligned = (Rows([saved[name]]) for name in SIGNALS)
            return cls(table, names, Windows(table, ppg, float(saved["fs_hz"]), abp, unaligned))

    def with_cohort(self, cohort: CohortBaselines, checkpoint: Checkpoint) -> "Compared":
        """Add the baselines that guess a person's pressure from the study's other people.

        They are added last, because they are known only once every session has been read.
        """
        estimates = cohort.predict(self.table["subject"])
        columns = pressure_columns_of(estimates)
        if self.signals:
            model_has_waves = f"{self.names[0]}_wave_mae" in self.table
            beat = _average_beat(checkpoint)
            columns |= wave_columns(self.signals, {}, estimates, model_has_waves, beat)
        table = pd.concat([self.table, pd.DataFrame(columns, self.table.index)], axis=1)
        return Compared(table, [*self.names, *cohort.names])

    @property
    def scored_rows(self) -> pd.Series:
        """The numbers of the windows that are scored."""
        return self.table["row"][self.table["use"] == "scored"]


NOTHING_COMPARED = Compared(pd.DataFrame(columns=["row", "use"]), [])


def _average_beat(checkpoint: Checkpoint) -> AverageBeats | None:
    """Return what draws the checkpoint's average beat, if it has stored one."""
    return AverageBeats([checkpoint.average_beat]) if checkpoint.average_beat else None


def compare_prediction(
    prediction: Prediction,
    checkpoint: Checkpoint,
    referenced: Referenced,
    plan: Plan,
    schedule: Schedule,
    day: Day | None,
) -> Compared:
    """Set a prediction and the checkpoint's baselines beside the recording's reference.

    `plan` has the recording's readings, as `schedule` marked them. With the wearer's `day`, an
    awake person also gets the baseline `hr_clock`.
    """
    result, windows = prediction._result, referenced.accepted
    if result is None or windows.table["ref_sbp"].isna().all():
        return NOTHING_COMPARED
    evidence, period_s = result.evidence, schedule.period_s
    if schedule == EVERY_READING:  # which asks for no reading that the recording does not have
        period_s = evidence.period_s if evidence.calibrated.any() else None
    clocked = day is not None and prediction.population != "bedside"
    clock = day_columns(windows.table, day) if day is not None and clocked else None
    baselines = BaselineSet(prediction._population.guesses, HrClock())
    estimates = baselines.predict(evidence, clock, period_s)
    uses = window_uses(windows.table, evidence, plan.calibrating, period_s is not None)
    name = distinct(prediction.model, [])
    beat = _average_beat(checkpoint)
    table = beside_reference(windows, {name: result}, estimates, uses, referenced.span_s, beat)
    table = pd.concat([table, clock], axis=1).assign(source="", fold=0)
    names = [name, *baselines.shown(estimates, windows.table)]
    labelled = table["ref_sbp"].notna()
    signals = windows.take(labelled) if prediction.recording.abp is not None else None
    return Compared(table[labelled], names, signals)


def score_recordings(
    checkpoint: Checkpoint,
    compared: Iterable[Compared],
    groups: Mapping[str, pd.Series] | None = None,
) -> Scores:
    """Score a checkpoint's estimates for one recording or a whole study against the references.

    `compared` has each recording's estimates beside its reference. `groups` labels the records, to
    give errors by group too. The scores warn if the checkpoint was trained on these people.
    """
    scorer, name = Scorer(groups), distinct(checkpoint.name, [])
    first_start_unix_s: dict[str, float] = {}
    copied_digests = [np.zeros(0, np.int64)]
    for each in compared:
        table = each.table
        scorer.add(table, each.names)
        subject, start_unix_s = table[["subject", "start_unix_s"]].iloc[0]
        earlier_unix_s = first_start_unix_s.get(subject, np.inf)
        first_start_unix_s[subject] = np.minimum(earlier_unix_s, start_unix_s)
        copied_digests.append(np.intersect1d(table["digest"], checkpoint.provenance.digests))
    provenance = replace(checkpoint.provenance, leaky=False)
    hashes = {subject: {subject_hash(subject)} for subject in first_start_unix_s}
    # Only a personal model has declared that it may have met these people earlier.
    begin = {who: [s, np.nan] for who, s in first_start_unix_s.items() if provenance.personal}
    findings = audit(People(hashes, np.concatenate(copied_digests), begin), None, provenance)
    scores = scorer.scores(*combined([{name: findings}], name), [name], headline=True)
    if scorer.scored:
        scores._update(guesses_from="the checkpoint's training data", hr_clock_fitted=False)
    return scores
