"""A stretch of a recording seen closely: its PPG, beats, estimated wave and beat intervals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppg2abp.errors import UserError
from ppg2abp.inference.prediction import Prediction
from ppg2abp.reports import tracks
from ppg2abp.reports.page import GREEN, GREY, INK, RED, new_figure, short_label, styled
from ppg2abp.reports.time_plots import LEGEND_ABOVE, legend_entries

MAX_POINTS = 20_000
LANDMARKS_UP_TO_S = 120  # over a longer stretch they would hide the wave


def _draw_wave(axes: Axes, time_s: np.ndarray, values: np.ndarray, colour: str) -> None:
    """Draw a signal as a line; a long one as the band between its lowest and highest values."""
    step = len(values) // MAX_POINTS + 1
    if step == 1:
        axes.plot(time_s, values, color=colour, lw=0.9)
        return
    firsts = np.arange(0, len(values), step)
    low, high = np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)
    axes.fill_between(time_s[firsts], low, high, color=colour, lw=0.3)


def _draw_landmarks(axes: Axes, beats: pd.DataFrame, time_s: np.ndarray, ppg: np.ndarray) -> None:
    """Mark each beat's landmarks on the filtered PPG."""
    for column, landmark in tracks.LANDMARKS.items():
        if beats[column].notna().any():
            heights = np.interp(beats[column], time_s, ppg)
            name, colour = landmark.name, landmark.colour
            axes.plot(beats[column], heights, landmark.marker, ms=4, color=colour, label=name)


def _draw_intervals(axes: Axes, beats: pd.DataFrame) -> None:
    """Draw the time from each beat to the next, and cross out those that HRV leaves out."""
    normal, others = beats[beats["normal"]], beats[~beats["normal"]]
    axes.plot(normal["upstroke_s"], normal["interval_ms"], "o", ms=3, color=GREEN, label="normal")
    if len(others):
        axes.plot(others["upstroke_s"], others["interval_ms"], "x", color=RED, label="not normal")


def _draw_context(panels: list[Axes], result: Prediction, start_s: float, end_s: float) -> None:
    """Shade the rejected stretches and the copied beats, and mark the phases and the tags."""
    rejected = tracks.rejected_stretches(result.windows)
    for row in rejected[(rejected["end_s"] > start_s) & (rejected["start_s"] < end_s)].itertuples():
        for axes in panels:
            label = f"rejected: {row.reason}" if axes is panels[0] else None
            axes.axvspan(row.start_s, row.end_s, color=row.colour, alpha=0.25, lw=0, label=label)
    is_close_up = end_s - start_s <= LANDMARKS_UP_TO_S
    for first_s, last_s in result._signals.copies_s if is_close_up else ():
        if last_s > start_s and first_s < end_s:
            for axes in panels[1:3]:
                axes.axvspan(first_s, last_s, color=GREY, alpha=0.25, lw=0, label="copied beats")
    for time_s, name in tracks.events(result):
        if start_s <= time_s < end_s:
            panels[0].axvline(time_s, color=INK, lw=0.6, ls="--")
            along_top = panels[0].get_xaxis_transform()
            panels[0].text(time_s, 1, f" {short_label(name)}", transform=along_top, va="top")


@styled
def plot_stretch(result: Prediction, start_s: float, end_s: float) -> Figure:
    """Plot a result's four tracks between two times."""
    recording = result.recording
    if not max(start_s, 0) < min(end_s, recording.duration_s):
        raise UserError(
            f"{recording.name}: has nothing from {start_s:g} to {end_s:g} s. Give a start and a "
            f"later end between 0 and {recording.duration_s:g} s."
        )
    start_s, end_s = max(start_s, 0), min(end_s, recording.duration_s)
    figure = new_figure(7.0)
    panels = list(figure.subplots(4, sharex=True, height_ratios=[2, 3, 2, 2]))
    raw_axes, filtered_axes, abp_axes, interval_axes = panels
    samples = np.arange(int(start_s * recording.fs), int(end_s * recording.fs))
    _draw_wave(raw_axes, samples / recording.fs, recording.ppg[samples], GREY)

    windows = result.windows
    rows = np.flatnonzero((windows["end_s"] > start_s) & (windows["start_s"] < end_s))
    time_s, ppg = tracks.times_s(result, rows).ravel(), tracks.filtered(result, rows).ravel()
    _draw_wave(filtered_axes, time_s, ppg, INK)
    _draw_wave(abp_axes, time_s, tracks.estimated(result, rows).ravel(), RED)
    beats = tracks.beats_between(result, start_s, end_s)
    if end_s - start_s <= LANDMARKS_UP_TO_S:
        _draw_landmarks(filtered_axes, beats, time_s, ppg)
    _draw_intervals(interval_axes, beats)
    _draw_context(panels, result, start_s, end_s)

    for axes, title in zip(panels, tracks.titles(result), strict=True):
        axes.set_ylabel(title.replace(" (", "\n("))
        handles, labels = legend_entries(axes)
        if handles:
            axes.legend(handles, labels, ncols=7, **LEGEND_ABOVE)
    interval_axes.set(xlim=(start_s, end_s), xlabel="time from the start (s)")
    return figure
