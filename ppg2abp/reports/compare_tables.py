"""The tables of a comparison, for the terminal, the report, Markdown and LaTeX alike."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from ppg2abp.data.schemes import SCHEMES
from ppg2abp.evaluation.tracking import PRESSURES
from ppg2abp.models.trivial import BASELINES
from ppg2abp.reports.markup import TextTable
from ppg2abp.reports.page import number, span

METRIC_LABELS = {"mape": "MAPE, %", "r": "r", "r2": "R²", "r_within": "mean r within subjects"}
Metrics = dict[str, Any]
#: The cells of one model in one result, or None to leave it out.
Cells = Callable[[Metrics, str], list[str] | None]


def paper_tables(paper: Metrics | None) -> Iterator[TextTable]:
    """One for each validation that the paper and this run both have."""
    if not paper or not paper["figures"]:
        return
    for validation, table in pd.DataFrame(paper["figures"]).groupby("validation", sort=False):
        metrics, rows = table["metric"].unique(), []
        for target, part in table.groupby("target", sort=False):
            cells: dict[str, dict[str, str]] = {name: {} for name in [*part["model"], "mean"]}
            for each in part.itertuples():
                cells[each.model][each.metric] = f"{each.measured:.2f} [{each.published:.2f}]"
                if pd.notna(each.trivial):
                    cells["mean"].setdefault(each.metric, number(each.trivial, ".2f"))
            rows += [
                [f"{str(target).upper()} {name}", *(found.get(metric, "") for metric in metrics)]
                for name, found in cells.items()
                if found
            ]
        scheme = SCHEMES.get(str(validation))
        mark = " (OPTIMISTIC)" if scheme and scheme.optimism else ""
        header = ["", *(METRIC_LABELS.get(metric, metric.upper()) for metric in metrics)]
        yield TextTable(f"{validation}{mark}: measured here [published]", header, rows)


def _results(metrics: Metrics) -> list[Metrics]:
    return [metrics, *metrics["schemes"].values()]


def result_label(result: Metrics) -> str:
    label = result["validation"] + f"+{result['calibration']}".removesuffix("+none")
    return label + f" ({'OPTIMISTIC' if result['optimistic'] else 'personal'})" * result["personal"]


def _table(metrics: Metrics, title: str, header: list[str], cells: Cells) -> TextTable:
    """A row for each result and model."""
    rows = []
    for result in _results(metrics):
        label = result_label(result)
        for name in result["models"]:
            if (own := cells(result, name)) is not None:
                rows.append([label, name + " LEAK" * (name in result["audit"]["models"]), *own])
                label = ""
    return TextTable(title, ["validation", "model", *header], rows, labels=2)


def _mae(found: Metrics) -> str:
    if not found.get("mae_seed_sd"):
        return number(found["mae"])
    return f"{found['mae']:.1f} ± {found['mae_seed_sd']:.2f}"


def _gaps(result: Metrics, name: str, to_guess: bool) -> list[str]:
    return [
        f"{each['difference']:+.1f}" + f" ({interval})" * bool(interval)
        for each in result["contrasts"]
        if each["model"] == name and (each["against"] in BASELINES) == to_guess
        for interval in [span(each["difference_ci"], "+.1f")]
    ]


def _range(metrics: Metrics, key: str, spec: str = "") -> str:
    values = [result[key] for result in _results(metrics)]
    return " to ".join(dict.fromkeys(format(end(values), spec) for end in (min, max)))


def _errors(metrics: Metrics) -> TextTable:
    def cells(result: Metrics, name: str) -> list[str]:
        sbp, dbp = (result["models"][name][target] for target in PRESSURES)
        gaps = _gaps(result, name, to_guess=True) or ["", ""]
        return [_mae(sbp), _mae(dbp), number(sbp["r2"], "z.2f"), *gaps]

    seeds, count = len(metrics["seeds"]), sum(len(each["contrasts"]) for each in _results(metrics))
    title = (
        f"{metrics['data']}, {metrics['part']}: {_range(metrics, 'subjects')} subjects, "
        f"{_range(metrics, 'windows')} windows ({_range(metrics, 'coverage', '.0%')} of those "
        "with a reference). "
        f"MAE in mmHg{f', as the mean ± SD of {seeds} seeds' * (seeds > 1)}. The last columns "
        "subtract the best trivial guess's MAE. Their paired intervals are over subjects"
        f"{' and seeds' * (seeds > 1)}, at 95% for all {count} differences at once (Bonferroni)."
    )
    header = ["SBP MAE", "DBP MAE", "SBP R²", "SBP − trivial", "DBP − trivial"]
    return _table(metrics, title, header, cells)


def _against_first(metrics: Metrics) -> TextTable:
    title = f"MAE minus that of {next(iter(metrics['models']))}, in mmHg. Below zero is better."
    return _table(metrics, title, ["SBP", "DBP"], lambda r, n: _gaps(r, n, to_guess=False) or None)


def _by_seed(metrics: Metrics) -> TextTable:
    def cells(result: Metrics, name: str) -> list[str] | None:
        sbp, dbp = (result["models"][name][target] for target in PRESSURES)
        if not sbp.get("mae_seed_sd"):
            return None
        pairs = zip(sbp["mae_by_seed"], dbp["mae_by_seed"], strict=True)
        return ["{:.1f} / {:.1f}".format(*pair) for pair in pairs]

    header = [f"seed {seed}" for seed in metrics["seeds"]]
    return _table(metrics, "SBP / DBP MAE of each seed, in mmHg.", header, cells)


def _learning_curve(metrics: Metrics) -> TextTable:
    def cells(result: Metrics, name: str) -> list[str] | None:
        own = [each for each in result.get("learning_curve", []) if each["model"] == name]
        maes = {(each["train_subjects"], each["target"]): each["mae"] for each in own}
        found = [" / ".join(number(maes.get((n, t))) for t in PRESSURES) for n in sizes]
        return found if own else None

    points = (each for result in _results(metrics) for each in result.get("learning_curve", []))
    sizes = sorted({each["train_subjects"] for each in points})
    title = "SBP / DBP MAE in mmHg by the number of subjects fitted on, on the same scored windows."
    return _table(metrics, title, [*map(str, sizes)], cells)


def agreement_table(metrics: Metrics) -> TextTable:
    def cells(result: Metrics, name: str) -> list[str]:
        specs = {"me": "+z.1f", "sd": ".1f", "r": "z.2f"}
        found = result["models"][name]
        return [number(found[t][key], spec) for t in PRESSURES for key, spec in specs.items()]

    header = [f"{target.upper()} {key}" for target in PRESSURES for key in ("ME", "SD", "r")]
    return _table(metrics, "Mean error and its SD in mmHg, and correlation.", header, cells)


def comparison_tables(metrics: Metrics) -> list[TextTable]:
    tables = (make(metrics) for make in (_errors, _against_first, _by_seed, _learning_curve))
    return [table for table in tables if table.rows]


def all_notes(metrics: Metrics) -> list[str]:
    """The first result's notes, and the cautions that only further ones have."""
    further = {
        text: f"{key}: {text}"
        for key, found in reversed(metrics["schemes"].items())
        for text in found["cautions"]
        if text not in metrics["notes"]
    }
    return [*metrics["notes"], *further.values()]
