"""One table for all the jobs of a sweep, each error beside the best trivial guess's."""

from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.cli.console import show_table
from ppg2abp.cli.sweep_jobs import Job
from ppg2abp.evaluation.ranking import has_leak, held_out_parts, mean_errors
from ppg2abp.experiments.progress import say
from ppg2abp.files import write_csv

TARGETS = ("sbp", "dbp")
REPEATS = ("split.fold", "seed", "split.seed")  # jobs that differ only in these repeat one recipe


def figures(metrics: dict[str, Any]) -> dict[str, float]:
    """PART_sbp_mae, PART_sbp_trivial_mae and so on."""
    parts = sorted(held_out_parts(metrics).items()) if "model" in metrics else []
    return {
        f"{part}_{key}": value
        for part, sources in parts
        for key, value in mean_errors(sources, metrics["model"]).items()
    }


def _caveats(metrics: dict[str, Any]) -> str:
    models = [metrics["model"]] if "model" in metrics else metrics.get("models", [])
    leak = "audit" in metrics and any(has_leak(metrics, name) for name in models)
    found = {"LEAK": leak, "SIMULATED": "simulated" in metrics.get("note_codes", [])}
    names = [name for name, applies in found.items() if applies]
    return f"{', '.join(names)}: see the job's report." if names else ""


def _spread(table: pd.DataFrame, swept: list[str], errors: list[str]) -> pd.DataFrame:
    """Mean and SD over the folds or seeds of each recipe."""
    recipe = [key for key in swept if key not in REPEATS]
    grouped = (
        table[table["status"] == "finished"].assign(all=0).groupby(recipe or "all", sort=False)
    )
    columns = [grouped.size().rename("jobs"), grouped[errors].mean()]
    spread = pd.concat([*columns, grouped[errors].std().add_suffix("_sd")], axis=1)
    return spread.reset_index(drop=not recipe)


def _cell(row: dict[Any, Any], name: str) -> str:
    if pd.isna(row[f"{name}_mae"]):
        return "-"
    sd = f" ± {row[f'{name}_mae_sd']:.1f}" if pd.notna(row.get(f"{name}_mae_sd")) else ""
    return f"{row[f'{name}_mae']:.1f}{sd} ({row[f'{name}_trivial_mae']:.1f})"


def _show(title: str, table: pd.DataFrame, labels: list[str]) -> None:
    names = [name.removesuffix("_trivial_mae") for name in table if name.endswith("_trivial_mae")]
    labels = [label for label in labels if label in table]
    rows = [
        [*(row[label] for label in labels), *(_cell(row, name) for name in names)]
        for row in table.to_dict("records")
    ]
    title += ": MAE in mmHg (the best trivial guess's)" if names else ""
    show_table(title, [*labels, *(name.replace("_", " ") for name in names)], rows)


def summarise(jobs: list[Job], root: Path) -> None:
    """Write and show summary.csv, and spread.csv where jobs repeat a recipe."""
    rows = []
    for job in jobs:
        metrics = job.metrics()
        about = {"job": job.folder.name, "status": "failed" if job.error else "finished"}
        note = job.error or _caveats(metrics)
        rows.append(about | job.values | figures(metrics) | {"note": note})
    table, swept = pd.DataFrame(rows), list(jobs[0].values)
    table["note"] = table.pop("note")
    write_csv(root / "summary.csv", table)
    _show(f"{len(jobs)} jobs", table, [*(swept or ["job"]), "status"])
    errors = [name for name in table if name.endswith("_mae")]
    (root / "spread.csv").unlink(missing_ok=True)
    if errors and set(swept) & set(REPEATS):
        spread = _spread(table, swept, errors)
        write_csv(root / "spread.csv", spread)
        _show("Mean ± SD over folds or seeds", spread, [*swept, "jobs"])
    for note, names in table[table["note"] != ""].groupby("note")["job"]:
        say(f"{'Every job' if len(names) == len(jobs) else ', '.join(names)}: {note}")
    say(f"Summary: {root / 'summary.csv'}")
