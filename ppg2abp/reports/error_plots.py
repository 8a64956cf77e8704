"""Figures of a model's errors. `scored` is the table that `evaluation.sums` describes."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    styled,
)

if TYPE_CHECKING:
    from ppg2abp.evaluation.scores import Example, Scores

MAX_POINTS = 5000
PRESSURES = ("sbp", "dbp", "map")
GUESS_COLOURS = {
    "hold_cuff": GREY,
    "blend": INK,
    "mean": PALE,
    "demographics": "#aab4be",
    "hr_clock": AMBER,
}
AXIS_CHARACTERS = 75  # that fit side by side under one panel


def colours(names: Sequence[str]) -> list[str]:
    """A guess has the same colour in every figure."""
    own = cycle([BLUE, SKY, GREEN, PINK])
    return [GUESS_COLOURS.get(name) or next(own) for name in names]


def cloud(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str = BLUE) -> None:
    """A seeded sample of the points, and always the extremes."""
    sample = np.random.default_rng(0).permutation(len(x))[:MAX_POINTS]
    ends = [x.argmin(), x.argmax(), y.argmin(), y.argmax()] if len(x) else sample
    shown = np.union1d(sample, ends)
    size, alpha = (5, 0.7) if len(shown) < 300 else (3, 0.25)
    axes.plot(x[shown], y[shown], "o", ms=size, mew=0, alpha=alpha, color=colour, rasterized=True)


def _panels(
    scored: pd.DataFrame, name: str, targets: Sequence[str]
) -> tuple[Figure, list[tuple[Axes, str, np.ndarray, np.ndarray]]]:
    figure = new_figure(3.4)
    return figure, [
        (axes, t.upper(), scored[f"{name}_{t}"].to_numpy(float), scored[f"ref_{t}"].to_numpy(float))
        for axes, t in zip(figure.subplots(1, len(targets), squeeze=False)[0], targets, strict=True)
    ]


@styled
def bland_altman(scores: "Scores", name: str, targets: Sequence[str] = PRESSURES) -> Figure:
    """The bias and the limits of agreement come from every window, drawn or not."""
    figure, panels = _panels(scores._sample, name, targets)
    for axes, title, estimate, truth in panels:
        error, found = estimate - truth, scores.metrics["models"][name][title.lower()]
        cloud(axes, (estimate + truth) / 2, error)
        axes.axhline(0, color=GREY, lw=0.6)
        axes.axhline(found["me"], color=RED)
        title += f": bias {found['me']:+.1f}"
        if found["sd"] is not None:
            limits = found["me"] + np.array([-1.96, 1.96]) * found["sd"]
            title += ", limits {:+.1f} to {:+.1f}".format(*limits)
            for limit in limits:
                axes.axhline(limit, color=RED, ls="--", lw=0.9)
        axes.set(title=title, xlabel="mean of estimate and reference (mmHg)")
    figure.axes[0].set_ylabel("estimate − reference (mmHg)")
    return figure


@styled
def scatter(scored: pd.DataFrame, name: str, targets: Sequence[str] = PRESSURES) -> Figure:
    figure, panels = _panels(scored, name, targets)
    for axes, title, estimate, truth in panels:
        cloud(axes, truth, estimate)
        ends = (min(truth.min(), estimate.min()) - 5, max(truth.max(), estimate.max()) + 5)
        axes.plot(ends, ends, color=GREY, lw=0.9)
        axes.set(title=title, xlabel="reference (mmHg)", xlim=ends, ylim=ends)
    figure.axes[0].set_ylabel("estimate (mmHg)")
    return figure


@styled
def waveforms(examples: Sequence["Example"]) -> Figure:
    """A row an example: its PPG, and its estimated ABP over the reference."""
    figure = new_figure(0.5 + 1.7 * len(examples))
    rows = figure.subplots(len(examples), 2, squeeze=False, sharex=True, width_ratios=[2, 3])
    for (left, right), example in zip(rows, examples, strict=True):
        time_s = np.arange(len(example.ppg)) / example.fs_hz
        left.plot(time_s, example.ppg, color=GREY)
        record = "".join(filter(str.isprintable, example.record[-32:]))
        left.set(title=f"{record} at {example.start_s:.0f} s", ylabel="PPG", yticks=[])
        right.plot(time_s, example.reference, color=INK, label="reference")
        right.plot(time_s, example.estimate, color=RED, label="estimate")
        mae = np.nanmean(np.abs(example.estimate - example.reference))
        right.set(title=f"{example.label}: MAE {mae:.1f} mmHg", ylabel="ABP (mmHg)")
    rows[0, 1].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97), borderaxespad=0)
    for axes in rows[-1]:
        axes.set_xlabel("time (s)")
    return figure


@styled
def by_group(rows: Sequence[dict[str, Any]], names: Sequence[str]) -> Figure:
    """MAE in each group of a breakdown, for a model and then its rivals."""
    table = pd.DataFrame(rows).astype({"group": str}).set_index(["model", "group"])
    sizes = table["windows"].xs(names[0])
    figure, width = new_figure(2.5), 0.8 / len(names)
    for axes, target in zip(figure.subplots(1, 2), ("sbp", "dbp"), strict=True):
        for number, (name, colour) in enumerate(zip(names, colours(names), strict=True)):
            places = np.arange(len(sizes)) - 0.4 + (number + 0.5) * width
            axes.bar(places, table[f"{target}_mae"].xs(name), width, color=colour, label=name)
        labels = [f"{group[:20]}\nn = {n:,}" for group, n in sizes.items()]
        if (
            len(labels) * max(len(line) for each in labels for line in each.split("\n"))
            < AXIS_CHARACTERS
        ):
            axes.set_xticks(range(len(sizes)), labels)
        else:
            labels = [label.replace("\n", ", ") for label in labels]
            axes.set_xticks(range(len(sizes)), labels, rotation=35, ha="right", size=8)
            figure.set_figheight(3.3)
        axes.set_ylabel(f"{target.upper()} MAE (mmHg)")
    bars, _ = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles=bars, loc="outside upper left", ncols=len(names))
    return figure


@styled
def by_subject(subjects: Sequence[dict[str, Any]], own: dict[str, Any]) -> Figure:
    """Each subject's MAE against the trivial guess's. `own` is the model's part of metrics.json."""
    table, figure = pd.DataFrame(subjects), new_figure(3.2)
    for axes, target in zip(figure.subplots(1, 2), ("sbp", "dbp"), strict=True):
        rival, model = table[f"{target}_trivial"].to_numpy(), table[f"{target}_mae"].to_numpy()
        cloud(axes, rival, model)
        ends = (0, 1.05 * max(rival.max(), model.max(), 1))
        axes.plot(ends, ends, color=GREY, lw=0.9)
        axes.set(xlim=ends, ylim=ends, ylabel="the model's MAE (mmHg)")
        axes.set_xlabel(f"MAE of {own[target]['trivial']} (mmHg)")
        axes.set_title(f"{target.upper()}: better in {(model < rival).sum()} of {len(table)}")
    return figure
