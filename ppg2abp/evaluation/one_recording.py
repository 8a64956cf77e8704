"""A prediction's errors against the reference that its recording carries."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.methods import Calibrated
from ppg2abp.calibration.schedules import with_spans
from ppg2abp.data.labels import add_reference
from ppg2abp.dsp.windows import PRESSURES
from ppg2abp.evaluation.audit import People, audit
from ppg2abp.evaluation.columns import estimate_columns, guess_estimates, knows_people
from ppg2abp.evaluation.entrants import distinct
from ppg2abp.evaluation.metrics import summarise
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.evaluation.tally import Tally
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.prediction import Prediction
from ppg2abp.inference.provenance import subject_hash
from ppg2abp.models.cuff import scored_rows
from ppg2abp.models.estimator import Estimate


def against_reference(
    prediction: Prediction, checkpoint: Checkpoint
) -> tuple[pd.DataFrame | None, dict[str, Any]]:
    """Each window's reference, and metrics.json's `models`, `windows` and `leak`.

    As in `evaluate`, a window that a cuff reading was taken in, or comes after, is not scored.
    """
    recording, signals, observed = prediction.recording, prediction._signals, prediction._observed
    unscored: dict[str, Any] = {"models": {}, "windows": 0, "leak": False}
    if recording.abp is None and recording.readings is None:
        return None, unscored
    every = add_reference(recording, replace(signals, table=signals.table.copy()))
    windows, reference = with_spans(every.take(every.table["accepted"])), every.table[PRESSURES]
    if observed is None:
        return reference, unscored
    rows, calibrated = scored_rows(windows, None), bool((observed.latest >= 0).any())
    if calibrated:
        taken = observed.cuff.spans[:, 0][np.asarray(observed.cuff.away_s) == 0]
        rows = np.setdiff1d(rows[observed.latest[rows] >= 0], taken)
    if not len(rows):
        return reference, unscored

    guesses, name = prediction._population.guesses, distinct(prediction.model, [])
    period_s = observed.cuff.period_s(windows) if calibrated else None
    guessed = guess_estimates(guesses, observed, period_s)
    if not knows_people(guesses, observed.windows.table):
        del guessed["demographics"]
    own = prediction.windows[prediction.windows["accepted"]]
    waves = None if prediction._waves is None or recording.abp is None else prediction._waves[:]
    estimate = Estimate(*own[list(TARGETS)].to_numpy().T, abp=waves)  # type: ignore[misc]
    half_width = own[["sbp_high", "dbp_high"]].to_numpy() - estimate.pressures
    result = Calibrated(estimate, half_width, observed.age_s, np.ones_like(half_width))
    table = windows.table.join(estimate_columns(windows, {name: result}, guessed))
    labels = dict.fromkeys(("source", "subject", "record"), recording.name)
    tally = Tally({})
    tally.names = dict.fromkeys([name, *guessed])
    tally.add(table.assign(**labels, fold=0, cuff_age_s=observed.age_s).iloc[rows])
    person = People({recording.name: {subject_hash(recording.name)}}, table["digest"].to_numpy())
    leak = audit(person, None, replace(checkpoint.provenance, leaky=False))["leak"]
    models = summarise(tally.sums(), list(tally.names))
    return reference, {"models": models, "windows": len(rows), "leak": leak}
