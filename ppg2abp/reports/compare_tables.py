"""The tables of a comparison, for the terminal, the report, Markdown and LaTeX alike.

A *result* is the part of metrics.json for one validation scheme and one calibration.
"""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from ppg2abp.data.schemes import SCHEMES
from ppg2abp.evaluation.tracking import PRESSURES
from ppg2abp.models.trivial import BASELINES
from ppg2abp.reports.markup import TextTable
from ppg2abp.reports.page import number
from ppg2abp.reports.verdicts import difference_text, verdict_text

METRIC_LABELS = {"mape": "MAPE, %", "r": "r", "r2": "R²", "r_within": "mean r within subjects"}
Metrics = dict[str, Any]


def _paper_rows(figures: pd.DataFrame, metrics: list[str]) -> Iterator[list[str]]:
    """Yield a row for each target and model, with a cell "measured [published]" for each metric.

    Each target ends with the baseline `mean`, where this run measured it.
    """
    for target, of_target in figures.groupby("target", sort=False):
        cells: dict[str, dict[str, str]] = {name: {} for name in [*of_target["model"], "mean"]}
        for row in of_target.itertuples():
            cells[row.model][row.metric] = f"{row.measured:.2f} [{row.published:.2f}]"
            if pd.notna(row.trivial):
                cells["mean"].setdefault(row.metric, number(row.trivial, ".2f"))
        for name, by_metric in cells.items():
            if by_metric:
                yield [f"{str(target).upper()} {name}", *(by_metric.get(m, "") for m in metrics)]


def paper_tables(paper: Metrics | None) -> Iterator[TextTable]:
    """Yield a table of measured and published figures for each scheme that both have."""
    if not paper or not paper["figures"]:
        return
    for validation, figures in pd.DataFrame(paper["figures"]).groupby("validation", sort=False):
        metrics = list(figures["metric"].unique())
        scheme = SCHEMES.get(str(validation))
        mark = " (OPTIMISTIC)" if scheme and scheme.optimism else ""
        title = f"{validation}{mark}: measured here [published]"
        header = ["", *(METRIC_LABELS.get(metric, metric.upper()) for metric in metrics)]
        yield TextTable(title, header, list(_paper_rows(figures, metrics)))


def _results(metrics: Metrics) -> list[Metrics]:
    """List a comparison's results. The first is at the top of metrics.json, the rest below it."""
    return [metrics, *metrics["schemes"].values()]


def result_label(result: Metrics) -> str:
    """Name a result by its scheme and calibration, such as "blocked+first (personal)"."""
    label = result["validation"]
    if "scored_on" in result:  # a cell of a matrix
        label += f" ({result['trained_on']} to {result['scored_on']})"
    if result["calibration"] != "none":
        label += f"+{result['calibration']}"
    if result["personal"]:
        label += " (OPTIMISTIC)" if result["optimistic"] else " (personal)"
    return label


def contrasts_of(result: Metrics, name: str, against_baseline: bool) -> list[Metrics]:
    """Return a model's SBP and DBP contrasts with the best baseline, or with the first model."""
    return [
        contrast
        for contrast in result["contrasts"]
        if contrast["model"] == name and (contrast["against"] in BASELINES) == against_baseline
    ]


def _rows(metrics: Metrics, cells: Callable[[Metrics, str], list[str]]) -> list[list[str]]:
    """Build a row for each result and model: their names, and then `cells(result, model)`.

    A model with no cells is left out, and a result is named in its first row only.
    """
    rows = []
    for result in _results(metrics):
        label = result_label(result)
        for name in result["models"]:
            if figures := cells(result, name):
                marked = f"{name} LEAK" if name in result["audit"]["models"] else name
                rows.append([label, marked, *figures])
                label = ""
    return rows


def _model_table(title: str, header: list[str], rows: list[list[str]]) -> TextTable:
    """Make a table whose rows begin with the name of a result and the name of a model."""
    return TextTable(title, ["validation", "model", *header], rows, labels=2)


def _mae_cell(figures: Metrics) -> str:
    """Format an MAE, with its SD over the seeds if it varies with them."""
    if not figures.get("mae_seed_sd"):
        return number(figures["mae"])
    return f"{figures['mae']:.1f} ± {figures['mae_seed_sd']:.2f}"


def _range_text(metrics: Metrics, key: str, spec: str = "") -> str:
    """Format a figure's range over the results as "8 to 10", or as one number if they agree."""
    values = [result[key] for result in _results(metrics)]
    lowest, highest = format(min(values), spec), format(max(values), spec)
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _errors_title(metrics: Metrics) -> str:
    """Caption the table of errors: what was scored, and what its intervals allow for."""
    seeds = len(metrics["seeds"])
    contrasts = sum(len(result["contrasts"]) for result in _results(metrics))
    averaged = f", as the mean ± SD of {seeds} seeds" if seeds > 1 else ""
    units = "subjects and seeds" if seeds > 1 else "subjects"
    return (
        f"{metrics['data']}, {metrics['part']}: {_range_text(metrics, 'subjects')} subjects, "
        f"{_range_text(metrics, 'windows')} windows ({_range_text(metrics, 'coverage', '.0%')} of "
        f"those with a reference). MAE in mmHg{averaged}. The last columns subtract the best "
        f"baseline's MAE. Their paired intervals are over {units}, at 95% for all {contrasts} "
        "differences at once (Bonferroni)."
    )


def _errors_table(metrics: Metrics) -> TextTable:
    """Tabulate each model's MAE and R², and its difference from the best baseline."""

    def cells(result: Metrics, name: str) -> list[str]:
        sbp, dbp = (result["models"][name][target] for target in PRESSURES)
        contrasts = contrasts_of(result, name, against_baseline=True)
        differences = [difference_text(contrast) for contrast in contrasts] or ["", ""]
        return [_mae_cell(sbp), _mae_cell(dbp), number(sbp["r2"], "z.2f"), *differences]

    header = ["SBP MAE", "DBP MAE", "SBP R²", "SBP − baseline", "DBP − baseline"]
    return _model_table(_errors_title(metrics), header, _rows(metrics, cells))


def _verdicts_table(metrics: Metrics) -> TextTable:
    """Tabulate the verdict on each model against the best baseline and against the first model."""
    rows = []
    for result in _results(metrics):
        for name in result["models"]:
            for against_baseline in (True, False):
                if contrasts := contrasts_of(result, name, against_baseline):
                    against = "best baseline" if against_baseline else contrasts[0]["against"]
                    verdicts = [verdict_text(contrast) for contrast in contrasts]
                    rows.append([result_label(result), name, against, *verdicts])
    header = ["validation", "model", "against", "SBP", "DBP"]
    return TextTable("The verdicts of those intervals.", header, rows, labels=len(header))


def _against_first_table(metrics: Metrics) -> TextTable:
    """Tabulate each further model's difference in MAE from the first model."""

    def cells(result: Metrics, name: str) -> list[str]:
        contrasts = contrasts_of(result, name, against_baseline=False)
        return [difference_text(contrast) for contrast in contrasts]

    title = f"MAE minus that of {next(iter(metrics['models']))}, in mmHg. Below zero is better."
    return _model_table(title, ["SBP", "DBP"], _rows(metrics, cells))


def _seeds_table(metrics: Metrics) -> TextTable:
    """Tabulate each seed's MAE, for the models that vary with the seed."""

    def cells(result: Metrics, name: str) -> list[str]:
        sbp, dbp = (result["models"][name][target] for target in PRESSURES)
        if not sbp.get("mae_seed_sd"):
            return []
        pairs = zip(sbp["mae_by_seed"], dbp["mae_by_seed"], strict=True)
        return [f"{sbp_mae:.1f} / {dbp_mae:.1f}" for sbp_mae, dbp_mae in pairs]

    header = [f"seed {seed}" for seed in metrics["seeds"]]
    return _model_table("SBP / DBP MAE of each seed, in mmHg.", header, _rows(metrics, cells))


def _learning_curve_table(metrics: Metrics) -> TextTable:
    """Tabulate each model's MAE, with a column for each number of training subjects."""
    points = [point for result in _results(metrics) for point in result.get("learning_curve", [])]
    sizes = sorted({point["train_subjects"] for point in points})

    def cells(result: Metrics, name: str) -> list[str]:
        maes = {
            (point["train_subjects"], point["target"]): number(point["mae"])
            for point in result.get("learning_curve", [])
            if point["model"] == name
        }
        if not maes:
            return []
        return [f"{maes.get((n, 'sbp'), '–')} / {maes.get((n, 'dbp'), '–')}" for n in sizes]

    title = "SBP / DBP MAE in mmHg by the number of subjects fitted on, on the same scored windows."
    return _model_table(title, [str(size) for size in sizes], _rows(metrics, cells))


def agreement_table(metrics: Metrics) -> TextTable:
    """Tabulate each model's mean error, its SD, and the correlation with the reference."""

    def cells(result: Metrics, name: str) -> list[str]:
        row = []
        for target in PRESSURES:
            errors = result["models"][name][target]
            row += [
                number(errors["me"], "+z.1f"),
                number(errors["sd"]),
                number(errors["r"], "z.2f"),
            ]
        return row

    title = "Mean error and its SD in mmHg, and correlation."
    header = [f"{target.upper()} {key}" for target in PRESSURES for key in ("ME", "SD", "r")]
    return _model_table(title, header, _rows(metrics, cells))


def comparison_tables(metrics: Metrics) -> list[TextTable]:
    """Return the tables that the console and the report show, leaving out those with no rows."""
    tables = [
        _errors_table(metrics),
        _against_first_table(metrics),
        _verdicts_table(metrics),
        _seeds_table(metrics),
        _learning_curve_table(metrics),
    ]
    return [table for table in tables if table.rows]


def all_notes(metrics: Metrics) -> list[str]:
    """Return the first result's notes, and each further caution under the first result with it."""
    further: dict[str, str] = {}
    for key, result in metrics["schemes"].items():
        for caution in result["cautions"]:
            if caution not in metrics["notes"]:
                further.setdefault(caution, f"{key}: {caution}")
    return [*metrics["notes"], *further.values()]
