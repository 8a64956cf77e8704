"""Figures of a cohort. The cuff's own figures are always drawn beside the estimates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ppg2abp.evaluation.ambulatory import DIPPER_PERCENT
from ppg2abp.reports.page import GREY, INK, RED, new_figure, short_label, styled
from ppg2abp.reports.time_plots import PRESSURE_COLOURS, READING_MARKS, legend_entries

MAX_PEOPLE, MAX_PANELS, PANELS_A_ROW = 40, 24, 4
# Not the mark of a calibrating reading: the model may have been given few of these.
ALL_READINGS: dict[str, Any] = {"marker": "s", "color": INK, "mfc": "white"}


def _draw_daily_profile(axes: Axes, hours: Sequence[pd.DataFrame]) -> None:
    """Draw the mean over people at each hour, from noon to noon so that the night is in one piece.

    `hours` has a table for each person, indexed by the hour of the day.
    """
    noon_first = (np.arange(24) + 12) % 24
    means = pd.concat(hours).groupby(level=0).mean().reindex(noon_first)
    middles = np.arange(24) + 0.5
    for target, colour in PRESSURE_COLOURS.items():
        axes.plot(middles, means[target], color=colour, lw=1.8, label=f"estimated {target.upper()}")
    for target in PRESSURE_COLOURS:
        axes.plot(
            middles,
            means[f"cuff_{target}"],
            ls="",
            ms=4,
            label="cuff, every reading",
            **ALL_READINGS,
        )
        axes.plot(middles, means[f"held_{target}"], "--", color=GREY, label="held reading")
    ticks = range(0, 25, 3)
    axes.set_xticks(ticks, [f"{(12 + tick) % 24:02}:00" for tick in ticks])
    axes.set(xlim=(0, 24), xlabel="the wearer's clock", ylabel="mean over people (mmHg)")


def _draw_dips(axes: Axes, people: pd.DataFrame) -> None:
    """Draw a row for each person, with their SBP dip by estimate, by cuff and by held reading."""
    rows, estimated, cuff = (
        range(len(people)),
        people["sbp_dip_percent"],
        people["cuff_sbp_dip_percent"],
    )
    axes.hlines(rows, estimated, cuff, color=GREY, lw=0.6)
    axes.plot(people["held_sbp_dip_percent"], rows, "|", color=GREY, ms=9, mew=1.5)
    axes.plot(cuff, rows, ls="", ms=4, **ALL_READINGS)
    axes.plot(estimated, rows, "o", ms=5, color=RED)
    axes.axvline(DIPPER_PERCENT, color=GREY, lw=0.6, ls=":")
    if len(people) <= MAX_PEOPLE:
        axes.set_yticks(rows, [short_label(subject) for subject in people["subject"]])
    else:
        axes.set_yticks([])
    axes.set_xlabel(f"SBP dip (%); a dipper's is {DIPPER_PERCENT} or more")
    axes.set_ylim(-0.7, len(people) - 0.3)


@styled
def days(participants: pd.DataFrame, hours: Sequence[pd.DataFrame]) -> Figure:
    """Plot the cohort's mean pressure at each hour of the day, and each person's night-time dip."""
    people = participants.dropna(subset=["sbp_dip_percent", "cuff_sbp_dip_percent"], how="all")
    people = people.sort_values(["cuff_sbp_dip_percent", "sbp_dip_percent"])
    figure = new_figure(max(3.4, 1 + 0.17 * min(len(people), MAX_PEOPLE)))
    profile_axes, dip_axes = figure.subplots(1, 2, width_ratios=[3, 2])
    _draw_daily_profile(profile_axes, hours)
    _draw_dips(dip_axes, people)
    figure.legend(*legend_entries(profile_axes), loc="outside upper left", ncols=4)
    return figure


def _draw_sessions(axes: Axes, sessions: pd.DataFrame) -> None:
    """Draw one person's sessions in order: the median estimate, and the mean cuff readings.

    Uncalibrated estimates are grey. Readings that the model was given are averaged apart.
    """
    number = np.arange(len(sessions)) + 1
    calibrated = sessions["calibrated"].to_numpy(bool)

    def draw(values: pd.Series, label: str, **style: Any) -> None:
        if values.notna().any():  # an empty line would still enter the legend
            axes.plot(number, values, label=label, **{"ms": 4, "ls": "", **style})

    for target, colour in PRESSURE_COLOURS.items():
        estimate = sessions[target].astype(float)
        label = f"estimated {target.upper()}"
        draw(estimate.where(calibrated), label, marker="o", ls="-", color=colour)
        draw(estimate.mask(calibrated), "uncalibrated", marker="o", color=GREY, mfc="none")
        draw(
            sessions[f"given_{target}"], "cuff, given to the model", **READING_MARKS["calibration"]
        )
        draw(sessions[f"withheld_{target}"], "cuff, not given", **READING_MARKS["scored"])
    axes.set_xlim(0.5, len(sessions) + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


@styled
def sessions(table: pd.DataFrame) -> Figure:
    """Plot estimates and cuff readings from session to session, with a panel for each person."""
    people = list(table.groupby("subject", sort=False))[:MAX_PANELS]
    columns = min(len(people), PANELS_A_ROW)
    rows = math.ceil(len(people) / columns)
    figure = new_figure(0.8 + 1.5 * rows)
    panels = figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()
    for axes, (subject, own_sessions) in zip(panels, people, strict=False):
        _draw_sessions(axes, own_sessions)
        axes.set_title(short_label(subject))
    for axes in panels[len(people) :]:
        axes.set_axis_off()
    figure.supxlabel("session, in order of time", size=9)
    figure.supylabel("mmHg", size=9)
    figure.legend(*legend_entries(*panels), loc="outside upper left", ncols=5)
    return figure
