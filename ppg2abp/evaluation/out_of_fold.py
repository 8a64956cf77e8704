"""Cross-validated figures from models that each left a fold of subjects out."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.metrics import summarise
from ppg2abp.evaluation.scoring import run_models
from ppg2abp.inference.calibration import choose_method
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.protocol import period_s
from ppg2abp.models.trivial import TRIVIAL, Guesses


def cross_validate(
    name: str, folds: Sequence[tuple[Estimator, Windows]], pool: Windows, calibration: str | None
) -> dict[str, Any]:
    """For each source, its held-out windows beside guesses fitted on its other subjects."""
    period, results = period_s(calibration), {}
    for source in pool.table["source"].unique():
        tables, own = [], pool.take(pool.table["source"] == source)
        for estimator, held in folds:
            inside = own.table["subject"].isin(held.table["subject"].unique()).to_numpy()
            if inside.any() and len(own.take(~inside).labelled()):
                guesses = Guesses.fit(own.take(~inside), (period or math.inf,))
                method = choose_method("auto", estimator) if period else "none"
                table = run_models(own.take(inside), [(estimator, {method: name})], guesses, period)
                tables.append(table[table["scored"]])
        if tables and len(scored := pd.concat(tables)):
            results[str(source)] = {
                "models": summarise(scored, [name, *(TRIVIAL if period else TRIVIAL[:1])]),
                "subjects": int(scored["subject"].nunique()),
                "windows": len(scored),
            }
    return results
