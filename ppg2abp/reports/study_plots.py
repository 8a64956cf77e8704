"""Figures of a cohort. The cuff's own figures are always drawn beside the estimates."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ppg2abp.evaluation.ambulatory import DIPPER_PERCENT
from ppg2abp.reports.page import BLUE, GREY, INK, RED, new_figure, styled
from ppg2abp.reports.time_plots import READING_MARKS

MAX_PEOPLE, MAX_PANELS, PANELS_A_ROW = 40, 24, 4
COLOURS = {"sbp": RED, "dbp": BLUE}
CUFF_LABELS = {"calibration": "cuff, given to the model", "scored": "cuff, not given"}


def _label(name: object) -> str:
    return "".join(filter(str.isprintable, str(name)))[-20:]


@styled
def days(participants: pd.DataFrame, hours: Sequence[pd.DataFrame]) -> Figure:
    """The cohort's mean at each hour of the day, and each person's dip."""
    people = participants.dropna(subset=["sbp_dip_percent", "cuff_sbp_dip_percent"], how="all")
    people = people.sort_values(["cuff_sbp_dip_percent", "sbp_dip_percent"])
    figure = new_figure(max(3.4, 1 + 0.17 * min(len(people), MAX_PEOPLE)))
    profile, dips = figure.subplots(1, 2, width_ratios=[3, 2])
    noon_first = (np.arange(24) + 12) % 24
    mean, hour = pd.concat(hours).groupby(level=0).mean().reindex(noon_first), np.arange(24) + 0.5
    for target, colour in COLOURS.items():
        profile.plot(hour, mean[target], color=colour, lw=1.8, label=f"estimated {target.upper()}")
        first = target == "dbp"
        profile.plot(hour, mean[f"cuff_{target}"], "D", ms=4, color=INK, label=first * "cuff")
        profile.plot(hour, mean[f"held_{target}"], "--", color=GREY, label=first * "held reading")
    profile.set_xticks(range(0, 25, 3), [f"{(12 + h) % 24:02}:00" for h in range(0, 25, 3)])
    profile.set(xlim=(0, 24), xlabel="the wearer's clock", ylabel="mean over people (mmHg)")
    rows, own = np.arange(len(people)), people["sbp_dip_percent"]
    dips.hlines(rows, own, people["cuff_sbp_dip_percent"], color=GREY, lw=0.6)
    dips.plot(people["held_sbp_dip_percent"], rows, "|", color=GREY, ms=9, mew=1.5)
    dips.plot(people["cuff_sbp_dip_percent"], rows, "D", ms=4, color=INK)
    dips.plot(own, rows, "o", ms=5, color=RED)
    dips.axvline(DIPPER_PERCENT, color=GREY, lw=0.6, ls=":")
    named = len(people) <= MAX_PEOPLE
    dips.set_yticks(rows if named else [], [*map(_label, people["subject"])] if named else [])
    dips.set(
        xlabel=f"SBP dip (%); a dipper's is {DIPPER_PERCENT} or more", ylim=(-0.7, len(rows) - 0.3)
    )
    figure.legend(loc="outside upper left", ncols=4)
    return figure


@styled
def sessions(table: pd.DataFrame) -> Figure:
    """A panel a person: each session's median estimate beside the mean of its cuff readings."""
    people = list(table.groupby("subject", sort=False))[:MAX_PANELS]
    columns = min(len(people), PANELS_A_ROW)
    rows = math.ceil(len(people) / columns)
    figure = new_figure(0.8 + 1.5 * rows)
    panels = figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()
    for axes, (subject, own) in zip(panels, people, strict=False):
        place, calibrated = np.arange(len(own)) + 1, own["calibrated"].to_numpy(bool)
        given = own["readings_calibration"] > 0
        for target, colour in COLOURS.items():
            values = own[target].astype(float)
            label = f"estimated {target.upper()}"
            axes.plot(place, values.where(calibrated), "o-", ms=4, color=colour, label=label)
            if not table["calibrated"].all():
                label = "uncalibrated" * (target == "dbp")
                axes.plot(
                    place, values.mask(calibrated), "o", ms=4, color=GREY, mfc="none", label=label
                )
            for use, chosen in (("calibration", given), ("scored", ~given)):
                style = READING_MARKS[use] | {"label": CUFF_LABELS[use] * (target == "dbp")}
                if (table["readings_calibration"] > 0).eq(use == "calibration").any():
                    axes.plot(place, own[f"cuff_{target}"].where(chosen), ls="", ms=4.5, **style)
        axes.set(title=_label(subject), xlim=(0.5, len(own) + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    for axes in panels[len(people) :]:
        axes.set_axis_off()
    figure.supxlabel("session, in order of time", size=9)
    figure.supylabel("mmHg", size=9)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=5)
    return figure
