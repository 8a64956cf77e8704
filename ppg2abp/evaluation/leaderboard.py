"""Finished runs ranked against those, and only those, that were scored alike."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ppg2abp.errors import NotFoundError, UserError, applying
from ppg2abp.evaluation.ranking import Basis, basis, has_leak, in_sample, mean_errors
from ppg2abp.evaluation.scores import FORMAT_VERSION
from ppg2abp.models.trivial import TRIVIAL

SCORING_COMMANDS = ("train", "evaluate", "compare")
UNSHOWN = ("output_dir", "overwrite", "workers", "cache_dir", "logger", "model._target_", "paper")
# The table shows these already.
SHOWN = ("models", "model.name", "checkpoints", "validation", "calibration")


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


def _row(metrics: dict[str, Any], ranked: Basis, name: str) -> dict[str, Any]:
    errors = mean_errors(ranked.parts, name)
    row: dict[str, Any] = {"model": name}
    for kind in ("mae", "trivial_mae"):
        row[f"ranked_{kind}"] = (errors[f"sbp_{kind}"] + errors[f"dbp_{kind}"]) / 2
    shown = errors if in_sample(metrics) else mean_errors([metrics], name)
    sizes = {"windows": int(metrics["windows"]), "coverage": float(metrics["coverage"])}
    return row | shown | sizes | {"leak": has_leak(metrics, name)}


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
    ranked = basis(metrics)
    terms = Terms(
        metrics["data"] + (f" ({data['root']})" if data.get("root") else ""),
        json.dumps(data, sort_keys=True),
        metrics["part"],
        metrics["calibration"],
        frozenset(windows["subject"][windows["scored"].str.lower() == "true"]),
        ranked.about,
    )
    own = [metrics["model"]] if "model" in metrics else metrics["models"].keys() - set(TRIVIAL)
    settings = {"settings": dict(_settings(config))}
    return terms, [_row(metrics, ranked, name) | settings for name in sorted(own)]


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
        "simulated": (
            any(subject.startswith("simulated-") for subject in terms.subjects),
            "SIMULATED data: these figures say nothing about real people.",
        ),
        "leak": (
            table["leak"].any(),
            "LEAK marks a model that had met what it was scored on. It has no rank.",
        ),
        "other_windows": (
            table["windows"].nunique() > 1,
            "These runs scored different windows, and a stricter gate lowers the error: mind the "
            "coverage.",
        ),
    }
    return applying(notes)
