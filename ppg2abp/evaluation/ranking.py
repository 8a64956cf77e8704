"""Which of a run's figures may choose between runs, for sweeps, searches and the leaderboard."""

from typing import Any, NamedTuple

import numpy as np

Metrics = dict[str, Any]


class Basis(NamedTuple):
    """What a run is ranked by, and the results that hold it: one, or one for each data set."""

    about: str
    parts: list[Metrics]


def _cross_validated(metrics: Metrics) -> tuple[str, list[Metrics]]:
    schedules = metrics.get("cross_validation") or {"": {}}
    name = metrics["calibration"] if metrics["calibration"] in schedules else next(iter(schedules))
    return name, list(schedules[name].values())


def in_sample(metrics: Metrics) -> bool:
    """Release 1.0.0 headed an ensemble that had no test split with figures on its own subjects."""
    return bool(metrics.get("cross_validation")) and metrics["part"] in ("train", "val")


def held_out_parts(metrics: Metrics) -> dict[str, list[Metrics]]:
    """A run's results by the name of the part that they are on."""
    parts = {"val": [metrics["val"]]} if "val" in metrics else {}
    parts["cv"] = _cross_validated(metrics)[1]
    if not in_sample(metrics) and not (parts["cv"] and metrics["part"] == "train_val"):
        parts[metrics["part"]] = [metrics]
    return {name: found for name, found in parts.items() if found and found[0]["models"]}


def basis(metrics: Metrics) -> Basis:
    """The test split is the last resort."""
    if "validation" in metrics and metrics["part"] != "test":
        kind = " of personal models" * metrics["personal"]
        return Basis(f"{metrics['validation']} error{kind} in {metrics['folds']} folds", [metrics])
    parts = held_out_parts(metrics)
    if "cv" in parts:
        count, name = sum(part["subjects"] for part in parts["cv"]), _cross_validated(metrics)[0]
        return Basis(
            f"cross-validated error on {count} subjects (calibration: {name})", parts["cv"]
        )
    if "val" in parts:
        return Basis(f"val error on {parts['val'][0]['subjects']} subjects", parts["val"])
    return Basis("the scored error itself, so the winner's figure is optimistic", [metrics])


def has_leak(metrics: Metrics, name: str) -> bool:
    """Whether any figure that is shown for this model is on what it had met."""
    audits = [part.get("audit") for parts in held_out_parts(metrics).values() for part in parts]
    leaks = [audit["leak"] and name in (audit.get("models") or [name]) for audit in audits if audit]
    if "note_codes" not in metrics:  # release 1.0.0 kept these audits only as words
        leaks += [
            note.startswith(("LEAK in fold", "LEAK in val", "LEAKY")) for note in metrics["notes"]
        ]
    return any(leaks) or bool(metrics.get("optimistic"))


def mean_errors(parts: list[Metrics], name: str, run: int | None = None) -> dict[str, float]:
    """A model's and the best guess's MAE. Data sets are weighted by their windows.

    `run` takes one of a comparison's several seeds, by its place, and None their mean.
    """

    def mae(errors: Metrics) -> float:
        by_seed = errors.get("mae_by_seed")
        return by_seed[run] if by_seed and run is not None else errors["mae"]

    found, windows = {}, [part["windows"] for part in parts]
    for target in ("sbp", "dbp"):
        own = [part["models"][name][target] for part in parts]
        trivial = [p["models"][o["trivial"]][target] for p, o in zip(parts, own, strict=True)]
        for kind, each in (("mae", own), ("trivial_mae", trivial)):
            found[f"{target}_{kind}"] = float(np.average([*map(mae, each)], weights=windows))
    return found
