"""Figures of a model's errors. `scored` is the table that `evaluation.sums` describes."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppg2abp.evaluation.scores import Example, Scores
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.reports.page import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    INK,
    PALE,
    PINK,
    RED,
    SKY,
    new_figure,
    short_label,
    styled,
)

MAX_POINTS = 5000
BASELINE_COLOURS = {
    "hold_cuff": GREY,
    "blend": INK,
    "mean": PALE,
    "demographics": "#aab4be",
    "hr_clock": AMBER,
}
AXIS_CHARACTERS = 75  # that fit side by side under one panel


def colours(names: Sequence[str]) -> list[str]:
    """Choose a colour for each model. A baseline has the same one in every figure."""
    model_colours = cycle([BLUE, SKY, GREEN, PINK])
    return [BASELINE_COLOURS.get(name) or next(model_colours) for name in names]


def cloud(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str = BLUE) -> None:
    """Draw points as dots: all of a few, or of many a fixed sample that keeps the extremes."""
    if not len(x):
        return
    sample = np.random.default_rng(0).permutation(len(x))[:MAX_POINTS]
    shown = np.union1d(sample, [x.argmin(), x.argmax(), y.argmin(), y.argmax()])
    size, alpha = (5, 0.7) if len(shown) < 300 else (3, 0.25)
    axes.plot(x[shown], y[shown], "o", ms=size, mew=0, alpha=alpha, color=colour, rasterized=True)


@styled
def bland_altman(scores: Scores, name: str, targets: Sequence[str] = TARGETS) -> Figure:
    """Plot a model's errors against the mean of estimate and reference, a panel for each target.

    The dots are a sample, but the bias and the limits of agreement come from every window.
    """
    figure = new_figure(3.4)
    panels = figure.subplots(1, len(targets), squeeze=False)[0]
    for axes, target in zip(panels, targets, strict=True):
        estimate, reference = (
            scores._sample[[f"{name}_{target}", f"ref_{target}"]].to_numpy(float).T
        )
        errors = scores.metrics["models"][name][target]
        cloud(axes, (estimate + reference) / 2, estimate - reference)
        axes.axhline(0, color=GREY, lw=0.6)
        axes.axhline(errors["me"], color=RED)
        title = f"{target.upper()}: bias {errors['me']:+.1f}"
        if errors["sd"] is not None:
            low, high = errors["me"] - 1.96 * errors["sd"], errors["me"] + 1.96 * errors["sd"]
            title += f", limits {low:+.1f} to {high:+.1f}"
            for limit in (low, high):
                axes.axhline(limit, color=RED, ls="--", lw=0.9)
        axes.set(title=title, xlabel="mean of estimate and reference (mmHg)")
    panels[0].set_ylabel("estimate − reference (mmHg)")
    return figure


@styled
def scatter(scored: pd.DataFrame, name: str) -> Figure:
    """Plot a model's SBP, DBP and MAP against the reference, with the line of identity."""
    figure = new_figure(3.4)
    panels = figure.subplots(1, len(TARGETS))
    for axes, target in zip(panels, TARGETS, strict=True):
        pairs = scored[[f"ref_{target}", f"{name}_{target}"]].to_numpy(float)
        cloud(axes, pairs[:, 0], pairs[:, 1])
        ends = (pairs.min() - 5, pairs.max() + 5)
        axes.plot(ends, ends, color=GREY, lw=0.9)
        axes.set(title=target.upper(), xlabel="reference (mmHg)", xlim=ends, ylim=ends)
    panels[0].set_ylabel("estimate (mmHg)")
    return figure


@styled
def waveforms(examples: Sequence[Example]) -> Figure:
    """Plot a row for each example window: its PPG, and its estimated ABP over the reference."""
    figure = new_figure(0.5 + 1.7 * len(examples))
    rows = figure.subplots(len(examples), 2, squeeze=False, sharex=True, width_ratios=[2, 3])
    for (ppg_axes, abp_axes), example in zip(rows, examples, strict=True):
        time_s = np.arange(len(example.ppg)) / example.fs_hz
        ppg_axes.plot(time_s, example.ppg, color=GREY)
        place = f"{short_label(example.record, 32)} at {example.start_s:.0f} s"
        ppg_axes.set(title=place, ylabel="PPG", yticks=[])
        abp_axes.plot(time_s, example.reference, color=INK, label="reference")
        abp_axes.plot(time_s, example.estimate, color=RED, label="estimate")
        abp_axes.set(title=f"{example.label}: MAE {example.mae:.1f} mmHg", ylabel="ABP (mmHg)")
    rows[0, 1].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97), borderaxespad=0)
    for axes in rows[-1]:
        axes.set_xlabel("time (s)")
    return figure


def _label_groups(figure: Figure, windows: pd.Series) -> None:
    """Write each group's name and count of windows under every panel, aslant if they are long."""
    labels = [(group[:20], f"n = {count:,}") for group, count in windows.items()]
    longest = max(len(line) for label in labels for line in label)
    places = range(len(labels))
    for axes in figure.axes:
        if len(labels) * longest < AXIS_CHARACTERS:
            axes.set_xticks(places, ["\n".join(label) for label in labels])
        else:
            one_line = [", ".join(label) for label in labels]
            axes.set_xticks(places, one_line, rotation=35, ha="right", size=8)
            figure.set_figheight(3.3)


@styled
def by_group(rows: Sequence[dict[str, Any]], names: Sequence[str]) -> Figure:
    """Plot the SBP and DBP MAE in each group of a breakdown, with a bar for each model."""
    table = pd.DataFrame(rows).astype({"group": str}).set_index(["model", "group"])
    windows = table["windows"].xs(names[0])
    figure, bar_width = new_figure(2.5), 0.8 / len(names)
    for axes, target in zip(figure.subplots(1, 2), ("sbp", "dbp"), strict=True):
        for number, (name, colour) in enumerate(zip(names, colours(names), strict=True)):
            centres = np.arange(len(windows)) - 0.4 + (number + 0.5) * bar_width
            axes.bar(centres, table[f"{target}_mae"].xs(name), bar_width, color=colour, label=name)
        axes.set_ylabel(f"{target.upper()} MAE (mmHg)")
    _label_groups(figure, windows)
    bars, _ = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles=bars, loc="outside upper left", ncols=len(names))
    return figure


@styled
def by_subject(subjects: Sequence[dict[str, Any]], figures: dict[str, Any]) -> Figure:
    """Plot each subject's MAE with the model against that with the best baseline.

    `figures` is the model's part of metrics.json, which names that baseline.
    """
    table, figure = pd.DataFrame(subjects), new_figure(3.6)
    for axes, target in zip(figure.subplots(1, 2), ("sbp", "dbp"), strict=True):
        baseline, model = table[[f"{target}_baseline_mae", f"{target}_mae"]].to_numpy().T
        ends = (0, 1.05 * max(baseline.max(), model.max(), 1))
        axes.fill_between(ends, ends, color=GREEN, alpha=0.07, lw=0)
        axes.text(0.98, 0.03, "the model is closer", ha="right", transform=axes.transAxes)
        axes.text(0.02, 0.94, "the baseline is closer", transform=axes.transAxes)
        axes.plot(ends, ends, color=GREY, lw=0.9)
        cloud(axes, baseline, model)
        axes.set(xlim=ends, ylim=ends, ylabel="MAE of the model (mmHg)")
        axes.set_xlabel(f"MAE of the best baseline, {figures[target]['trivial']} (mmHg)")
        wins = (model < baseline).sum()
        axes.set_title(f"{target.upper()}: the model is closer for {wins} of {len(table)}")
    return figure
