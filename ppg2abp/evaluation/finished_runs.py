"""A finished run's folder as entries for the leaderboard, each with the terms it was scored on."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ppg2abp.errors import UserError
from ppg2abp.evaluation.comparison import RECIPE
from ppg2abp.evaluation.ranking import Basis, Metrics, basis, has_leak, in_sample, mean_errors
from ppg2abp.evaluation.scores import FORMAT_VERSION
from ppg2abp.models.trivial import BASELINES

SCORING_COMMANDS = ("train", "evaluate", "compare")
UNSHOWN = ["output_dir", "overwrite", "workers", "cache_dir", "logger", "trust", "paper"]
UNSHOWN += ["seed", "seeds", "learning_curve", "figures"]
# The table shows these already.
SHOWN = ["models", "model.name", "checkpoints", "validation", "calibration"]
Config = dict[str, Any]


@dataclass(frozen=True)
class Terms:
    """What two runs must share to be ranked against each other.

    `val` stands for the val subjects, where those rank. Longer windows have smoother references,
    and the start of a record is nearer to its first reading, so both are other tasks.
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
        most = self.max_windows_per_record
        return (
            f"{self.data}, {self.part}: {len(self.subjects)} subjects, "
            f"{f'the first {most} ' * bool(most)}windows of {self.window_s:g} s, "
            f"calibration: {self.calibration}; ranked by {self.ranked_by}"
        )


def _settings(node: Config, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in node.items():
        if (name := f"{prefix}{key}") not in UNSHOWN + SHOWN:
            nested = isinstance(value, dict)
            yield from _settings(value, f"{name}.") if nested else [(name, str(value))]


def _configs(metrics: Metrics, config: Config) -> dict[str, Config]:
    """Each model's settings, as those of a run of that model alone."""
    if "model" in metrics:
        return {metrics["model"]: config}
    names = [name for name in metrics["models"] if name not in BASELINES]
    fitted = [dict(each) for each in config["models"] if not each["_target_"].endswith(".Trivial")]
    own = [config | each.pop(RECIPE, {}) | {"model": each} for each in fitted]
    own += [config | {"checkpoint": each} for each in config["checkpoints"] or []]
    return dict(sorted(zip(names, own, strict=True)))


def _errors(metrics: Metrics, ranked: Basis, name: str, run: int | None = None) -> dict[str, float]:
    errors = mean_errors(ranked.parts, name, run)
    means = {
        f"ranked_{kind}": (errors[f"sbp_{kind}"] + errors[f"dbp_{kind}"]) / 2
        for kind in ("mae", "trivial_mae")
    }
    return means | (errors if in_sample(metrics) else mean_errors([metrics], name, run))


def _terms(folder: Path, metrics: Metrics, config: Config, ranked: Basis) -> Terms:
    columns = ["subject", "scored", "start_s", "end_s"]
    windows = pd.read_csv(folder / "windows.csv", usecols=columns, dtype=str, keep_default_na=False)
    lengths_s = windows["end_s"].astype(float) - windows["start_s"].astype(float)
    data = {k: Path(v).as_posix() if k == "root" and v else v for k, v in config["data"].items()}
    val = None
    if ranked.parts[0] is metrics.get("val"):  # release 1.0.0 did not list them
        val = json.dumps(ranked.parts[0].get("audit", {}).get("checkpoint_val_subjects"))
        val += json.dumps(config["split"]) * (val == "null")
    return Terms(
        metrics["data"] + (f" ({data['root']})" if data.get("root") else ""),
        json.dumps(data, sort_keys=True),
        metrics["part"],
        metrics["calibration"],
        frozenset(windows["subject"][windows["scored"].str.lower() == "true"]),
        ranked.about,
        val,
        round(lengths_s.max(), 2),
        config.get("max_windows_per_record"),
        bool(metrics.get("personal")),
        metrics["part"] == "all" and "test_subjects" in metrics.get("note_codes", []),
    )


def read_entries(folder: Path) -> list[tuple[Terms, dict[str, Any]]]:
    """One for each model that the run scored."""
    about = json.loads((folder / "run.json").read_bytes())
    if about["command"] not in SCORING_COMMANDS:
        return []
    metrics = json.loads((folder / "metrics.json").read_bytes())
    if metrics["format_version"] > FORMAT_VERSION:
        raise UserError("written by a newer release; upgrade ppg2abp")
    if not metrics["models"]:
        raise UserError("scored no window")
    config, ranked = yaml.safe_load((folder / "config.yaml").read_bytes()), basis(metrics)
    terms, seeds = _terms(folder, metrics, config, ranked), metrics.get("seeds")
    entries = []
    for name, own in _configs(metrics, config).items():
        by_seed = [
            {"seed": seed} | _errors(metrics, ranked, name, run)
            for run, seed in enumerate(seeds or [config.get("seed", 0)])
        ]
        row: dict[str, Any] = {"model": name, **_errors(metrics, ranked, name)}
        row |= {"windows": int(metrics["windows"]), "coverage": float(metrics["coverage"])}
        row["leak"] = has_leak(metrics, name)
        row["incomplete"] = "unpredicted" in metrics.get("note_codes", [])
        row |= {"settings": dict(_settings(own)), "inputs": about.get("inputs"), "by_seed": by_seed}
        entries.append((terms, row))
    return entries
