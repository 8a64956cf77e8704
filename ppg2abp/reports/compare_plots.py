"""Figures of a comparison."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ppg2abp.evaluation.beat_fits import FittedBeat
from ppg2abp.evaluation.scores import Scores
from ppg2abp.models.trivial import TRIVIAL
from ppg2abp.reports.page import BLUE, GREY, INK, PALE, RED, new_figure, styled

SHOWN_COEFFICIENTS = 12


@styled
def gains(results: Mapping[str, Scores]) -> Figure:
    """Each model's MAE less the best trivial guess's, with its interval."""
    rows = [
        (key, name, found)
        for key, result in results.items()
        for name, found in result.metrics["models"].items()
        if name not in TRIVIAL
    ]
    figure = new_figure(0.9 + 0.22 * len(rows))
    for axes, target in zip(figure.subplots(1, 2, sharey=True), ("sbp", "dbp"), strict=True):
        axes.axvline(0, color=INK, lw=0.8)
        for place, (key, name, found) in enumerate(rows):
            metrics = results[key].metrics
            colour = RED if metrics["optimistic"] or name in metrics["audit"]["models"] else BLUE
            axes.plot(found[target]["difference"], place, "o", color=colour, ms=5)
            if interval := found[target]["difference_ci"]:
                axes.plot(interval, [place, place], color=colour)
            if place and key != rows[place - 1][0]:
                axes.axhline(place - 0.5, color=PALE, lw=0.8)
        axes.set(title=target.upper(), xlabel="MAE − the trivial guess's (mmHg); left is better")
    labels = [f"{key}: {name}" if len(results) > 1 else name for key, name, _ in rows]
    figure.axes[0].set(yticks=range(len(rows)), yticklabels=labels, ylim=(len(rows) - 0.5, -0.5))
    return figure


@styled
def coefficients(rows: list[dict[str, Any]]) -> Figure:
    """The largest standardised coefficients, with their standard deviation over the folds."""
    table = pd.DataFrame(rows)
    size = table[["sbp", "dbp"]].abs().sum(axis=1)
    table = table.loc[size.nlargest(SHOWN_COEFFICIENTS).index[::-1]]
    figure = new_figure(0.9 + 0.22 * len(table))
    for axes, target in zip(figure.subplots(1, 2, sharey=True), ("sbp", "dbp"), strict=True):
        axes.barh(table["feature"], table[target], 0.7, xerr=table[f"{target}_sd"], ecolor=GREY)
        axes.axvline(0, color=INK, lw=0.8)
        axes.set(title=target.upper(), xlabel="mmHg for one standard deviation")
    return figure


@styled
def beats(examples: Sequence[FittedBeat]) -> Figure:
    figure = new_figure(2.8)
    panels = figure.subplots(1, len(examples), sharey=True, squeeze=False)[0]
    for axes, example in zip(panels, examples, strict=True):
        axes.plot(example.time_s, example.beat, color=PALE, lw=5, label="beat")
        for name, curve in example.curves.items():
            axes.plot(example.time_s, curve, label=name)
        record = "".join(filter(str.isprintable, example.record[-28:]))
        axes.set(title=f"{example.label}: {record}", xlabel="time (s)")
    panels[0].set_ylabel("PPG, scaled")
    panels[0].legend()
    return figure
