"""Each command: run its experiment, and show the result."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

from ppg2abp.cli.console import show_coverage, show_errors, show_table, show_verdicts
from ppg2abp.errors import counted
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config

ROWS_SHOWN = 20
Metrics = dict[str, Any]


def _run(experiment: str, config: Config) -> Any:
    """Run an experiment by its module's name, and return its result.

    It is imported only now, so that no command waits for another's packages.
    """
    return import_module(f"ppg2abp.experiments.{experiment}").run(config)


def _show_scores(metrics: Metrics, folder: Path) -> None:
    """Print a run's errors beside the baselines', its notes, and where its report is.

    If nothing could be scored, it prints why the windows were rejected instead.
    """
    from ppg2abp.evaluation.ledger import in_words

    readings = metrics.get("readings")
    if metrics["models"]:
        share = "" if readings else f" ({metrics['coverage']:.0%} of those with a reference)"
        show_errors(
            f"{metrics['data']}, {metrics['part']}: {counted(metrics['subjects'], 'subject')}, "
            f"{counted(metrics['windows'], 'window')}{share}, "
            f"calibration: {metrics['calibration']}, population: {metrics['population']}",
            metrics["models"],
        )
        if "contrasts" not in metrics:  # adapt has shown those, corrected for their number
            show_verdicts(metrics)
    else:
        show_coverage(metrics["counts"])
    if readings:
        say(f"{in_words(readings)}.")
    for line in (*metrics["notes"], f"Report: {folder / 'report.html'}"):
        say(line)


def evaluate(config: Config) -> None:
    """Score a checkpoint on a data set, and print its errors."""
    scores, folder = _run("evaluate", config)
    _show_scores(scores.metrics, folder)


def adapt(config: Config) -> None:
    """Fine-tune a checkpoint on a study, and print whether that helped."""
    from ppg2abp.reports.verdicts import adaptation_table

    scores, folder = _run("adapt", config)
    metrics = scores.metrics
    table = adaptation_table(metrics)
    show_table(f"Did adapting help? {table.title}", table.header, table.rows)
    _show_scores(metrics, folder)
    if metrics["kept"]:
        say(f"Adapted model: {folder / 'model.ckpt'}")


def train(config: Config) -> None:
    """Train a model, and print its errors: cross-validated, on the val split and on the test."""
    metrics, folder = _run("train", config)
    if not metrics:  # a further process of a distributed run
        return
    for schedule, by_source in metrics.get("cross_validation", {}).items():
        for source, result in by_source.items():
            show_errors(f"{source}, cross-validated, calibration: {schedule}", result["models"])
            _show_folds(result)
    if val := metrics.get("val"):
        show_errors(f"{metrics['data']}, val: {counted(val['subjects'], 'subject')}", val["models"])
    _show_scores(metrics, folder)


def _show_folds(result: Metrics) -> None:
    """Print each model's SBP/DBP MAE in each fold of a cross-validation, with the mean and SD."""
    errors = {f"fold {fold['fold']}": fold["mae"] for fold in result["folds"]}
    errors |= {"mean": result["fold_mean"], "SD": result["fold_sd"]}
    rows = [
        [label, *(f"{mae['sbp'] or 0:.1f}/{mae['dbp'] or 0:.1f}" for mae in by_model.values())]
        for label, by_model in errors.items()
    ]
    show_table("By fold", ["SBP/DBP MAE", *result["fold_mean"]], rows)


def pretrain(config: Config) -> None:
    """Train an encoder on PPG without a reference, and print how to use it."""
    folder = _run("pretrain", config)
    say(f"Encoder: {folder / 'encoder.pt'}. Use it with `ppg2abp train training.encoder_from=...`.")


def prepare(config: Config) -> None:
    """Prepare a data set's windows, and print how many were kept and where they are stored."""
    if (found := _run("prepare", config)) is None:
        say(f"Shard {config['shard']} is done. The last shard to end completes the store.")
        return
    for note in found["data_notes"]:
        say(note)
    show_coverage(found["counts"])
    for store in found["stores"]:
        say(f"Store: {store}")
    if config["export"]:
        say(f"Windows: {found['folder'] / 'windows.csv'}, with ppg.npy and abp.npy beside it")


def export(config: Config) -> None:
    """Export a network to ONNX, and print its inputs, outputs and agreement with torch."""
    about, folder = _run("export", config)
    rows = [
        *(("input", f"{name} {own['shape']}") for name, own in about["inputs"].items()),
        ("outputs", ", ".join(about["outputs"])),
        ("pressures in", about["units"]),
        ("onnxruntime against torch", f"{about['onnxruntime_difference_mmhg']:.5f} mmHg"),
    ]
    show_table(str(folder / "model.onnx"), ["", about["model"]], rows)
    say(f"Settings: {folder / 'preprocessing.json'}")


def _leaderboard(config: Config) -> None:
    """Rank finished runs, and print a table for each group of them that can be compared."""
    from ppg2abp.reports.leaderboard import LEADERBOARD_HEADER, leaderboard_rows

    board, folder = _run("leaderboard", config)
    for group, title in board.groups.items():
        # The last column is left to the report.
        rows = [row[:-1] for row in leaderboard_rows(board, group)]
        show_table(title, LEADERBOARD_HEADER[:-1], rows[:ROWS_SHOWN])
        if len(rows) > ROWS_SHOWN:
            say(f"{len(rows) - ROWS_SHOWN} more are in leaderboard.csv.")
        for note in board.notes[group]:
            say(note)
    say("\nErrors are MAE in mmHg, with the best baseline's in brackets.")
    for name, why in board.left_out.items():
        say(f"Left out {name}: {why}.")
    say(f"Report: {folder / 'report.html'}")


def compare(config: Config) -> None:
    """Compare models on the same windows and print the tables; with `runs`, rank finished runs."""
    if config["runs"] is not None:
        _leaderboard(config)
        return
    from ppg2abp.reports.compare_tables import all_notes, comparison_tables, paper_tables
    from ppg2abp.reports.matrix_tables import matrix_tables

    scores, folder = _run("compare", config)
    metrics = scores.metrics
    if "cells" in metrics:
        tables, notes = matrix_tables(scores), scores.notes
    else:
        tables = [*paper_tables(metrics.get("paper")), *comparison_tables(metrics)]
        notes = all_notes(metrics)
    for table in tables:
        show_table(table.title, table.header, table.rows)
    for line in (*notes, f"Report: {folder / 'report.html'}"):
        say(line)


def _show_recording(summary: Metrics, folder: Path) -> None:
    """Print one recording's median pressures, or why it has none, and any errors and warnings."""
    from ppg2abp.reports.page import duration, number, span

    counts, median = summary["counts"], summary["median"]
    title = (
        f"{summary['recording']}: {duration(summary['duration_s'])}, {counts['accepted']} of "
        f"{counts['total']} windows accepted ({summary['accepted_share']:.0%}), "
        f"population: {summary['population']}"
    )
    if counts["accepted"]:
        rows = [
            (label, number(median[key], ".0f"), span(summary["interval"].get(key), ".0f"))
            for key, label in (("sbp", "SBP"), ("dbp", "DBP"), ("map", "MAP"))
        ]
        rows.append(("heart rate, bpm", number(median["hr_bpm"], ".0f"), ""))
        show_table(title, ["mmHg", "median", "a window's 90% interval"], rows)
        if summary["evidence"]:
            say(summary["evidence"])
    else:
        show_table(title, ["rejected as", "windows"], counts["rejected_ppg"].items())
    if summary["models"]:
        scored = f"Against the recording's own reference: {summary['windows']} windows"
        show_errors(scored, summary["models"])
    for line in (*summary["notes"], *summary["warnings"], f"Report: {folder / 'report.html'}"):
        say(line)


def _show_folder(outcome: Any, folder: Path) -> None:
    """Print a row for each of a folder's first recordings, and how many had each warning."""
    from ppg2abp.experiments.predict_batch import common_warnings
    from ppg2abp.reports.page import number

    done = outcome.index[outcome.index["error"] == ""]
    rows = [
        (
            row["recording"],
            f"{row['accepted']} of {row['windows']}",
            *(number(row[key], ".0f") for key in ("hr_bpm", "sbp", "dbp")),
            "yes" if row["calibrated"] else "no",
        )
        for row in done.head(ROWS_SHOWN).to_dict("records")
    ]
    header = ["recording", "accepted", "bpm", "SBP", "DBP", "calibrated"]
    shown = f"; the first {ROWS_SHOWN}" if len(done) > ROWS_SHOWN else ""
    show_table(f"{len(done)} of {len(outcome.index)} recordings gave a result{shown}", header, rows)
    for warning, count in common_warnings(outcome.summaries):
        # Only the warning's first clause, without the one recording's own count.
        gist = re.sub(r"^\d+ ", "Some ", re.split(r"[:.]", warning)[0])
        say(f"{gist}: {count} recording(s).")
    say(f"Index: {folder / 'index.html'}")


def _show_study(outcome: Any, folder: Path) -> None:
    """Print a row for each of a study's first people, and the errors against the references."""
    from ppg2abp.evaluation.ledger import in_words
    from ppg2abp.reports.page import number

    metrics, people = outcome.metrics, outcome.participants.head(ROWS_SHOWN).to_dict("records")
    rows = [
        (
            row["subject"],
            row["sessions"],
            number(row["worn_h"]),
            number(row["coverage"], ".0%"),
            "yes" if row["calibrated"] else "no",
            f"{number(row['sbp'], '.0f')}/{number(row['dbp'], '.0f')}",
            f"{number(row['cuff_sbp'], '.0f')}/{number(row['cuff_dbp'], '.0f')}",
            number(row["sbp_dip_percent"], "z.1f"),
            number(row["cuff_sbp_dip_percent"], "z.1f"),
        )
        for row in people
    ]
    header = ["person", "sessions", "worn, h", "accepted", "calibrated", "estimate", "cuff"]
    title = (
        f"{counted(metrics['participants'], 'person', 'people')}, "
        f"{counted(metrics['sessions'], 'session')}, calibration: {metrics['calibration']}, "
        f"population: {metrics['population']}"
    )
    shown = f"; the first {ROWS_SHOWN}" if len(rows) < metrics["participants"] else ""
    show_table(title + shown, [*header, "dip, %", "cuff's dip"], rows)
    if metrics["evidence"]:
        say(metrics["evidence"])
    if metrics["models"]:
        scored = f"{metrics['subjects']} subject(s), {metrics['windows']} windows"
        show_errors(f"Against the references: {scored}", metrics["models"])
        show_verdicts(metrics)
    elif metrics["readings"]["calibration"]:
        say("No reading was scored, so nothing tests the model. Try calibration=first_of_subject.")
    if metrics["readings"]["total"]:
        say(f"{in_words(metrics['readings'])}.")
    for line in (*metrics["notes"], f"Report: {folder / 'report.html'}"):
        say(line)


def predict(config: Config) -> None:
    """Estimate pressure for a recording, a folder or a study, and print a summary of it."""
    outcome, folder = _run("predict", config)
    # By the class's name, as importing the classes would load every kind's packages.
    show = {"dict": _show_recording, "FolderOutcome": _show_folder, "StudyOutcome": _show_study}
    show[type(outcome).__name__](outcome, folder)


def execute(command: str, config: Config) -> None:
    """Run the command of this name on its resolved config, and print the result."""
    commands = (predict, train, pretrain, evaluate, adapt, compare, prepare, export)
    by_name = {each.__name__: each for each in commands}
    by_name[command](config)
