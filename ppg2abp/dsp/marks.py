"""Marks: the upstrokes that the networks find in a recording, on the recording's time axis."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ppg2abp.dsp.learnt.detection import Detection
from ppg2abp.dsp.learnt.slopes import CONTEXT_S

Marks = dict[str, np.ndarray]
# `length_s` is the time until the next upstroke, and `colour` is as in the window table.
COLUMNS = {
    "window": np.intp,
    "upstroke_s": float,
    "length_s": float,
    "quality": np.float32,
    "clean": bool,
    "colour": np.int8,
}


def marks_of(found: Detection, windows: np.ndarray, clean: np.ndarray, colour: int = 0) -> Marks:
    """List a batch's beats that rise within their own windows, and not in the context around them.

    `windows` gives the number in the recording of each row of the batch, or -1 to skip that row.
    """
    beats, window_s = found.beats, found.beats.slopes.window_s
    window, time_s = windows[beats.row], beats.time_s - CONTEXT_S
    marks = {
        "window": window,
        "upstroke_s": window * window_s + time_s,
        "length_s": beats.interval_s,
        "quality": found.quality,
        "clean": clean,
        "colour": np.full(len(window), colour),
    }
    own = (window >= 0) & (time_s >= 0) & (time_s < window_s)
    return {name: values[own].astype(COLUMNS[name]) for name, values in marks.items()}


def join_marks(parts: Iterable[Marks], colours: np.ndarray) -> pd.DataFrame:
    """Put several batches' marks into one table, in time order.

    `colours` gives the colour that each window was finally taken from; other colours' marks go.
    """
    empty = {name: np.zeros(0, kind) for name, kind in COLUMNS.items()}
    parts = [empty, *parts]
    marks = {name: np.concatenate([part[name] for part in parts]) for name in COLUMNS}
    kept = np.flatnonzero(marks["colour"] == colours[marks["window"]])
    kept = kept[np.argsort(marks["upstroke_s"][kept], kind="stable")]
    return pd.DataFrame({name: values[kept] for name, values in marks.items()})
