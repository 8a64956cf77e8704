"""Figures for the ESH's tests: following changes, and means over a day."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppg2abp.evaluation.ambulatory import MEASURES
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import ZONE_MMHG
from ppg2abp.evaluation.tracking import PRESSURES
from ppg2abp.reports.error_plots import cloud, colours
from ppg2abp.reports.page import GREY, WASH, new_figure, number, short_label, styled

TITLES = {"24h": "24 h mean", "awake": "awake mean", "asleep": "asleep mean", "dip": "dip"}
MARKERS = "osx+^v"


def _draw_quadrants(axes: Axes, limit_mmhg: float) -> None:
    """Draw the axes of a four-quadrant plot, and shade the true changes too small to count."""
    axes.axvspan(-ZONE_MMHG, ZONE_MMHG, color=WASH, lw=0, zorder=0)
    axes.axhline(0, color=GREY, lw=0.6)
    axes.axvline(0, color=GREY, lw=0.6)
    axes.axline((0, 0), slope=1, color=GREY, lw=0.6, ls="--")
    ends = (-limit_mmhg, limit_mmhg)
    axes.set(xlim=ends, ylim=ends, xlabel="true change (mmHg)")


@styled
def quadrants(scores: Scores, names: Sequence[str]) -> Figure:
    """Plot estimated changes against true ones, with a panel for each pressure and model.

    The panels of one pressure share a scale, and each title gives the concordance.
    """
    figure, sample = new_figure(3.1), scores._sample.dropna(subset="ref_sbp_change")
    panels = iter(figure.subplots(1, len(PRESSURES) * len(names)))
    for target in PRESSURES:
        changes = {name: sample[f"{name}_{target}_change"].to_numpy(float) for name in names}
        true = sample[f"ref_{target}_change"].to_numpy(float)
        largest_mmhg = np.abs([true, *changes.values()]).max(initial=ZONE_MMHG)
        for name, colour in zip(names, colours(names), strict=True):
            axes = next(panels)
            _draw_quadrants(axes, 1.08 * largest_mmhg)
            cloud(axes, true, changes[name], colour)
            concordance = scores.metrics["models"][name]["tracking"][target]["concordance"]
            axes.set_title(f"{target.upper()}, {short_label(name)}: {number(concordance, '.0%')}")
    figure.axes[0].set_ylabel("estimated change (mmHg)")
    return figure


@styled
def day_agreement(days: pd.DataFrame, names: Sequence[str]) -> Figure:
    """Plot each person's estimated 24-hour, awake and asleep SBP and dip against the reference's.

    `days` has a row for each subject and measure. The first model is drawn on top.
    """
    figure = new_figure(3.1)
    for axes, measure in zip(figure.subplots(1, len(MEASURES)), MEASURES, strict=True):
        people = days.xs(measure, level="measure")
        for place, (name, colour) in enumerate(zip(names, colours(names), strict=True)):
            style = {"ms": 5, "color": colour, "label": name, "zorder": 9 - place, "alpha": 0.85}
            estimate = people[f"{name}_sbp"]
            axes.plot(people["ref_sbp"], estimate, MARKERS[place], rasterized=True, **style)
        values = people[[f"{name}_sbp" for name in ("ref", *names)]].to_numpy()
        ends = (values.min() - 4, values.max() + 4)
        axes.plot(ends, ends, color=GREY, lw=0.9)
        axes.set(title=f"SBP, {TITLES[measure]}", xlim=ends, ylim=ends)
        axes.set_xlabel("reference (%)" if measure == "dip" else "reference (mmHg)")
    figure.axes[0].set_ylabel("estimate")
    marks, _ = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles=marks, loc="outside upper left", ncols=len(names))
    return figure


@styled
def uncertainty(figures: dict[str, Any]) -> Figure:
    """Plot how well a model's own SDs fit its errors, from its `figures` in metrics.json.

    The first panel is the share of references inside each interval that the SDs imply. The second
    is the error that is left when only the windows with the smallest SDs are kept.
    """
    figure = new_figure(3.1)
    reliability, kept = figure.subplots(1, 2)
    reliability.axline((0, 0), slope=1, color=GREY, lw=0.6, ls="--")
    for target, colour in zip(PRESSURES, colours(PRESSURES), strict=True):
        covered, errors = figures[target]["reliability"], figures[target]["error_by_share_kept"]
        label = f"{target.upper()}, CRPS {figures[target]['crps']:.1f} mmHg"
        reliability.plot(covered["level"], covered["coverage"], "o-", color=colour, label=label)
        kept.plot(errors["share"], errors["mae"], "o-", color=colour)
    reliability.set(xlim=(0, 1), ylim=(0, 1), xlabel="interval's level", ylabel="share inside it")
    kept.set(xlim=(0, 1.02), ylim=(0, None), xlabel="share of windows kept", ylabel="MAE (mmHg)")
    reliability.legend()
    return figure
