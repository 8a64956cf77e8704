"""Finished runs ranked against those, and only those, that were scored alike.

A *setting* is a model with all its settings. Its runs differ only in their seeds, and share a rank.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ppg2abp.errors import NotFoundError, UserError, applying
from ppg2abp.evaluation.finished_runs import Conditions, read_entries
from ppg2abp.evaluation.seeds import mean_over_seeds, sd_over_seeds

ERRORS = [f"{part}_{kind}" for part in ("ranked", "sbp", "dbp") for kind in ("mae", "trivial_mae")]
#: What reading a damaged run folder may raise.
DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError)
Entry = dict[str, Any]  # one model of one run


@dataclass
class Leaderboard:
    """`table` has a row for each run and model; `left_out` says why a folder has none.

    Rows of one `setting` differ only in their seeds, and share the columns that end in `_mean`.
    `groups` and `notes` have each group's heading and cautions, by its number.
    """

    table: pd.DataFrame
    groups: dict[int, str] = field(default_factory=dict)
    notes: dict[int, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


def _by_setting(entries: list[Entry]) -> list[list[Entry]]:
    """Group the leaderboard's rows that differ only in their seed, so that they share a rank.

    Such rows have the same model, data and settings. If all of them have the same single seed too,
    they stay apart.
    """
    alike = defaultdict(list)
    for entry in entries:
        alike[entry["model"], entry["inputs"], *sorted(entry["settings"].items())].append(entry)
    settings = []
    for repeats in alike.values():
        seeds = {seed for entry in repeats for seed in entry["by_seed"]}
        settings += [repeats] if len(seeds) > 1 else [[entry] for entry in repeats]
    return settings


def _setting_columns(repeats: list[Entry]) -> dict[str, Any]:
    """Average the errors of runs that differ only in their seed, as columns for all their rows.

    A seed that was run twice counts once. If any run was scored on its training data (`leak`) or
    left windows out (`incomplete`), all are marked so.
    """
    runs_by_seed = defaultdict(list)
    for entry in repeats:
        for seed, errors in entry["by_seed"].items():
            runs_by_seed[seed].append(errors)
    by_seed = [mean_over_seeds(runs) for runs in runs_by_seed.values()]
    means = mean_over_seeds(by_seed)
    return {
        "leak": any(entry["leak"] for entry in repeats),
        "incomplete": any(entry["incomplete"] for entry in repeats),
        **{f"{name}_mean": means[name] for name in ERRORS},
        "ranked_mae_sd": sd_over_seeds(errors["ranked_mae"] for errors in by_seed),
        "seeds": len(by_seed),
        "setting": (repeats[0]["run"], repeats[0]["model"]),
    }


def _differing_settings(settings: list[dict[str, str]]) -> list[str]:
    """Write each row's settings as `key=value` words, leaving out those that all rows share."""
    # The model's name stands for its class.
    table = pd.DataFrame(settings).drop(columns="model._target_", errors="ignore")
    differing = table.loc[:, table.nunique() > 1]
    return [
        " ".join(f"{key}={value}" for key, value in row.dropna().items())
        for _, row in differing.iterrows()
    ]


def _ranked(entries: list[Entry]) -> pd.DataFrame:
    """Rank comparable runs by their error, averaged over those that differ only in their seed.

    A model that was scored on its training data, or left some windows out, comes last with no rank.
    """
    rows = []
    for repeats in _by_setting(entries):
        shared = _setting_columns(repeats)
        rows += [entry | shared for entry in repeats]
    table = pd.DataFrame(rows).drop(columns=["by_seed", "inputs"])
    table["unranked"] = table["leak"] | table["incomplete"]
    table = table.sort_values(["unranked", "ranked_mae_mean", "setting", "run"], ignore_index=True)
    table["setting"] = pd.factorize(table["setting"])[0] + 1
    error_by_setting = table[~table["unranked"]].groupby("setting")["ranked_mae_mean"].first()
    table["rank"] = table["setting"].map(error_by_setting.rank(method="min")).astype("Int64")
    table["settings"] = _differing_settings(table["settings"].tolist())
    return table.drop(columns="unranked")


def _run_folders(root: Path) -> list[Path]:
    """Find the folders under `root` that hold a run, finished or not. Hidden ones are skipped."""
    folders = set()
    for file in [*root.rglob("run.json"), *root.rglob("config.yaml")]:
        if not any(part.startswith(".") for part in file.relative_to(root).parts):
            folders.add(file.parent)
    return sorted(folders)


def _read_runs(root: Path) -> tuple[dict[Conditions, list[Entry]], dict[str, str]]:
    """Read every run under `root` into leaderboard rows, grouped by what they were scored on.

    Also returns, for each run that is unfinished or unreadable, why it was left out.
    """
    groups: dict[Conditions, list[Entry]] = defaultdict(list)
    left_out = {}
    for folder in _run_folders(root):
        run = folder.relative_to(root).as_posix() if folder != root else root.resolve().name
        if not (folder / "run.json").exists():
            left_out[run] = "unfinished; its command resumes it"
            continue
        try:
            for conditions, entry in read_entries(folder):
                groups[conditions].append({"run": run} | entry)
        except UserError as error:
            left_out[run] = str(error)
        except DAMAGE as error:
            cause = " ".join(str(error).split())[:150]
            left_out[run] = f"unreadable ({type(error).__name__}: {cause})"
    return groups, left_out


def leaderboard(root: Path) -> Leaderboard:
    """Rank the finished runs under a folder, in one group for each set of conditions."""
    if not root.is_dir():
        raise NotFoundError(f"{root}: no such folder. Give runs= a folder that holds runs.")
    groups, left_out = _read_runs(root)
    if not groups:
        causes = "".join(f" {run}: {why}." for run, why in list(left_out.items())[:3])
        raise UserError(
            f"{root}: holds no finished run with errors to rank.{causes} "
            "Give the folder above the output_dir of train, evaluate or compare."
        )
    tables, headings, notes = [], {}, {}
    largest_first = sorted(groups, key=lambda conditions: len(groups[conditions]), reverse=True)
    for group, conditions in enumerate(largest_first, 1):
        table = _ranked(groups[conditions]).assign(
            subjects=len(conditions.subjects),
            data=conditions.data,
            part=conditions.part,
            calibration=conditions.calibration,
            ranked_by=conditions.ranked_by,
        )
        table.insert(0, "group", group)
        table.insert(1, "rank", table.pop("rank"))
        tables.append(table)
        headings[group], notes[group] = f"{group}. {conditions}", _notes(table, conditions)
    return Leaderboard(pd.concat(tables, ignore_index=True), headings, notes, left_out)


def _notes(table: pd.DataFrame, conditions: Conditions) -> list[str]:
    """Return the cautions that apply to one group of the leaderboard."""
    notes = {
        "simulated": (
            any(subject.startswith("simulated-") for subject in conditions.subjects),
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
            conditions.val is not None,
            "The val subjects also chose each network's epoch and fitted each calibration, so "
            "their errors lean low. training.folds avoids that.",
        ),
        "test_subjects": (
            conditions.test_included,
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
        "no_verdict": (
            table["rank"].nunique() > 1,
            "A rank is no verdict. To test a difference, give both models to `ppg2abp compare`.",
        ),
    }
    return applying(notes)
