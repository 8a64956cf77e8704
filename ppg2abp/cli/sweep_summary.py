"""One table for all the jobs of a sweep, each error beside the best baseline's."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.cli.console import show_table
from ppg2abp.cli.sweep_jobs import Job
from ppg2abp.errors import applying
from ppg2abp.evaluation.ranking import has_leak, held_out_parts, mean_errors
from ppg2abp.evaluation.seeds import mean_over_seeds, sd_over_seeds
from ppg2abp.experiments.folder import run_key
from ppg2abp.experiments.progress import say
from ppg2abp.files import write_csv
from ppg2abp.models.trivial import BASELINES
from ppg2abp.reports.compare_tables import result_label

TARGETS = ("sbp", "dbp")
REPEATS = ("split.fold", "seed", "split.seed")  # jobs that differ only in these repeat one recipe
WHAT_IS_SCORED = (
    *("data", "split", "part", "validation", "calibration", "reading_span_s", "quality"),
    *("max_windows_per_record", "preprocess.window_samples", "preprocess.fs_hz"),
)


def held_out_errors(metrics: dict[str, Any]) -> dict[str, float]:
    """Return a job's MAE and the best baseline's on each held-out part, as a summary's columns.

    They are named PART_sbp_mae, PART_sbp_trivial_mae and so on.
    """
    parts = sorted(held_out_parts(metrics).items()) if "model" in metrics else []
    return {
        f"{part}_{key}": value
        for part, sources in parts
        for key, value in mean_errors(sources, metrics["model"]).items()
    }


def _comparison_rows(metrics: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a row of errors for each result and model of a job that compared models."""
    results = metrics.get("cells", [])  # of a matrix; a job that is no comparison has none
    if "schemes" in metrics:
        results = [metrics, *metrics["schemes"].values()]
    for result in results:
        for name in (name for name in result["models"] if name not in BASELINES):
            about = {"result": result_label(result), "model": name}
            yield about | {"leak": name in result["audit"]["models"]} | mean_errors([result], name)


def _scored_on(job: Job, metrics: dict[str, Any]) -> tuple[str, frozenset[str]]:
    """Return a hash of the settings that choose a job's subjects, and the subjects it scored."""
    table = pd.read_csv(job.folder / "windows.csv", usecols=["subject"], dtype=str)
    settings = {key: job.config[key] for key in ("data", "split")}
    return run_key(metrics["part"], settings), frozenset(table["subject"].dropna())


def _warnings(jobs: list[Job], table: pd.DataFrame, swept: list[str]) -> list[str]:
    """Return warnings for the ways in which this sweep's table could mislead.

    The data may have changed between jobs, a swept setting may change which windows are scored, or
    settings may be chosen by looking at the test split.
    """
    scored = {
        _scored_on(job, metrics)
        for job in jobs
        if (job.folder / "windows.csv").is_file() and "part" in (metrics := job.metrics())
    }
    same_settings_other_subjects = len({settings for settings, _ in scored}) < len(scored)
    has_validation = any(f"{part}_sbp_mae" in table for part in ("val", "cv"))
    chooses_settings = has_validation and any(key not in REPEATS for key in swept)
    rescoring = [key for key in swept if key.startswith(WHAT_IS_SCORED) and key not in REPEATS]
    notes = {
        "changed_data": (
            same_settings_other_subjects,
            "CHANGED DATA: jobs with the same data and split settings scored different subjects, "
            "so they cannot be compared. If the data has changed, run again with overwrite=true.",
        ),
        "other_windows": (
            rescoring and any(name.endswith("_mae") for name in table),
            f"{', '.join(rescoring)} changes what is scored, so a lower error may only mean easier "
            "windows. Read each beside its baseline's.",
        ),
        "test_subjects": (
            chooses_settings and "test_sbp_mae" in table and "split.fold" not in swept,
            "Choose settings by the val or cv columns. score_test=false leaves the test unread.",
        ),
    }
    return applying(notes)


def _has_leak(metrics: dict[str, Any]) -> bool:
    """Tell whether a job's audit found any of its models scored on people that it had seen."""
    if "cells" in metrics:
        return metrics["audit"]["leak"]
    models = [metrics["model"]] if "model" in metrics else metrics.get("models", [])
    return "audit" in metrics and any(has_leak(metrics, name) for name in models)


def _caveats(metrics: dict[str, Any]) -> str:
    """Return a line that flags a job with a leak, simulated data or missing estimates, if any."""
    codes = metrics.get("note_codes", [])
    caveats = {
        "LEAK": _has_leak(metrics),
        "SIMULATED": "simulated" in codes,
        "INCOMPLETE": "unpredicted" in codes,
    }
    names = [name for name, applies in caveats.items() if applies]
    return f"{', '.join(names)}: see the job's report." if names else ""


def _spread(table: pd.DataFrame, swept: list[str], errors: list[str]) -> pd.DataFrame:
    """Return the mean and SD of the `errors` over jobs that differ only in fold or seed."""
    recipe = [key for key in swept if key not in REPEATS]
    finished = table[table["status"] == "finished"]
    # With only repeats swept, all jobs are one group.
    grouped = finished.assign(all=0).groupby(recipe or "all", sort=False)
    columns = [
        grouped.size().rename("jobs"),
        grouped[errors].agg(mean_over_seeds),
        grouped[errors].agg(sd_over_seeds).add_suffix("_sd"),
        grouped["leak"].any(),
    ]
    return pd.concat(columns, axis=1).reset_index(drop=not recipe)


def _cell(row: dict[Any, Any], name: str) -> str:
    """Write one error of a row as `MAE ± SD (the best baseline's MAE)`, or else as a dash."""
    if pd.isna(row[f"{name}_mae"]):
        return "-"
    sd = f" ± {row[f'{name}_mae_sd']:.1f}" if pd.notna(row.get(f"{name}_mae_sd")) else ""
    return f"{row[f'{name}_mae']:.1f}{sd} ({row[f'{name}_trivial_mae']:.1f})"


def _show(title: str, table: pd.DataFrame, labels: list[str]) -> None:
    """Print a table of jobs: the `labels` columns, then each error beside the best baseline's."""
    names = [name.removesuffix("_trivial_mae") for name in table if name.endswith("_trivial_mae")]
    labels = [label for label in labels if label in table]
    rows = []
    for row in table.to_dict("records"):
        cells = [*(row[label] for label in labels), *(_cell(row, name) for name in names)]
        rows.append([*cells, "LEAK"] if row.get("leak") else cells)
    if names:
        title += ": MAE in mmHg (the best baseline's)"
    show_table(title, [*labels, *(name.replace("_", " ") for name in names)], rows)


def summarise(jobs: list[Job], root: Path) -> None:
    """Write and show summary.csv, models.csv for comparisons, and spread.csv for repeats."""
    rows, models = [], []
    for job in jobs:
        metrics = job.metrics()
        about = {"job": job.folder.name, "status": "failed" if job.error else "finished"}
        more = {"leak": _has_leak(metrics), "note": job.error or _caveats(metrics)}
        rows.append(about | job.values | held_out_errors(metrics) | more)
        models += [about | job.values | row for row in _comparison_rows(metrics)]
    table, swept = pd.DataFrame(rows), list(jobs[0].values)
    table = table[[*table.columns.drop(["leak", "note"]), "leak", "note"]]  # those two go last
    write_csv(root / "summary.csv", table)
    _show(f"{len(jobs)} jobs", table, [*(swept or ["job"]), "status"])
    scored, labels = table, swept
    if models:
        scored, labels = pd.DataFrame(models), [*swept, "result", "model"]
        write_csv(root / "models.csv", scored)
        _show("Models", scored, labels)
    errors = [name for name in scored if name.endswith("_mae")]
    (root / "spread.csv").unlink(missing_ok=True)
    if errors and set(swept) & set(REPEATS):
        spread = _spread(scored, labels, errors)
        write_csv(root / "spread.csv", spread)
        _show("Mean ± SD over folds or seeds", spread, [*labels, "jobs"])
    for note, names in table[table["note"] != ""].groupby("note")["job"]:
        say(f"{'Every job' if len(names) == len(jobs) else ', '.join(names)}: {note}")
    for line in (*_warnings(jobs, scored, swept), f"Summary: {root / 'summary.csv'}"):
        say(line)
