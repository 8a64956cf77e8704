"""Curves of error and coverage against the level of each corruption."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ppg2abp.reports.page import GREEN, GREY, RED, new_figure, short_label, styled

SIDE_BY_SIDE = 5
PLOTTED = ("sbp", "dbp")
LEAST_SPAN_MMHG = 2  # of an axis, so that a hundredth of a mmHg does not look like a failure
LINEAR_MMHG = 50  # errors that reach beyond this get a log scale


def _draw_errors(axes: Axes, rows: pd.DataFrame) -> None:
    """Draw each model's MAE at one corruption's levels, with the gate on and off."""
    for number, (model, own) in enumerate(rows.groupby("model", sort=False)):
        colour, name = f"C{number}", short_label(model)
        axes.plot(own["mae"].to_numpy(float), color=colour, marker="o", ms=3, label=f" {name}")
        ungated = own["ungated_mae"].to_numpy(float)
        axes.plot(ungated, color=colour, ls="--", lw=0.9, label=f" {name}, gate off")
    # All models have the same windows, and so the same best baseline.
    baseline, ungated = own[["baseline_mae", "ungated_baseline_mae"]].to_numpy(float).T
    axes.plot(baseline, color=GREY, marker=".", ms=3, zorder=1, label=" best baseline")
    axes.plot(ungated, color=GREY, ls="--", lw=0.9, zorder=1, label=" best baseline, gate off")


def _draw_coverage(axes: Axes, levels: pd.DataFrame, unit: str) -> None:
    """Draw the share that was scored at each level as a bar, or say that there was nothing."""
    places = np.arange(len(levels))
    axes.bar(places, 100 * levels["coverage"], 0.6, color=GREEN, alpha=0.5)
    for place, (note, share) in enumerate(zip(levels["note"], levels["coverage"], strict=True)):
        if note:
            words = note.replace(" ", "\n")
            axes.text(place, 4, words, color=RED, size=7, rotation=90, ha="center", va="bottom")
        else:
            percent = "<1" if share < 0.005 else f"{100 * share:.0f}"
            axes.text(place, 100 * share + 2, percent, size=7, ha="center")
    axes.set_xticks(places, [f"{level:g}" for level in levels["level"]])
    axes.set(xlabel=short_label(unit, 30), ylim=(0, 115), yticks=[0, 50, 100])


def _scale_errors(axes: Axes) -> None:
    """Widen a row of panels whose errors barely differ, or log one that a huge error flattens."""
    low, high = axes.get_ylim()
    if high - low < LEAST_SPAN_MMHG:
        bottom = max((low + high - LEAST_SPAN_MMHG) / 2, 0)
        axes.set_ylim(bottom, bottom + LEAST_SPAN_MMHG)
    elif high > LINEAR_MMHG:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()


def _side_by_side(table: pd.DataFrame, units: Mapping[str, str]) -> Figure:
    """Plot a column for each of these corruptions: its errors above its coverage."""
    figure = new_figure(4.8)
    panels = figure.subplots(3, SIDE_BY_SIDE, sharex="col", sharey="row", height_ratios=[3, 3, 2])
    for unused in panels[:, len(units) :].ravel():
        unused.set_visible(False)
    for column, (name, unit) in zip(panels.T, units.items(), strict=False):
        rows = table[table["corruption"] == name]
        for axes, target in zip(column, PLOTTED, strict=False):
            _draw_errors(axes, rows[rows["target"] == target])
        _draw_coverage(column[-1], rows.drop_duplicates("level"), unit)
        column[0].set_title(short_label(name))
    labels = [*(f"{target.upper()} MAE (mmHg)" for target in PLOTTED), "coverage (%)"]
    for axes, label in zip(panels[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    for axes in panels[:-1, 0]:
        _scale_errors(axes)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=6)
    return figure


@styled
def curves(metrics: Mapping[str, Any]) -> list[Figure]:
    """Plot the curves in a metrics.json, a few corruptions to a figure. It may have none."""
    if not metrics.get("robustness"):
        return []
    table, units = pd.DataFrame(metrics["robustness"]), [*metrics["corruptions"]["units"].items()]
    return [
        _side_by_side(table, dict(units[first : first + SIDE_BY_SIDE]))
        for first in range(0, len(units), SIDE_BY_SIDE)
    ]
