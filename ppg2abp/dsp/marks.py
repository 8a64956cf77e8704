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
    """Return the beats detected in a batch of windows as columns, timed from the recording's start.

    `windows` gives each row's window number in the recording, or -1 to skip the row. `clean` marks
    the unspoilt beats, and `colour` numbers the PPG's light colour. A beat that rises in the margin
    around its window is left out, since it belongs to the neighbour.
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
    """Put the beats detected in several batches of windows into one table, in time order.

    A window may have been tried in several light colours. `colours` gives the one that was kept for
    each window, and the beats found in the others are dropped.
    """
    empty = {name: np.zeros(0, kind) for name, kind in COLUMNS.items()}
    parts = [empty, *parts]
    marks = {name: np.concatenate([part[name] for part in parts]) for name in COLUMNS}
    kept = np.flatnonzero(marks["colour"] == colours[marks["window"]])
    kept = kept[np.argsort(marks["upstroke_s"][kept], kind="stable")]
    return pd.DataFrame({name: values[kept] for name, values in marks.items()})
