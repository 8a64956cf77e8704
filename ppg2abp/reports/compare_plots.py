"""Figures of a comparison."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppg2abp.evaluation.beat_fits import FittedBeat
from ppg2abp.evaluation.scores import Scores
from ppg2abp.models.trivial import BASELINES
from ppg2abp.reports.compare_tables import contrasts_of
from ppg2abp.reports.page import BLUE, GREY, INK, PALE, RED, new_figure, short_label, styled

SHOWN_COEFFICIENTS = 12
BASELINE_DASHES = ["--", ":", "-.", (0, (6, 1, 1, 1, 1, 1))]


def _draw_difference(axes: Axes, row: int, contrast: Mapping[str, Any]) -> None:
    """Draw a difference in MAE as a dot on its interval, at height `row`. A leak makes it red."""
    colour = RED if contrast["verdict"] == "leak" else BLUE
    axes.plot(contrast["difference"], row, "o", color=colour, ms=5)
    if contrast["difference_ci"]:
        axes.plot(contrast["difference_ci"], [row, row], color=colour)


@styled
def gains(results: Mapping[str, Scores]) -> Figure:
    """Plot each model's MAE minus the best baseline's, with its interval, for each result."""
    rows = [
        (key, name)
        for key, result in results.items()
        for name in result.metrics["models"]
        if name not in BASELINES
    ]
    figure = new_figure(0.9 + 0.22 * len(rows))
    panels = dict(zip(("sbp", "dbp"), figure.subplots(1, 2, sharey=True), strict=True))
    for row, (key, name) in enumerate(rows):
        starts_a_result = row > 0 and key != rows[row - 1][0]
        for contrast in contrasts_of(results[key].metrics, name, against_baseline=True):
            axes = panels[contrast["target"]]
            _draw_difference(axes, row, contrast)
            if starts_a_result:
                axes.axhline(row - 0.5, color=PALE, lw=0.8)
    for target, axes in panels.items():
        axes.axvline(0, color=INK, lw=0.8)
        axes.set(title=target.upper(), xlabel="MAE − the best baseline's (mmHg); left is better")
    labels = [f"{key}: {name}" if len(results) > 1 else name for key, name in rows]
    panels["sbp"].set(yticks=range(len(rows)), yticklabels=labels, ylim=(len(rows) - 0.5, -0.5))
    return figure


def _draw_curves(axes: Axes, points: pd.DataFrame) -> dict[Any, Any]:
    """Draw each model's MAE against its number of training subjects, and return the lines by name.

    Bars show the SD over seeds. Baselines are grey, and differ by their dashes.
    """
    lines: dict[Any, Any] = {}
    dashes = cycle(BASELINE_DASHES)
    for name, curve in points.groupby("model", sort=False):
        subjects, mae, sd = curve[["train_subjects", "mae", "mae_seed_sd"]].to_numpy(float).T
        if name in BASELINES:
            (lines[name],) = axes.plot(subjects, mae, color=GREY, ls=next(dashes), marker=".")
        else:
            lines[name] = axes.errorbar(subjects, mae, sd, marker="o")
    sizes = points["train_subjects"].unique()
    axes.set(xscale="log", xlabel="subjects fitted on", ylabel="MAE (mmHg)")
    axes.set_xticks(sizes, sizes)
    axes.minorticks_off()
    return lines


@styled
def learning_curves(results: Mapping[str, Scores]) -> Figure:
    """Plot MAE by the number of training subjects, with an SBP and a DBP panel for each result."""
    figure = new_figure(3.0 * len(results))
    rows = figure.subplots(len(results), 2, squeeze=False)
    for panels, (key, result) in zip(rows, results.items(), strict=True):
        points = pd.DataFrame(result.metrics["learning_curve"]).fillna({"mae_seed_sd": 0.0})
        for axes, target in zip(panels, ("sbp", "dbp"), strict=True):
            lines = _draw_curves(axes, points[points["target"] == target])
            axes.set_title(f"{target.upper()}, {key}")
        panels[-1].legend(lines.values(), lines.keys(), loc="upper left", bbox_to_anchor=(1, 1))
    return figure


@styled
def coefficients(rows: list[dict[str, Any]]) -> Figure:
    """Plot a regression's largest standardised coefficients, with their SD over the folds."""
    table = pd.DataFrame(rows)
    size = table[["sbp", "dbp"]].abs().sum(axis=1)
    table = table.loc[size.nlargest(SHOWN_COEFFICIENTS).index[::-1]]  # bars are drawn bottom up
    figure = new_figure(0.9 + 0.22 * len(table))
    for axes, target in zip(figure.subplots(1, 2, sharey=True), ("sbp", "dbp"), strict=True):
        axes.barh(table["feature"], table[target], 0.7, xerr=table[f"{target}_sd"], ecolor=GREY)
        axes.axvline(0, color=INK, lw=0.8)
        axes.set(title=target.upper(), xlabel="mmHg for one standard deviation")
    return figure


@styled
def beats(examples: Sequence[FittedBeat]) -> Figure:
    """Plot each example beat in a panel, under the curves that the pulse models fitted to it."""
    figure = new_figure(2.8)
    panels = figure.subplots(1, len(examples), sharey=True, squeeze=False)[0]
    for axes, example in zip(panels, examples, strict=True):
        axes.plot(example.time_s, example.beat, color=PALE, lw=5, label="beat")
        for name, curve in example.curves.items():
            axes.plot(example.time_s, curve, label=name)
        axes.set(title=f"{example.label}: {short_label(example.record, 28)}", xlabel="time (s)")
    panels[0].set_ylabel("PPG, scaled")
    panels[0].legend()
    return figure
