"""A recording's estimates over time. The cost and size do not grow with its length."""

import math
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ppg2abp.calibration.readings import REACH_S
from ppg2abp.evaluation.ambulatory import summarised
from ppg2abp.evaluation.ledger import NO_READING
from ppg2abp.inference.prediction import Prediction
from ppg2abp.recording import Recording
from ppg2abp.reports.clock import DAY_S, HOUR_S, clock_name, slot_means, wall_s
from ppg2abp.reports.page import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PINK,
    RED,
    WASH,
    WIDTH_IN,
    new_figure,
    styled,
)
from ppg2abp.reports.reasons import PPG_REASONS

MAX_STEPS = 480
MAX_MARKS = 1000
TICK_STEPS_S = np.array([1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10_800, 21_600])
TICK_STEPS_S = np.append(TICK_STEPS_S, DAY_S * np.array([0.5, 1, 2, 4]))
CLOCK_FROM_S = 600  # a shorter recording reads better in seconds
MIN_SPAN = 20  # mmHg or bpm
# An automatic layout would draw the timeline twice.
MARGINS = {
    "left": 0.07,
    "right": 0.98,
    "bottom": 0.1,
    "top": 0.945,
    "hspace": 0.22,
    "height_ratios": [5, 2, 1],
}
READING_MARKS: dict[str, dict[str, Any]] = {
    "calibration": {
        "label": "calibrating reading",
        "marker": "D",
        "color": INK,
        "mec": "white",
        "mew": 0.6,
    },
    "scored": {"label": "scored reading", "marker": "o", "color": INK, "mfc": "white"},
    "left_out": {"label": "unused reading", "marker": "x", "color": GREY},
}


def windows_a_step(windows: pd.DataFrame) -> int:
    return math.ceil(len(windows) / MAX_STEPS)


def _time_axis(axes: Axes, recording: Recording, end_s: float) -> None:
    start = recording.start_time if end_s >= CLOCK_FROM_S else None
    step_s = TICK_STEPS_S[np.searchsorted(TICK_STEPS_S, end_s / 11)]
    first_s = -wall_s(start, np.zeros(1))[0] % step_s
    ticks_s = np.arange(first_s, end_s + 1e-6, step_s)
    if start is None:
        unit, size_s = ("h", 3600) if step_s >= 1800 else ("min", 60) if step_s >= 120 else ("s", 1)
        labels = [f"{tick_s / size_s:g}" for tick_s in ticks_s]
        axes.set_xlabel(f"time from the start ({unit})")
    else:
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
        form = "%H:%M\n%d %b" if end_s > DAY_S / 2 else "%H:%M"
        labels = [
            f"{midnight + timedelta(seconds=round(s)):{form}}" for s in wall_s(start, ticks_s)
        ]
        axes.set_xlabel(f"time ({clock_name(start)})")
    axes.set_xticks(ticks_s, labels)
    axes.set_xlim(0, end_s)


def _thinned(count: int) -> slice:
    return slice(None, None, max(1, math.ceil(count / MAX_MARKS)))


def _readings(axes: Axes, readings: pd.DataFrame, edges: np.ndarray) -> None:
    """A reading just outside the recording is used too, so it is drawn at the edge."""
    rows = readings[~readings["reason"].isin(NO_READING)]
    rows = rows[rows["time_s"].between(edges[0] - REACH_S, edges[-1] + REACH_S)]
    uses = rows["use"] if "use" in rows else np.where(rows["used"], "calibration", "left_out")
    for use, style in READING_MARKS.items():
        if len(own := rows[uses == use]):
            own = own.iloc[_thinned(len(own))]
            time_s = np.tile(np.clip(own["time_s"], edges[0], edges[-1]), 2)
            axes.plot(time_s, [*own["sbp"], *own["dbp"]], ls="", ms=5, clip_on=False, **style)


def _pressures(axes: Axes, prediction: Prediction, steps: pd.DataFrame, edges: np.ndarray) -> None:
    calibrated = steps["calibrated"] > 0
    for target, colour in (("sbp", RED), ("dbp", BLUE)):
        kinds = (
            (calibrated, {"color": colour, "label": target.upper()}),
            (
                ~calibrated,
                {"color": GREY, "ls": (0, (2, 1)), "label": "uncalibrated" * (target == "dbp")},
            ),
        )
        for chosen, style in kinds:
            if (own := steps.where(chosen))[target].notna().any():
                low, high = (
                    np.repeat(own[f"{target}_{end}"].to_numpy(), 2) for end in ("low", "high")
                )
                axes.fill_between(
                    np.repeat(edges, 2)[1:-1], low, high, color=style["color"], alpha=0.13, lw=0
                )
                _steps(axes, edges, own[target], lw=1.5, **style)
        if f"ref_{target}" in steps:
            label = "reference" if target == "dbp" else None
            _steps(axes, edges, steps[f"ref_{target}"], color=INK, lw=0.8, label=label)
    if not calibrated.any():
        for mean, label in zip(
            prediction._population.guesses.mean[:2], ("training mean", None), strict=True
        ):
            axes.axhline(mean, color=GREY, ls=":", label=label)
    if len(prediction.readings):
        _readings(axes, prediction.readings, edges)
    axes.set_ylabel("mmHg" if calibrated.any() else "mmHg (uncalibrated)")


def _steps(axes: Axes, edges: np.ndarray, values: pd.Series, **style: Any) -> None:
    axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(values.to_numpy(float), 2), **style)
    # In a long recording, a step between two gaps is too short to see.
    alone = (values.notna() & values.shift(1).isna() & values.shift(-1).isna()).to_numpy()
    if alone.any() and len(values) > MAX_STEPS / 4:
        middles = (edges[:-1] + edges[1:]) / 2
        axes.plot(middles[alone], values[alone], ".", ms=5, color=style["color"])


def _reasons(axes: Axes, reason: pd.Series, step: np.ndarray, edges: np.ndarray) -> None:
    below = np.zeros(len(edges) - 1)
    for name, (colour, _) in {"": ("#a6dcc9", ""), **PPG_REASONS}.items():
        share = 100 * np.bincount(step, reason == name) / np.bincount(step)
        if share.any():
            band = np.repeat(edges, 2)[1:-1], np.repeat(below, 2), np.repeat(below + share, 2)
            axes.fill_between(*band, color=colour, lw=0, label=name or "accepted")
            below = below + share
    axes.set(ylim=(0, 100), yticks=[0, 100], ylabel="% of\nwindows")


@styled
def timeline(prediction: Prediction, reference: pd.DataFrame | None) -> Figure:
    """Pressures, heart rate and the gate's verdicts. Many windows are drawn as medians."""
    windows, recording = prediction.windows, prediction.recording
    size = windows_a_step(windows)
    step = np.arange(len(windows)) // size
    edges = np.append(windows["start_s"].to_numpy()[::size], windows["end_s"].iloc[-1])
    if windows["accepted"].any():
        figure = Figure(figsize=(WIDTH_IN, 5.8))
        pressure, rate, verdicts = figure.subplots(3, sharex=True, gridspec_kw=MARGINS)
        marked = "scored" in list(prediction.readings.get("use", ()))  # the reference is a cuff's
        drawn = windows.filter(regex="^(sbp|dbp|hr_bpm)").astype(float)
        drawn["calibrated"] = windows["calibrated"].astype(float)
        if reference is not None and reference.notna().any(axis=None) and not marked:
            drawn = drawn.join(reference)
        # A step is never a mixture of calibrated windows and others.
        alike = drawn["calibrated"] == drawn["calibrated"].groupby(step).transform("max")
        steps = drawn.where(alike).groupby(step).median()
        _pressures(pressure, prediction, steps, edges)
        _steps(rate, edges, steps["hr_bpm"], color=GREEN, lw=1.5)
        low, high = rate.get_ylim()
        rate.set(ylabel="heart rate (bpm)", ylim=(low - 5, high + 5))
        if steps["hr_bpm"].isna().all():
            rate.set_yticks([])
        rejected = np.repeat(steps["sbp"].isna().to_numpy(), 2)
        for axes in (pressure, rate):
            shade = {"color": WASH, "lw": 0, "transform": axes.get_xaxis_transform()}
            label = "no estimate" if rejected.any() else None
            axes.fill_between(np.repeat(edges, 2)[1:-1], rejected, zorder=0, label=label, **shade)
        if tags_s := recording.tags_s[_thinned(len(recording.tags_s))]:
            top = pressure.get_xaxis_transform()
            pressure.plot(tags_s, [0.98] * len(tags_s), "v", color=PINK, transform=top, label="tag")
        pressure.legend(ncols=9, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    else:
        figure = new_figure(1.5)
        verdicts = figure.subplots()
    _reasons(verdicts, windows["reason"], step, edges)
    verdicts.legend(ncols=11, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    _time_axis(verdicts, recording, edges[-1])
    return figure


@styled
def heat_map(prediction: Prediction) -> Figure:
    """Each hour's mean SBP, DBP and heart rate, a row a day."""
    start, windows = prediction.recording.start_time, prediction.windows
    hours = slot_means(summarised(windows), start, HOUR_S)
    days = int(wall_s(start, windows["start_s"].to_numpy()).max() // DAY_S) + 1
    figure = new_figure(1.5 + 0.2 * days)
    panels = figure.subplots(1, 3, sharey=True)
    titles = {"sbp": "SBP (mmHg)", "dbp": "DBP (mmHg)", "hr_bpm": "heart rate (bpm)"}
    for axes, (name, title), colours in zip(
        panels, titles.items(), ("Oranges", "Blues", "Greens"), strict=True
    ):
        grid = np.full(24 * days, np.nan)
        grid[hours.index.to_numpy() // HOUR_S] = hours[name]
        low, high = (hours[name].min(), hours[name].max()) if hours[name].count() else (0, 0)
        # A narrow scale would dress up a steady value as a pattern.
        pad = max(MIN_SPAN - (high - low), 0) / 2
        shades = ListedColormap(colormaps[colours](np.linspace(0.15, 1, 64)))
        cells = axes.pcolormesh(
            grid.reshape(days, 24), cmap=shades, vmin=low - pad, vmax=high + pad
        )
        figure.colorbar(
            cells, ax=axes, pad=0.02, aspect=8 + days, ticks=MaxNLocator(4, integer=True)
        )
        label = "hour of the day" if start else "hours from the start"
        axes.set(title=title, xticks=range(0, 25, 6), xlabel=label)
    names = [
        f"{start + timedelta(days=n):%a %d %b}" if start else f"day {n + 1}" for n in range(days)
    ]
    panels[0].set_yticks(np.arange(days) + 0.5, names)
    panels[0].invert_yaxis()
    return figure
