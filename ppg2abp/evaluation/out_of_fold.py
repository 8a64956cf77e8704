"""Cross-validated figures from models that each left a fold of subjects out."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.metrics import TARGETS, by_group, summarise
from ppg2abp.evaluation.scoring import run_models
from ppg2abp.inference.calibration import choose_method
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.protocol import period_s
from ppg2abp.models.trivial import TRIVIAL, Guesses


def _by_fold(scored: pd.DataFrame, names: Sequence[str]) -> dict[str, Any]:
    """Each fold's MAE by model and target, and their mean and SD over the folds."""
    table = by_group(scored, names, scored["fold"]).set_index("model")
    maes = table[[f"{target}_mae" for target in (*TARGETS, "waveform")]]
    maes = maes.rename(columns=lambda column: column.removesuffix("_mae"))
    folds = [
        {
            "fold": int(fold),
            "subjects": int(rows["subject"].nunique()),
            "windows": len(rows),
            "mae": maes[table["fold"] == fold].to_dict("index"),
        }
        for fold, rows in scored.groupby("fold")
    ]
    by_model = maes.groupby("model", sort=False)
    spread = {"fold_mean": by_model.mean(), "fold_sd": by_model.std()}
    return {"folds": folds} | {key: found.to_dict("index") for key, found in spread.items()}


def cross_validate(
    name: str, folds: Sequence[tuple[Estimator, Windows]], pool: Windows, calibration: str | None
) -> dict[str, Any]:
    """For each source, its held-out windows beside guesses fitted on its other subjects."""
    period, results = period_s(calibration), {}
    for source in pool.table["source"].unique():
        tables, own = [], pool.take(pool.table["source"] == source)
        for fold, (estimator, held) in enumerate(folds):
            inside = own.table["subject"].isin(held.table["subject"].unique()).to_numpy()
            if inside.any() and len(own.take(~inside).labelled()):
                guesses = Guesses.fit(own.take(~inside), (period or math.inf,))
                method = choose_method("auto", estimator) if period else "none"
                table = run_models(own.take(inside), [(estimator, {method: name})], guesses, period)
                tables.append(table[table["scored"]].assign(fold=fold))
        if tables and len(scored := pd.concat(tables, ignore_index=True)):
            names = [name, *(TRIVIAL if period else TRIVIAL[:1])]
            results[str(source)] = {
                "models": summarise(scored, names),
                "subjects": int(scored["subject"].nunique()),
                "windows": len(scored),
                **_by_fold(scored, names),
            }
    return results
