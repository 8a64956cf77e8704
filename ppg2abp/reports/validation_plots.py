"""Figures for the ESH's tests: following changes, and means over a day."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ppg2abp.evaluation.ambulatory import MEASURES
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import ZONE_MMHG
from ppg2abp.evaluation.tracking import PRESSURES
from ppg2abp.reports.error_plots import cloud, colours
from ppg2abp.reports.page import GREY, WASH, new_figure, number, styled

TITLES = {"24h": "24 h mean", "awake": "awake mean", "asleep": "asleep mean", "dip": "dip"}


@styled
def quadrants(scores: Scores, names: Sequence[str]) -> Figure:
    """Estimated changes against true ones, all on one scale for each pressure."""
    figure, sample = new_figure(3.1), scores._sample.dropna(subset="ref_sbp_change")
    panels = iter(figure.subplots(1, 2 * len(names), squeeze=False)[0])
    for target in PRESSURES:
        true = sample[f"ref_{target}_change"].to_numpy(float)
        own = sample[[f"{name}_{target}_change" for name in names]].to_numpy(float).T
        limit = 1.08 * np.abs([true, *own]).max(initial=ZONE_MMHG)
        for name, estimated, colour in zip(names, own, colours(names), strict=True):
            axes, found = next(panels), scores.metrics["models"][name]["tracking"][target]
            axes.axvspan(-ZONE_MMHG, ZONE_MMHG, color=WASH, lw=0, zorder=0)
            for line in ([-limit, limit], [0, 0]), ([0, 0], [-limit, limit]):
                axes.plot(*line, color=GREY, lw=0.6)
            axes.axline((0, 0), slope=1, color=GREY, lw=0.6, ls="--")
            cloud(axes, true, estimated, colour)
            axes.set(xlim=(-limit, limit), ylim=(-limit, limit), xlabel="true change (mmHg)")
            axes.set_title(f"{target.upper()}, {name[-20:]}: {number(found['concordance'], '.0%')}")
    figure.axes[0].set_ylabel("estimated change (mmHg)")
    return figure


@styled
def day_agreement(days: pd.DataFrame, names: Sequence[str]) -> Figure:
    """Each person's SBP over 24 hours, awake and asleep, and their dip, against the reference's."""
    figure = new_figure(3.1)
    for axes, measure in zip(figure.subplots(1, len(MEASURES)), MEASURES, strict=True):
        own, unit = days.xs(measure, level="measure"), "%" if measure == "dip" else "mmHg"
        for place, (name, colour) in enumerate(zip(names, colours(names), strict=True)):
            style = {"ms": 5, "color": colour, "label": name, "zorder": 9 - place, "alpha": 0.85}
            axes.plot(own["ref_sbp"], own[f"{name}_sbp"], "osx+"[place], rasterized=True, **style)
        values = own[[f"{name}_sbp" for name in ("ref", *names)]].to_numpy()
        ends = (values.min() - 4, values.max() + 4)
        axes.plot(ends, ends, color=GREY, lw=0.9)
        axes.set(
            title=f"SBP, {TITLES[measure]}", xlim=ends, ylim=ends, xlabel=f"reference ({unit})"
        )
    figure.axes[0].set_ylabel("estimate")
    marks, _ = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles=marks, loc="outside upper left", ncols=len(names))
    return figure
