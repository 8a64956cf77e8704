"""Figures of a comparison."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ppg2abp.evaluation.beat_fits import FittedBeat
from ppg2abp.evaluation.scores import Scores
from ppg2abp.models.trivial import BASELINES
from ppg2abp.reports.page import BLUE, GREY, INK, PALE, RED, new_figure, styled

SHOWN_COEFFICIENTS = 12


@styled
def gains(results: Mapping[str, Scores]) -> Figure:
    """Each model's MAE less the best trivial guess's, with its interval."""
    rows = [
        (key, name)
        for key, result in results.items()
        for name in result.metrics["models"]
        if name not in BASELINES
    ]
    figure = new_figure(0.9 + 0.22 * len(rows))
    for axes, target in zip(figure.subplots(1, 2, sharey=True), ("sbp", "dbp"), strict=True):
        axes.axvline(0, color=INK, lw=0.8)
        for place, (key, name) in enumerate(rows):
            metrics = results[key].metrics
            own = (e for e in metrics["contrasts"] if (e["model"], e["target"]) == (name, target))
            found = next(each for each in own if each["against"] in BASELINES)
            colour = RED if metrics["optimistic"] or name in metrics["audit"]["models"] else BLUE
            axes.plot(found["difference"], place, "o", color=colour, ms=5)
            if interval := found["difference_ci"]:
                axes.plot(interval, [place, place], color=colour)
            if place and key != rows[place - 1][0]:
                axes.axhline(place - 0.5, color=PALE, lw=0.8)
        axes.set(title=target.upper(), xlabel="MAE − the trivial guess's (mmHg); left is better")
    labels = [f"{key}: {name}" if len(results) > 1 else name for key, name in rows]
    figure.axes[0].set(yticks=range(len(rows)), yticklabels=labels, ylim=(len(rows) - 0.5, -0.5))
    return figure


@styled
def learning_curves(results: Mapping[str, Scores]) -> Figure:
    """MAE by the number of training subjects, a row of panels for each result."""
    figure = new_figure(3.0 * len(results))
    panels = figure.subplots(len(results), 2, squeeze=False)
    for row, (key, result) in zip(panels, results.items(), strict=True):
        points = pd.DataFrame(result.metrics["learning_curve"]).fillna({"mae_seed_sd": 0.0})
        for axes, target in zip(row, ("sbp", "dbp"), strict=True):
            lines, dashes = {}, cycle(["--", ":", "-.", (0, (6, 1, 1, 1, 1, 1))])
            for name, own in points[points["target"] == target].groupby("model", sort=False):
                x, y, spread = own[["train_subjects", "mae", "mae_seed_sd"]].to_numpy(float).T
                if name in BASELINES:
                    (lines[name],) = axes.plot(x, y, color=GREY, ls=next(dashes), marker=".")
                else:
                    lines[name] = axes.errorbar(x, y, spread, marker="o")
            sizes = points["train_subjects"].unique()
            axes.set(title=f"{target.upper()}, {key}", xscale="log", ylabel="MAE (mmHg)")
            axes.set(xlabel="subjects fitted on", xticks=sizes, xticklabels=sizes)
            axes.minorticks_off()
        axes.legend(lines.values(), lines, loc="upper left", bbox_to_anchor=(1, 1))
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
