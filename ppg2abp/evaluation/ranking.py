"""Which of a run's figures may choose between runs, for sweeps, searches and the leaderboard."""

from typing import Any, NamedTuple

import numpy as np

Metrics = dict[str, Any]


class RankingBasis(NamedTuple):
    """What a run is ranked by in words, and the results that hold it, one for each data set."""

    description: str
    results: list[Metrics]


def _cross_validated(metrics: Metrics) -> tuple[str, list[Metrics]]:
    """Return the name of a cuff schedule, and the run's cross-validated metrics under it.

    The schedule is that of the run's main figures if possible. The list has the metrics of each
    data set, and is empty for a run with no cross-validation.
    """
    by_calibration = metrics.get("cross_validation")
    if not by_calibration:
        return "", []
    calibration = metrics["calibration"]
    if calibration not in by_calibration:
        calibration = next(iter(by_calibration))
    return calibration, list(by_calibration[calibration].values())


def in_sample(metrics: Metrics) -> bool:
    """Tell whether a run's headline figures are on subjects that it was trained on.

    Release 1.0.0 wrote such figures for a cross-validated ensemble that had no test split.
    """
    return bool(metrics.get("cross_validation")) and metrics["part"] in ("train", "val")


def held_out_parts(metrics: Metrics) -> dict[str, list[Metrics]]:
    """Collect a run's metrics on subjects that it did not train on, by the part of the data.

    The parts are `val`, `cv` (cross-validation, with metrics for each data set), and the part that
    the run's main figures are on, such as `test`. One with no figures is left out.
    """
    parts = {"val": [metrics["val"]]} if "val" in metrics else {}
    _, parts["cv"] = _cross_validated(metrics)
    headline_repeats_cv = bool(parts["cv"]) and metrics["part"] == "train_val"
    if not in_sample(metrics) and not headline_repeats_cv:
        parts[metrics["part"]] = [metrics]
    return {part: results for part, results in parts.items() if results and results[0]["models"]}


def ranking_basis(metrics: Metrics) -> RankingBasis:
    """Choose the errors that rank a run: cross-validated ones, else val, else the scored ones.

    The scored errors come last, because a winner that is chosen by its test error looks too good.
    """
    is_comparison = "validation" in metrics
    if is_comparison and metrics["part"] != "test":
        error = "error of personal models" if metrics["personal"] else "error"
        description = f"{metrics['validation']} {error} in {metrics['folds']} folds"
        return RankingBasis(description, [metrics])
    parts = held_out_parts(metrics)
    if "cv" in parts:
        calibration, results = _cross_validated(metrics)
        subjects = sum(result["subjects"] for result in results)
        description = f"cross-validated error on {subjects} subjects (calibration: {calibration})"
        return RankingBasis(description, results)
    if "val" in parts:
        return RankingBasis(f"val error on {metrics['val']['subjects']} subjects", parts["val"])
    return RankingBasis("the scored error itself, so the winner's figure is optimistic", [metrics])


def has_leak(metrics: Metrics, name: str) -> bool:
    """Tell whether any of a run's figures for this model is on data that the model had met."""
    if metrics.get("optimistic"):
        return True
    for results in held_out_parts(metrics).values():
        for audit in (result.get("audit") for result in results):
            # An audit that names no models is about the run's only one.
            if audit and audit["leak"] and name in (audit.get("models") or [name]):
                return True
    if "note_codes" in metrics:
        return False
    # Release 1.0.0 kept the audits of folds and of val only as words.
    starts = ("LEAK in fold", "LEAK in val", "LEAKY")
    return any(note.startswith(starts) for note in metrics["notes"])


def _mae(figures: Metrics, seed_index: int | None) -> float:
    """Return the MAE of one of a comparison's seeds, or with None their mean."""
    if seed_index is None or "mae_by_seed" not in figures:
        return figures["mae"]
    return figures["mae_by_seed"][seed_index]


def mean_errors(
    results: list[Metrics], name: str, seed_index: int | None = None
) -> dict[str, float]:
    """Pool a model's SBP and DBP MAE, and the best baseline's, over results on several data sets.

    The data sets are weighted by their windows. `seed_index` picks one of a comparison's seeds.
    """
    pooled, windows = {}, [result["windows"] for result in results]
    for target in ("sbp", "dbp"):
        model_maes, baseline_maes = [], []
        for result in results:
            figures = result["models"][name][target]
            model_maes.append(_mae(figures, seed_index))
            baseline_maes.append(_mae(result["models"][figures["trivial"]][target], seed_index))
        pooled[f"{target}_mae"] = float(np.average(model_maes, weights=windows))
        pooled[f"{target}_trivial_mae"] = float(np.average(baseline_maes, weights=windows))
    return pooled
