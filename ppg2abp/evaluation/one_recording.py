"""A prediction's errors against the reference that its recording carries."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.methods import Calibrated
from ppg2abp.calibration.schedules import READING_SPAN_S, with_spans
from ppg2abp.data.days import Day, day_columns
from ppg2abp.data.labels import add_reference, reading_table
from ppg2abp.dsp.windows import PRESSURES, Windows
from ppg2abp.evaluation.audit import People, audit
from ppg2abp.evaluation.columns import estimate_columns, guess_estimates, knows_people
from ppg2abp.evaluation.hr_clock import HrClock
from ppg2abp.evaluation.ledger import ESTIMATES
from ppg2abp.evaluation.metrics import summarise
from ppg2abp.evaluation.scored_models import distinct
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.evaluation.tally import Tally
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.prediction import Prediction
from ppg2abp.inference.provenance import subject_hash
from ppg2abp.models.cuff import scored_rows
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.trivial import HR_CLOCK


@dataclass
class Compared:
    """`errors` are metrics.json's `models`, `windows` and `leak`.

    `reference` has a row for every window, and `scored` is for a Tally, by window. `readings` are
    the reference's, each with its estimates or the `reason` why it is not scored.
    """

    errors: dict[str, Any] = field(
        default_factory=lambda: {"models": {}, "windows": 0, "leak": False}
    )
    reference: pd.DataFrame | None = None
    scored: pd.DataFrame = field(default_factory=pd.DataFrame)
    readings: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["where", "reason", *ESTIMATES])
    )


def audit_of(
    checkpoint: Checkpoint, starts_unix_s: dict[str, float], digests: np.ndarray
) -> dict[str, Any]:
    """For people whose scored recordings begin then. A personal model has declared its overlap."""
    provenance = replace(checkpoint.provenance, leaky=False)
    hashes = {subject: {subject_hash(subject)} for subject in starts_unix_s}
    begin = {who: [start, np.nan] for who, start in starts_unix_s.items() if provenance.personal}
    return audit(People(hashes, digests, begin), None, provenance)


def _columns(
    prediction: Prediction, windows: Windows, day: Day | None
) -> tuple[pd.DataFrame, list[str]]:
    """The accepted windows with the model's estimates and the guesses, and the names to show."""
    observed, recording = prediction._observed, prediction.recording
    assert observed is not None
    guesses, name = prediction._population.guesses, distinct(prediction.model, [])
    period_s = observed.cuff.period_s(windows) if (observed.latest >= 0).any() else None
    guessed, clock = guess_estimates(guesses, observed, period_s), None
    if day and prediction.population == "awake":
        clock = day_columns(windows.table, day)
        guessed[HR_CLOCK] = HrClock().predict(observed, clock, guessed["demographics"])
    own = prediction.windows[prediction.windows["accepted"]]
    waves = None if prediction._waves is None or recording.abp is None else prediction._waves[:]
    estimate = Estimate(*own[list(TARGETS)].to_numpy().T, abp=waves)  # type: ignore[misc]
    half_width = own[["sbp_high", "dbp_high"]].to_numpy() - estimate.pressures
    result = Calibrated(estimate, half_width, observed.age_s, np.ones_like(half_width))
    columns = estimate_columns(windows, {name: result}, guessed)
    table = pd.concat([windows.table, columns, clock], axis=1).set_axis(own.index)
    known = knows_people(guesses, observed.windows.table)
    names = [name, *(each for each in guessed if each != "demographics" or known)]
    return table.assign(cuff_age_s=observed.age_s, **prediction.calibration.person), names


def _unscored(prediction: Prediction, windows: Windows, given: Sequence[int]) -> pd.Series:
    """For every window, why a reading there is not scored. `given` hold calibrating ones."""
    observed, table = prediction._observed, prediction.windows
    reason = pd.Series("no_accepted_window", table.index, object)
    if observed is not None:
        accepted = table.index[table["accepted"]]
        reason[accepted] = "implausible"
        reason[accepted[scored_rows(windows, None)]] = ""
        if (observed.latest >= 0).any():
            reason[accepted[observed.latest < 0]] = "before_calibration"
        taken = observed.cuff.spans[:, 0][np.asarray(observed.cuff.away_s) == 0]
        reason[[*accepted[taken], *given]] = "shared_window"
    return reason


def against_reference(
    prediction: Prediction,
    checkpoint: Checkpoint,
    span_s: float = READING_SPAN_S,
    subject: str | None = None,
    day: Day | None = None,
    given: Collection[str] = (),
) -> Compared:
    """As in `evaluate`, a calibrating reading's window is not scored, nor any before the first.

    `given` has the `where` of those readings of the reference that have calibrated.
    """
    recording, signals, found = prediction.recording, prediction._signals, Compared()
    if recording.abp is None and recording.readings is None:
        return found
    every = add_reference(recording, replace(signals, table=signals.table.copy()), span_s)
    windows = with_spans(every.take(every.table["accepted"]), span_s)
    readings = reading_table(recording, every.table, span_s)
    spent = [] if readings is None else readings["window"][readings["where"].isin(given)]
    spent = [window for window in spent if window >= 0]
    reference = every.table[PRESSURES].drop(index=spent).reindex(every.table.index)
    found.reference = None if spent and reference.isna().all(axis=None) else reference
    reason, subject = _unscored(prediction, windows, spent), subject or recording.name
    estimates = pd.DataFrame(columns=ESTIMATES, dtype=float)
    if (scored := reason == "").any():
        table, names = _columns(prediction, windows, day)
        found.scored, tally = table.loc[scored.index[scored]], Tally(None)
        tally.names = dict.fromkeys(names)
        tally.add(found.scored.assign(source="", subject=subject, record="", fold=0))
        digests = table["digest"].to_numpy()
        leak = audit_of(checkpoint, {subject: recording.start_unix_s}, digests)["leak"]
        models = summarise(tally.sums(), names, names[:1] if leak else ())
        found.errors = {"models": models, "windows": int(scored.sum()), "leak": leak}
        estimates = found.scored[[f"{names[0]}_sbp", f"{names[0]}_dbp"]].set_axis(ESTIMATES, axis=1)
    if readings is not None:
        own = readings["reason"].mask(readings["reason"] == "", readings["window"].map(reason))
        found.readings = readings.assign(reason=own).join(estimates, on="window")
    return found
