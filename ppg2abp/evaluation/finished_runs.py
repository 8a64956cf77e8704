"""A finished run's folder as entries for the leaderboard, each with the conditions of its score."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ppg2abp.errors import UserError
from ppg2abp.evaluation.comparison import RECIPE
from ppg2abp.evaluation.ranking import Metrics, has_leak, in_sample, mean_errors, ranking_basis
from ppg2abp.evaluation.scores import FORMAT_VERSION
from ppg2abp.models.trivial import BASELINES

SCORING_COMMANDS = ("train", "evaluate", "compare")
#: Settings that do not tell two rows of the leaderboard apart.
UNLISTED_SETTINGS = (
    *("output_dir", "overwrite", "workers", "cache_dir", "logger", "trust", "paper"),
    *("seed", "seeds", "learning_curve", "figures"),
    *("models", "model.name", "checkpoints", "validation", "calibration"),  # shown elsewhere
)
Config = dict[str, Any]


@dataclass(frozen=True)
class Conditions:
    """What two runs must share to be ranked against each other.

    `val` identifies the val subjects, where their errors rank the runs. Longer windows have
    smoother references, and the start of a record is nearer to its first reading, so `window_s`
    and `max_windows_per_record` change the task too.
    """

    data: str
    data_settings: str
    part: str
    calibration: str
    subjects: frozenset[str]
    ranked_by: str
    val: str | None
    window_s: float
    max_windows_per_record: int | None
    personal: bool
    test_included: bool

    def __str__(self) -> str:
        windows = f"windows of {self.window_s:g} s"
        if self.max_windows_per_record:
            windows = f"the first {self.max_windows_per_record} {windows}"
        return (
            f"{self.data}, {self.part}: {len(self.subjects)} subjects, {windows}, "
            f"calibration: {self.calibration}; ranked by {self.ranked_by}"
        )


def _listed_settings(config: Config, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield a config's settings as dotted names and text, such as ("training.lr", "0.001")."""
    for key, value in config.items():
        name = f"{prefix}{key}"
        if name in UNLISTED_SETTINGS:
            continue
        if isinstance(value, dict):
            yield from _listed_settings(value, f"{name}.")
        else:
            yield name, str(value)


def _config_by_model(metrics: Metrics, config: Config) -> dict[str, Config]:
    """Return each scored model's settings, as they would be in a run of that model alone."""
    if "model" in metrics:  # train and evaluate score one model
        return {metrics["model"]: config}
    # A comparison lists its fitted models first, and then its checkpoints.
    configs = []
    for entry in config["models"]:
        if not entry["_target_"].endswith(".Trivial"):
            model = {key: value for key, value in entry.items() if key != RECIPE}
            configs.append(config | entry.get(RECIPE, {}) | {"model": model})
    configs += [config | {"checkpoint": path} for path in config["checkpoints"] or []]
    names = [name for name in metrics["models"] if name not in BASELINES]
    return dict(sorted(zip(names, configs, strict=True)))


def _errors(metrics: Metrics, name: str, seed_index: int | None = None) -> dict[str, float]:
    """Return a model's errors for the leaderboard, each beside the best baseline's.

    `ranked_mae` is the mean over SBP and DBP of the errors that rank the run. `sbp_mae` and
    `dbp_mae` are the run's headline figures, unless those are on its own training subjects.
    """
    ranking = mean_errors(ranking_basis(metrics).results, name, seed_index)
    headline = ranking if in_sample(metrics) else mean_errors([metrics], name, seed_index)
    return {
        "ranked_mae": (ranking["sbp_mae"] + ranking["dbp_mae"]) / 2,
        "ranked_trivial_mae": (ranking["sbp_trivial_mae"] + ranking["dbp_trivial_mae"]) / 2,
        **headline,
    }


def _val_identity(metrics: Metrics, config: Config) -> str | None:
    """Return a key for the validation subjects whose errors rank a run, or None if others do.

    The leaderboard ranks two runs against each other only if their keys are equal.
    """
    ranked_on = ranking_basis(metrics).results[0]
    if ranked_on is not metrics.get("val"):
        return None
    subjects = ranked_on.get("audit", {}).get("checkpoint_val_subjects")
    # Release 1.0.0 did not list them, so the settings that drew them stand in.
    return json.dumps(config["split"] if subjects is None else subjects)


def _conditions(folder: Path, metrics: Metrics, config: Config) -> Conditions:
    """Read the data, subjects, calibration and window length that a run was scored with.

    The leaderboard ranks runs against each other only if they agree in these.
    """
    columns = ["subject", "scored", "start_s", "end_s"]
    windows = pd.read_csv(folder / "windows.csv", usecols=columns, dtype=str, keep_default_na=False)
    lengths_s = windows["end_s"].astype(float) - windows["start_s"].astype(float)
    data_settings, data = dict(config["data"]), metrics["data"]
    if data_settings.get("root"):
        data_settings["root"] = Path(data_settings["root"]).as_posix()
        data += f" ({data_settings['root']})"
    return Conditions(
        data=data,
        data_settings=json.dumps(data_settings, sort_keys=True),
        part=metrics["part"],
        calibration=metrics["calibration"],
        subjects=frozenset(windows["subject"][windows["scored"].str.lower() == "true"]),
        ranked_by=ranking_basis(metrics).description,
        val=_val_identity(metrics, config),
        window_s=round(lengths_s.max(), 2),
        max_windows_per_record=config.get("max_windows_per_record"),
        personal=bool(metrics.get("personal")),
        test_included=metrics["part"] == "all" and "test_subjects" in metrics.get("note_codes", []),
    )


def _entry(metrics: Metrics, name: str, config: Config) -> dict[str, Any]:
    """Return one model's row of the leaderboard, with its settings and its errors by seed."""
    seeds = metrics.get("seeds") or [config.get("seed", 0)]
    return {
        "model": name,
        **_errors(metrics, name),
        "windows": int(metrics["windows"]),
        "coverage": float(metrics["coverage"]),
        "leak": has_leak(metrics, name),
        "incomplete": "unpredicted" in metrics.get("note_codes", []),
        "settings": dict(_listed_settings(config)),
        "by_seed": {seed: _errors(metrics, name, index) for index, seed in enumerate(seeds)},
    }


def read_entries(folder: Path) -> list[tuple[Conditions, dict[str, Any]]]:
    """Read a finished run as a leaderboard row for each model, with the conditions of its score.

    A run of a command that scores nothing gives no row.
    """
    run = json.loads((folder / "run.json").read_bytes())
    if run["command"] not in SCORING_COMMANDS:
        return []
    metrics = json.loads((folder / "metrics.json").read_bytes())
    if metrics["format_version"] > FORMAT_VERSION:
        raise UserError("written by a newer release; upgrade ppg2abp")
    if "cells" in metrics:
        raise UserError("is a matrix over data sets, which has no single rank")
    if not metrics["models"]:
        raise UserError("scored no window")
    config = yaml.safe_load((folder / "config.yaml").read_bytes())
    conditions = _conditions(folder, metrics, config)
    return [
        (conditions, _entry(metrics, name, model_config) | {"inputs": run.get("inputs")})
        for name, model_config in _config_by_model(metrics, config).items()
    ]
