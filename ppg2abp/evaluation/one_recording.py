"""A finished prediction's errors against its recording's own reference."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.labels import add_reference
from ppg2abp.dsp.windows import PRESSURES
from ppg2abp.evaluation.evaluate import distinct
from ppg2abp.evaluation.metrics import TARGETS, summarise, wave_errors
from ppg2abp.inference.calibration import tie
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.prediction import Prediction
from ppg2abp.inference.provenance import subject_hash
from ppg2abp.models.protocol import scored_rows


def against_reference(
    prediction: Prediction, checkpoint: Checkpoint
) -> tuple[pd.DataFrame | None, dict[str, Any]]:
    """Each window's reference, and metrics.json's `models`, `windows` and `leak`.

    As in `evaluate`, a window that stands for a cuff reading, or comes before one, is not scored.
    """
    recording, signals = prediction.recording, prediction._signals
    unscored: dict[str, Any] = {"models": {}, "windows": 0, "leak": False}
    if recording.abp is None and recording.readings is None:
        return None, unscored
    every = add_reference(recording, replace(signals, table=signals.table.copy()))
    windows, reference = every.take(every.table["accepted"]), every.table[PRESSURES]
    if not len(windows):
        return reference, unscored
    cuff = None if prediction.cuff is None else tie(prediction.cuff, windows)[0]
    rows = scored_rows(windows, cuff)
    if not len(rows):
        return reference, unscored

    period_s = np.inf if cuff is None else cuff.period_s(windows)
    guesses = checkpoint.guesses.predict(windows.blind(), cuff, period_s)
    name = distinct(prediction.model, [])
    own = prediction.windows[prediction.windows["accepted"]].reset_index(drop=True)
    table = windows.table[PRESSURES].assign(subject=recording.name)
    for target in TARGETS:
        table[f"{name}_{target}"] = own[target]
        for guess, estimate in guesses.items():
            table[f"{guess}_{target}"] = getattr(estimate, target)
    for target in ("sbp", "dbp"):
        table[f"{name}_{target}_half_width"] = own[f"{target}_high"] - own[target]
    table = table.iloc[rows].reset_index(drop=True)
    if prediction._waves is not None and recording.abp is not None:
        assert windows.abp is not None and windows.abp_unaligned is not None
        waves = {guess: each.map[rows, None].astype(np.float32) for guess, each in guesses.items()}
        truth = windows.abp[rows], windows.abp_unaligned[rows]
        for each, wave in ({name: prediction._waves[rows]} | waves).items():
            table = table.join(wave_errors(each, wave, *truth))
    met = windows.table["digest"].isin(checkpoint.provenance.digests).any()
    leak = bool(met) or subject_hash(recording.name) in checkpoint.provenance.subjects
    models = summarise(table, [name, *guesses])
    return reference, {"models": models, "windows": len(rows), "leak": leak}
