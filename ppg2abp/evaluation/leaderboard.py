"""Finished runs ranked against those, and only those, that were scored alike."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ppg2abp.errors import NotFoundError, UserError, applying
from ppg2abp.evaluation.finished_runs import Terms, read_entries

ERRORS = [f"{part}_{kind}" for part in ("ranked", "sbp", "dbp") for kind in ("mae", "trivial_mae")]
TARGET = "model._target_"  # the name stands for it
DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError)


@dataclass
class Leaderboard:
    """`table` has a row a run and model; `left_out` says why a folder has none.

    Rows of one `setting` differ only in their seeds, and share the columns that end in `_mean`.
    """

    table: pd.DataFrame
    groups: dict[int, str] = field(default_factory=dict)
    notes: dict[int, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


def _over_seeds(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The runs of one setting, with its means. A seed that was run twice counts once."""
    by_seed = pd.DataFrame([each for row in rows for each in row["by_seed"]]).groupby("seed").mean()
    shared = {f"{name}_mean": by_seed[name].mean() for name in ERRORS}
    shared |= {"ranked_mae_sd": by_seed["ranked_mae"].std(), "seeds": len(by_seed)}
    flags = {name: any(row[name] for row in rows) for name in ("leak", "incomplete")}
    return [row | flags | shared | {"setting": (rows[0]["run"], row["model"])} for row in rows]


def _ranked(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Best first. `settings` are those that tell the group's settings apart."""
    alike = defaultdict(list)
    for row in rows:
        alike[row["model"], row["inputs"], *sorted(row["settings"].items())].append(row)
    rows = []
    for own in alike.values():
        seeds = {each["seed"] for row in own for each in row["by_seed"]}
        for runs in [own] if len(seeds) > 1 else [[row] for row in own]:
            rows += _over_seeds(runs)
    table = pd.DataFrame(rows).drop(columns=["by_seed", "inputs"])
    table["unranked"] = table["leak"] | table["incomplete"]
    table = table.sort_values(["unranked", "ranked_mae_mean", "setting", "run"], ignore_index=True)
    table["setting"] = pd.factorize(table["setting"])[0] + 1
    means = table["ranked_mae_mean"].mask(table.pop("unranked")).groupby(table["setting"]).first()
    table["rank"] = table["setting"].map(means.rank(method="min")).astype("Int64")
    settings = pd.DataFrame(table["settings"].tolist()).drop(columns=TARGET, errors="ignore")
    varied = settings.loc[:, settings.nunique() > 1]
    table["settings"] = [
        " ".join(f"{key}={value}" for key, value in varied.loc[row].dropna().items())
        for row in table.index
    ]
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
            for terms, row in read_entries(folder):
                groups[terms].append({"run": run} | row)
        except UserError as error:
            left_out[run] = str(error)
        except DAMAGE as error:
            cause = " ".join(str(error).split())[:150]
            left_out[run] = f"unreadable ({type(error).__name__}: {cause})"
    if not groups:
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
        "incomplete": (
            table["incomplete"].any(),
            "INCOMPLETE marks predictions that leave some windows out. They have no rank.",
        ),
        "val_subjects": (
            terms.val is not None,
            "The val subjects also chose each network's epoch and fitted each calibration, so "
            "their errors lean low. training.folds avoids that.",
        ),
        "test_subjects": (
            terms.test_included,
            "The test subjects are among these, so choose no model by this table.",
        ),
        "seeds": (
            table["seeds"].nunique() > 1,
            "A setting is ranked by its mean over seeds. One with few seeds may have been lucky.",
        ),
        "other_windows": (
            table["windows"].nunique() > 1,
            "These runs scored different windows, and a stricter gate lowers the error: mind the "
            "coverage.",
        ),
    }
    return applying(notes)
