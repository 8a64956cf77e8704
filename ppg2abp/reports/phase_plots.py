"""A cohort's response to the phases of its protocol, from the rows of means.csv."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppg2abp.reports.page import GREY, new_figure, short_label, styled
from ppg2abp.reports.time_plots import legend_entries

PANELS = {
    "hr_bpm_change": "heart rate (bpm)",
    "rmssd_ms_change": "RMSSD (ms)",
    "sbp_change": "estimated SBP (mmHg)",
    "dbp_change": "estimated DBP (mmHg)",
}
GROUPS_WIDTH = 0.4  # the groups stand side by side in this share of a phase's place


def _draw_changes(axes: Axes, means: pd.DataFrame, phases: list[str], groups: list[str]) -> None:
    """Draw each group's mean of one measure in each phase, with a bar for its interval."""
    for number, group in enumerate(groups):
        own = means[means["group"] == group].set_index("phase").reindex(phases)
        places = np.arange(len(phases)) + GROUPS_WIDTH * ((number + 0.5) / len(groups) - 0.5)
        colour = f"C{number}"
        axes.vlines(places, own["low"], own["high"], color=colour, lw=1.2)
        axes.plot(places, own["mean"], "o-", color=colour, ms=4, lw=0.7, label=short_label(group))
    axes.axhline(0, color=GREY, lw=0.6, ls=":")
    names = [short_label(phase) for phase in phases]
    axes.set_xticks(range(len(phases)), names, rotation=30, ha="right", rotation_mode="anchor")
    axes.set_xlim(-0.5, len(phases) - 0.5)


@styled
def response(means: pd.DataFrame) -> Figure:
    """Plot the mean change from baseline in each phase, for the groups of one column `by`."""
    phases, groups = list(means["phase"].unique()), list(means["group"].unique())
    figure = new_figure(3.0)
    panels = figure.subplots(1, len(PANELS))
    for axes, (measure, title) in zip(panels, PANELS.items(), strict=True):
        _draw_changes(axes, means[means["measure"] == measure], phases, groups)
        axes.set_title(title)
    panels[0].set_ylabel("change from baseline")
    if len(groups) > 1:
        figure.legend(*legend_entries(*panels), loc="outside upper left", ncols=len(groups))
    return figure
