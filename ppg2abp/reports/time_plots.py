"""A recording's estimates over time. The cost and size do not grow with its length.

A long recording is drawn in *steps*, each the median of several windows. `edges_s` has the start of
each step, and the end of the last.
"""

import math
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ppg2abp.calibration.readings import INVALID, REACH_S
from ppg2abp.inference.findings import summarised
from ppg2abp.inference.prediction import Prediction
from ppg2abp.recording import Recording
from ppg2abp.reports.clock import DAY_S, clock_name, hourly_means, wall_s
from ppg2abp.reports.page import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PALE,
    PINK,
    RED,
    WIDTH_IN,
    new_figure,
    short_label,
    styled,
)
from ppg2abp.reports.reasons import OWN_CHECK_COLOUR, PPG_REASONS

MAX_STEPS = 480
MAX_MARKS = 1000
MAX_TICKS = 11
CHARACTERS_ACROSS = 140  # of text, in the width of the timeline
TICK_STEPS_S = np.array([1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10_800, 21_600])
TICK_STEPS_S = np.append(TICK_STEPS_S, DAY_S * np.array([0.5, 1, 2, 4]))
CLOCK_FROM_S = 600  # a shorter recording reads better in seconds
MIN_SPAN = 20  # of a heat map's colour scale, in mmHg or bpm
# An automatic layout would draw the timeline twice.
MARGINS = {
    "left": 0.07,
    "right": 0.98,
    "bottom": 0.1,
    "top": 0.945,
    "hspace": 0.22,
    "height_ratios": [5, 2, 1],
}
LEGEND_ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
PRESSURE_COLOURS = {"sbp": RED, "dbp": BLUE}
ACCEPTED_COLOUR = "#a6dcc9"
READING_MARKS: dict[str, dict[str, Any]] = {
    "calibration": {"marker": "D", "color": INK, "mec": "white", "mew": 0.6},
    "scored": {"marker": "o", "color": INK, "mfc": "white"},
    "left_out": {"marker": "x", "color": GREY},
}
READING_LABELS = {
    "calibration": "calibrating reading",
    "scored": "scored reading",
    "left_out": "unused reading",
}
HEAT_MAPS = {  # the title and the colour map of each column
    "sbp": ("SBP (mmHg)", "Oranges"),
    "dbp": ("DBP (mmHg)", "Blues"),
    "hr_bpm": ("heart rate (bpm)", "Greens"),
}


def windows_a_step(windows: pd.DataFrame) -> int:
    """Return how many windows make one step of the timeline, so that its steps stay few."""
    return math.ceil(len(windows) / MAX_STEPS)


def legend_entries(*panels: Axes) -> tuple[list[Any], list[str]]:
    """Return the handles and the labels for a legend of these panels, with each label once."""
    by_label: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            by_label.setdefault(label, handle)
    return list(by_label.values()), list(by_label)


def _elapsed_unit(tick_step_s: float) -> tuple[str, int]:
    """Choose the unit, and its length in seconds, in which ticks this far apart read best."""
    if tick_step_s >= 1800:
        return "h", 3600
    if tick_step_s >= 120:
        return "min", 60
    return "s", 1


def _label_time_axis(axes: Axes, recording: Recording, end_s: float) -> None:
    """Put ticks at round times: of the clock if it is known, or else since the start."""
    start = recording.start_time if end_s >= CLOCK_FROM_S else None
    step_s = TICK_STEPS_S[np.searchsorted(TICK_STEPS_S, end_s / MAX_TICKS)]
    first_round_s = -wall_s(start, np.zeros(1))[0] % step_s
    ticks_s = np.arange(first_round_s, end_s + 1e-6, step_s)
    if start is None:
        unit, unit_s = _elapsed_unit(step_s)
        labels = [f"{tick_s / unit_s:g}" for tick_s in ticks_s]
        axes.set_xlabel(f"time from the start ({unit})")
    else:
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
        times = [midnight + timedelta(seconds=round(s)) for s in wall_s(start, ticks_s)]
        time_format = "%H:%M\n%d %b" if end_s > DAY_S / 2 else "%H:%M"
        labels = [time.strftime(time_format) for time in times]
        axes.set_xlabel(f"time ({clock_name(start)})")
    axes.set_xticks(ticks_s, labels)
    axes.set_xlim(0, end_s)


def _thinned(count: int) -> slice:
    """Return a slice that keeps at most MAX_MARKS of this many items, evenly spaced."""
    return slice(None, None, max(1, math.ceil(count / MAX_MARKS)))


def _staircase(edges_s: np.ndarray, *values: Any) -> list[np.ndarray]:
    """Return the x and the y of lines that hold each value throughout its step."""
    return [np.repeat(edges_s, 2)[1:-1], *(np.repeat(np.asarray(y, float), 2) for y in values)]


def _fill_steps(axes: Axes, edges_s: np.ndarray, low: Any, high: Any, **style: Any) -> None:
    """Fill the band between a low and a high value in each step."""
    time_s, bottom, top = _staircase(edges_s, low, high)
    axes.fill_between(time_s, bottom, top, lw=0, **style)


def _draw_steps(axes: Axes, edges_s: np.ndarray, values: pd.Series, **style: Any) -> None:
    """Draw a value for each step as a staircase, with gaps where it is NaN."""
    axes.plot(*_staircase(edges_s, values), **style)
    # In a long recording, a step between two gaps is too short to see, so it also gets a dot.
    alone = (values.notna() & values.shift(1).isna() & values.shift(-1).isna()).to_numpy()
    if alone.any() and len(values) > MAX_STEPS / 4:
        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        axes.plot(middles_s[alone], values[alone], ".", ms=5, color=style["color"])


def _draw_readings(axes: Axes, readings: pd.DataFrame, start_s: float, end_s: float) -> None:
    """Mark the cuff readings, each by its use. One just outside the recording goes at its edge."""
    rows = readings[~readings["reason"].isin(INVALID)]
    rows = rows[rows["time_s"].between(start_s - REACH_S, end_s + REACH_S)]
    uses = rows["use"] if "use" in rows else np.where(rows["used"], "calibration", "left_out")
    for use, mark in READING_MARKS.items():
        chosen = rows[uses == use]
        if len(chosen):
            chosen = chosen.iloc[_thinned(len(chosen))]
            time_s = np.clip(chosen["time_s"], start_s, end_s)
            style = {"ls": "", "ms": 5, "clip_on": False, "label": READING_LABELS[use], **mark}
            axes.plot([*time_s, *time_s], [*chosen["sbp"], *chosen["dbp"]], **style)


def _draw_estimate(
    axes: Axes, edges_s: np.ndarray, steps: pd.DataFrame, target: str, **style: Any
) -> None:
    """Draw the estimate of SBP or DBP inside the band of its interval, if any step has one."""
    if steps[target].notna().any():
        low, high = steps[f"{target}_low"], steps[f"{target}_high"]
        if low.notna().any():
            _fill_steps(
                axes,
                edges_s,
                low,
                high,
                color=PRESSURE_COLOURS[target],
                alpha=0.15,
                label="90% interval",
            )
        _draw_steps(axes, edges_s, steps[target], lw=1.5, **style)


def _draw_pressures(
    axes: Axes, prediction: Prediction, steps: pd.DataFrame, edges_s: np.ndarray
) -> None:
    """Draw SBP and DBP with any reference and cuff readings. Uncalibrated steps are grey.

    With no calibration at all, dotted lines show the training mean that the estimates lean towards.
    """
    calibrated = steps["calibrated"] > 0
    for target, colour in PRESSURE_COLOURS.items():
        in_colour = {"color": colour, "label": target.upper()}
        in_grey = {"color": GREY, "ls": (0, (2, 1)), "label": "uncalibrated"}
        _draw_estimate(axes, edges_s, steps.where(calibrated), target, **in_colour)
        _draw_estimate(axes, edges_s, steps.mask(calibrated), target, **in_grey)
    for column in ("ref_sbp", "ref_dbp"):
        if column in steps:
            _draw_steps(axes, edges_s, steps[column], color=INK, lw=0.8, label="reference")
    if not calibrated.any():
        for mean_mmhg in prediction._population.guesses.mean[:2]:
            axes.axhline(mean_mmhg, color=GREY, ls=":", label="training mean")
    if len(prediction.readings):
        _draw_readings(axes, prediction.readings, edges_s[0], edges_s[-1])
    axes.set_ylabel("mmHg" if calibrated.any() else "mmHg (uncalibrated)")


def _draw_heart_rate(axes: Axes, edges_s: np.ndarray, hr_bpm: pd.Series) -> None:
    """Draw the heart rate of each step, with a margin so that a steady rate looks steady."""
    _draw_steps(axes, edges_s, hr_bpm, color=GREEN, lw=1.5)
    low, high = axes.get_ylim()
    axes.set(ylabel="heart rate (bpm)", ylim=(low - 5, high + 5))
    if hr_bpm.isna().all():
        axes.set_yticks([])


def _shade_gaps(axes: Axes, edges_s: np.ndarray, has_no_estimate: pd.Series) -> None:
    """Hatch the whole height of a panel in the steps that have no estimate."""
    if has_no_estimate.any():
        # In this transform, y runs from 0 at the panel's bottom to 1 at its top.
        style = {"transform": axes.get_xaxis_transform(), "zorder": 0}
        style |= {"facecolor": "none", "edgecolor": PALE, "hatch": "////"}  # unlike any band
        bottom, top = np.zeros(len(has_no_estimate)), np.where(has_no_estimate, 1, 0)
        _fill_steps(axes, edges_s, bottom, top, label="no estimate", **style)


def _draw_tags(axes: Axes, tags_s: Any) -> None:
    """Mark the times at which the wearer pressed the device's button, along the panel's top."""
    shown_s = tags_s[_thinned(len(tags_s))]
    if len(shown_s):
        heights, full_height = [0.98] * len(shown_s), axes.get_xaxis_transform()
        axes.plot(shown_s, heights, "v", color=PINK, transform=full_height, label="tag")


def _draw_phases(panels: list[Axes], phases: pd.DataFrame, end_s: float) -> None:
    """Divide the panels at the edges of each phase, and name it along the top of the first."""
    for phase, first_s, last_s in phases.itertuples(index=False):
        first_s, last_s = np.clip([first_s, last_s], 0, end_s)
        if first_s == last_s:
            continue
        for axes in panels:
            axes.axvspan(first_s, last_s, fill=False, color=GREY, lw=0.5, ls="--")
        is_narrow = last_s - first_s < len(short_label(phase)) * end_s / CHARACTERS_ACROSS
        panels[0].text(
            (first_s + last_s) / 2,
            0.95,
            short_label(phase),
            transform=panels[0].get_xaxis_transform(),
            ha="center",
            va="top",
            rotation=90 if is_narrow else 0,
        )


def _draw_quality(axes: Axes, reason: pd.Series, step: np.ndarray, edges_s: np.ndarray) -> None:
    """Stack the share of each step's windows that were accepted, or rejected for each reason.

    `reason` and `step` have an entry for each window; an accepted window's reason is empty.
    """
    colours = {"": ACCEPTED_COLOUR} | {name: colour for name, (colour, _) in PPG_REASONS.items()}
    colours |= {name: OWN_CHECK_COLOUR for name in reason.unique() if name not in colours}
    below = np.zeros(len(edges_s) - 1)
    for name, colour in colours.items():
        percent = 100 * np.bincount(step, weights=reason == name) / np.bincount(step)
        if percent.any():
            label = name or "accepted"
            _fill_steps(axes, edges_s, below, below + percent, color=colour, label=label)
            below = below + percent
    axes.set(ylim=(0, 100), yticks=[0, 100], ylabel="% of\nwindows")
    axes.legend(ncols=11, **LEGEND_ABOVE)


def _step_medians(
    prediction: Prediction, reference: pd.DataFrame | None, step: np.ndarray
) -> pd.DataFrame:
    """Return each step's median estimates, intervals, heart rate and any continuous reference.

    `step` has each window's step. One with any calibrated window leaves its other windows out.
    """
    windows = prediction.windows
    values = windows.filter(regex="^(sbp|dbp|hr_bpm)").astype(float)
    values["calibrated"] = windows["calibrated"].astype(float)
    reference_is_cuff = "scored" in list(prediction.readings.get("use", ()))  # it gets marks
    if reference is not None and reference.notna().any(axis=None) and not reference_is_cuff:
        values = values.join(reference)
    step_is_calibrated = values["calibrated"].groupby(step).transform("max")
    return values.where(values["calibrated"] == step_is_calibrated).groupby(step).median()


@styled
def timeline(prediction: Prediction, reference: pd.DataFrame | None) -> Figure:
    """Plot a recording's pressures, heart rate and signal quality over time.

    Where no window was accepted, there is only the quality.
    """
    windows, recording = prediction.windows, prediction.recording
    step_size = windows_a_step(windows)
    step = np.arange(len(windows)) // step_size
    edges_s = np.append(windows["start_s"].to_numpy()[::step_size], windows["end_s"].iloc[-1])
    if windows["accepted"].any():
        figure = Figure(figsize=(WIDTH_IN, 5.8))
        pressure_axes, rate_axes, quality_axes = figure.subplots(
            3, sharex=True, gridspec_kw=MARGINS
        )
        steps = _step_medians(prediction, reference, step)
        _draw_pressures(pressure_axes, prediction, steps, edges_s)
        _draw_heart_rate(rate_axes, edges_s, steps["hr_bpm"])
        for axes in (pressure_axes, rate_axes):
            _shade_gaps(axes, edges_s, steps["sbp"].isna())
        _draw_tags(pressure_axes, recording.tags_s)
        _draw_phases([pressure_axes, rate_axes], prediction._phase_times, edges_s[-1])
        pressure_axes.legend(*legend_entries(pressure_axes), ncols=9, **LEGEND_ABOVE)
    else:
        figure = new_figure(1.5)
        quality_axes = figure.subplots()
    _draw_quality(quality_axes, windows["reason"], step, edges_s)
    _label_time_axis(quality_axes, recording, edges_s[-1])
    return figure


def _draw_hour_grid(axes: Axes, by_hour: pd.Series, days: int, colour_map: str) -> Any:
    """Colour a grid of days and hours by `by_hour`, whose index counts from the first midnight."""
    grid = by_hour.reindex(range(24 * days)).to_numpy(float).reshape(days, 24)
    low, high = (by_hour.min(), by_hour.max()) if by_hour.count() else (0, 0)
    # A narrow scale would dress up a steady value as a pattern.
    margin = max(MIN_SPAN - (high - low), 0) / 2
    shades = ListedColormap(colormaps[colour_map](np.linspace(0.15, 1, 64)))  # white is for gaps
    return axes.pcolormesh(grid, cmap=shades, vmin=low - margin, vmax=high + margin)


def _day_label(start: datetime | None, day: int) -> str:
    """Name a recording's day, counted from 0, by its date if that is known."""
    return f"{start + timedelta(days=day):%a %d %b}" if start else f"day {day + 1}"


@styled
def heat_map(prediction: Prediction) -> Figure:
    """Plot each hour's mean SBP, DBP and heart rate as three grids, with a row for each day."""
    start, windows = prediction.recording.start_time, prediction.windows
    hours = hourly_means(summarised(windows), start)
    days = int(wall_s(start, windows["start_s"].to_numpy()).max() // DAY_S) + 1
    figure = new_figure(1.5 + 0.2 * days)
    panels = figure.subplots(1, len(HEAT_MAPS), sharey=True)
    for axes, (column, (title, colour_map)) in zip(panels, HEAT_MAPS.items(), strict=True):
        cells = _draw_hour_grid(axes, hours[column], days, colour_map)
        ticks = MaxNLocator(4, integer=True)
        figure.colorbar(cells, ax=axes, pad=0.02, aspect=8 + days, ticks=ticks)
        axes.set(title=title, xticks=range(0, 25, 6))
        axes.set_xlabel("hour of the day" if start else "hours from the start")
    panels[0].set_yticks(np.arange(days) + 0.5, [_day_label(start, day) for day in range(days)])
    panels[0].invert_yaxis()
    return figure
