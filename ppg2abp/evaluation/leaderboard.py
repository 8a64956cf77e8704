"""Finished runs ranked against those, and only those, that were scored alike."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.models.trivial import TRIVIAL

FORMAT_VERSION = 1
SCORING_COMMANDS = ("train", "evaluate", "compare")
UNSHOWN = ("output_dir", "overwrite", "workers", "cache_dir", "logger", "model._target_", "paper")
# The table shows these already.
SHOWN = ("models", "model.name", "checkpoints", "validation", "calibration")
ON_SCORED = "the scored error itself, so the winner's figure is optimistic"


@dataclass(frozen=True)
class Terms:
    """What two runs must share to be ranked against each other."""

    data: str
    data_settings: str
    part: str
    calibration: str
    subjects: frozenset[str]
    ranked_by: str

    def __str__(self) -> str:
        return (
            f"{self.data}, {self.part}: {len(self.subjects)} subjects, calibration: "
            f"{self.calibration}; ranked by {self.ranked_by}"
        )


@dataclass
class Leaderboard:
    """`table` has a row a run and model; `left_out` says why a folder has none."""

    table: pd.DataFrame
    groups: dict[int, str] = field(default_factory=dict)
    notes: dict[int, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


def _mae(models: dict[str, Any], name: str) -> float:
    return (models[name]["sbp"]["mae"] + models[name]["dbp"]["mae"]) / 2


def _basis(metrics: dict[str, Any]) -> tuple[str, list[dict[str, Any]]]:
    """What a run is ranked by, and the results that hold it. The test split is the last resort."""
    if "validation" in metrics:
        kind = " of personal models" * metrics["personal"]
        return f"{metrics['validation']} error{kind} in {metrics['folds']} folds", [metrics]
    if protocols := metrics.get("cross_validation"):
        own = metrics["calibration"]
        protocol = own if own in protocols else next(iter(protocols))
        if parts := list(protocols[protocol].values()):
            subjects = sum(part["subjects"] for part in parts)
            return f"cross-validated error on {subjects} subjects (calibration: {protocol})", parts
    if (val := metrics.get("val")) and val["models"]:
        return f"val error on {val['subjects']} subjects", [val]
    return "val error" if metrics["part"] == "val" else ON_SCORED, [metrics]


def _row(metrics: dict[str, Any], parts: list[dict[str, Any]], name: str) -> dict[str, Any]:
    models, audit = metrics["models"], metrics["audit"]
    leak = audit["leak"] and name in audit.get("models", [name])
    errors = [[_mae(part["models"], name), _trivial_mae(part["models"], name)] for part in parts]
    own, trivial = np.average(errors, axis=0, weights=[part["windows"] for part in parts])
    row = {"model": name, "ranked_mae": own, "ranked_trivial_mae": trivial}
    for target in ("sbp", "dbp"):
        found = models[name][target]
        row[f"{target}_mae"] = float(found["mae"])
        row[f"{target}_trivial_mae"] = float(models[found["trivial"]][target]["mae"])
    return row | {
        "windows": int(metrics["windows"]),
        "coverage": float(metrics["coverage"]),
        "leak": bool(leak or metrics.get("optimistic")),
    }


def _trivial_mae(models: dict[str, Any], name: str) -> float:
    return sum(models[models[name][t]["trivial"]][t]["mae"] for t in ("sbp", "dbp")) / 2


def _settings(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in node.items():
        if (name := f"{prefix}{key}") not in UNSHOWN + SHOWN:
            nested = isinstance(value, dict)
            yield from _settings(value, f"{name}.") if nested else [(name, str(value))]


def _read(folder: Path) -> tuple[Terms, list[dict[str, Any]]]:
    metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    if metrics["format_version"] > FORMAT_VERSION:
        raise UserError("written by a newer release; upgrade ppg2abp")
    if not metrics["models"]:
        raise UserError("scored no window")
    config = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
    windows = pd.read_csv(
        folder / "windows.csv", usecols=["subject", "scored"], dtype=str, keep_default_na=False
    )
    data = {k: Path(v).as_posix() if k == "root" and v else v for k, v in config["data"].items()}
    ranked_by, parts = _basis(metrics)
    terms = Terms(
        metrics["data"] + (f" ({data['root']})" if data.get("root") else ""),
        json.dumps(data, sort_keys=True),
        metrics["part"],
        metrics["calibration"],
        frozenset(windows["subject"][windows["scored"].str.lower() == "true"]),
        ranked_by,
    )
    own = [metrics["model"]] if "model" in metrics else metrics["models"].keys() - set(TRIVIAL)
    settings = {"settings": dict(_settings(config))}
    return terms, [_row(metrics, parts, name) | settings for name in sorted(own)]


def _ranked(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Best first. A leak has no rank. `settings` are those that tell the group's runs apart."""
    table = pd.DataFrame(rows).sort_values(["leak", "ranked_mae", "run"], ignore_index=True)
    settings = pd.DataFrame(table["settings"].tolist())
    varied = settings.loc[:, settings.nunique() > 1]
    table["settings"] = [
        " ".join(f"{key}={value}" for key, value in varied.loc[row].dropna().items())
        for row in table.index
    ]
    table["rank"] = table["ranked_mae"].mask(table["leak"]).rank(method="min").astype("Int64")
    return table


def _folders(root: Path) -> list[Path]:
    marks = [mark for name in ("run.json", "config.yaml") for mark in root.rglob(name)]
    shown = [m for m in marks if not any(p.startswith(".") for p in m.relative_to(root).parts)]
    return sorted({mark.parent for mark in shown})


def leaderboard(root: Path) -> Leaderboard:
    if not root.is_dir():
        raise NotFoundError(f"{root}: no such folder. Give runs= a folder that holds runs.")
    groups: dict[Terms, list[dict[str, Any]]] = defaultdict(list)
    left_out = {}
    for folder in _folders(root):
        run = folder.relative_to(root).as_posix() if folder != root else root.resolve().name
        try:
            if not (folder / "run.json").exists():
                raise UserError("unfinished; its command resumes it")
            about = json.loads((folder / "run.json").read_text(encoding="utf-8"))
            if about["command"] in SCORING_COMMANDS:
                terms, rows = _read(folder)
                groups[terms] += [{"run": run} | row for row in rows]
        except UserError as error:
            left_out[run] = str(error)
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            yaml.YAMLError,
        ) as error:
            cause = " ".join(str(error).split())[:150]
            left_out[run] = f"unreadable ({type(error).__name__}: {cause})"
    if not (groups := {terms: rows for terms, rows in groups.items() if rows}):
        causes = "".join(f" {run}: {why}." for run, why in list(left_out.items())[:3])
        raise UserError(
            f"{root}: holds no finished run with errors to rank.{causes} "
            "Give the folder above the output_dir of train, evaluate or compare."
        )
    board, tables = Leaderboard(pd.DataFrame(), left_out=left_out), []
    for group, (terms, rows) in enumerate(sorted(groups.items(), key=lambda g: -len(g[1])), 1):
        shared = {
            name: getattr(terms, name) for name in ("data", "part", "calibration", "ranked_by")
        }
        tables.append(_ranked(rows).assign(group=group, subjects=len(terms.subjects), **shared))
        board.groups[group], board.notes[group] = f"{group}. {terms}", _notes(tables[-1], terms)
    table = pd.concat(tables, ignore_index=True)
    board.table = table[list(dict.fromkeys(["group", "rank", *table]))]
    return board


def _notes(table: pd.DataFrame, terms: Terms) -> list[str]:
    notes = {
        "SIMULATED data: these figures say nothing about real people.": any(
            subject.startswith("simulated-") for subject in terms.subjects
        ),
        "LEAK marks a model that had met what it was scored on. It has no rank.": table[
            "leak"
        ].any(),
        "These runs scored different windows, and a stricter gate lowers the error: mind the "
        "coverage.": table["windows"].nunique() > 1,
    }
    return [text for text, applies in notes.items() if applies]
