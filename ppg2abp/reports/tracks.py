"""A result's signals and beats over time, as `result.plot` and the zoomable page both show them.

A wave is (windows, samples) at the model's rate, for the `rows` of the table of windows.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ppg2abp.inference.beats import beat_table
from ppg2abp.inference.prediction import Prediction
from ppg2abp.reports.page import AMBER, BLUE, GREEN, GREY, PINK, RED
from ppg2abp.reports.reasons import PPG_REASONS


class Landmark(NamedTuple):
    """How a point of each beat is shown. `marker` is Matplotlib's, and `symbol` is Plotly's."""

    name: str
    colour: str
    marker: str
    symbol: str


#: By their columns of beats.csv.
LANDMARKS = {
    "upstroke_s": Landmark("beat (steepest rise)", GREEN, "o", "circle"),
    "onset_s": Landmark("foot", BLUE, "^", "triangle-up"),
    "peak_s": Landmark("peak", RED, "v", "triangle-down"),
    "notch_s": Landmark("notch", AMBER, "s", "square"),
    "diastolic_peak_s": Landmark("diastolic peak", PINK, "D", "diamond"),
}


def titles(result: Prediction) -> list[str]:
    """Name the four tracks: the raw PPG, the filtered PPG, the estimated wave and the intervals."""
    accepted = result.windows[result.windows["accepted"]]
    if accepted["calibrated"].all():
        unit = "mmHg"
    elif accepted["calibrated"].any():
        unit = f"mmHg; from {accepted['start_s'][accepted['calibrated']].iloc[0]:.0f} s calibrated"
    else:
        unit = "mmHg, uncalibrated"
    estimate = "no estimated wave" if result._waves is None else f"estimated ABP ({unit})"
    return ["raw PPG", "filtered PPG", estimate, "beat interval (ms)"]


def times_s(result: Prediction, rows: np.ndarray) -> np.ndarray:
    """Return the time of each sample of these windows."""
    signals = result._signals
    offsets_s = np.arange(signals.ppg[:0].shape[1]) / signals.fs_hz
    return result.windows["start_s"].to_numpy()[rows, None] + offsets_s


def filtered(result: Prediction, rows: np.ndarray) -> np.ndarray:
    """Return the PPG as the model saw it, but in the sensor's units; NaN in a gap."""
    scaled = result._signals.ppg[rows]
    amplitude = result.windows["amplitude"].to_numpy(np.float32)[rows, None]
    return (scaled - scaled.mean(axis=1, keepdims=True)) * amplitude


def estimated(result: Prediction, rows: np.ndarray) -> np.ndarray:
    """Return the estimated pressure wave in mmHg; NaN where there is none."""
    abp = np.full((len(rows), result._signals.ppg[:0].shape[1]), np.nan, np.float32)
    if result._waves is not None:
        accepted = result.windows["accepted"].to_numpy()
        row_in_waves = np.cumsum(accepted) - 1  # only accepted windows have a wave
        abp[accepted[rows]] = result._waves[row_in_waves[rows[accepted[rows]]]]
    return abp


def beats_between(result: Prediction, start_s: float, end_s: float) -> pd.DataFrame:
    """Return the rows of beats.csv that rise between two times, without the slow pulse fits."""
    series = result._series
    own = series[series["upstroke_s"].between(start_s, end_s)]
    return beat_table(own, result._signals, result._waves, np.nan, with_fits=False)


def rejected_stretches(windows: pd.DataFrame) -> pd.DataFrame:
    """Join adjacent windows that were rejected for one reason, and give each stretch its colour."""
    run = (windows["reason"] != windows["reason"].shift()).cumsum()
    runs = windows.groupby(run).agg({"start_s": "first", "end_s": "last", "reason": "first"})
    runs = runs[runs["reason"] != ""]
    return runs.assign(colour=[PPG_REASONS.get(reason, (GREY,))[0] for reason in runs["reason"]])


def events(result: Prediction) -> list[tuple[float, str]]:
    """List the time and the name of each phase's start, and of each tag that starts no phase."""
    phases = result._phase_times
    names = {float(time_s): "tag" for time_s in result.recording.tags_s}
    names |= dict(zip(phases["start_s"].astype(float), phases["phase"], strict=True))
    return sorted(names.items())
