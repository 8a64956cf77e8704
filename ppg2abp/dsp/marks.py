"""The upstrokes that the networks find in a recording, on its own time axis."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ppg2abp.dsp.learnt.findings import Findings
from ppg2abp.dsp.learnt.strips import CONTEXT_S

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


def marks_of(found: Findings, windows: np.ndarray, clean: np.ndarray, colour: int = 0) -> Marks:
    """The beats that rise within their own windows. `windows` numbers the rows; -1 skips one."""
    cycles, window_s = found.cycles, found.cycles.strips.window_s
    window, time_s = windows[cycles.row], cycles.time_s - CONTEXT_S
    marks = {
        "window": window,
        "upstroke_s": window * window_s + time_s,
        "length_s": cycles.interval_s,
        "quality": found.quality,
        "clean": clean,
        "colour": np.full(len(window), colour),
    }
    own = (window >= 0) & (time_s >= 0) & (time_s < window_s)
    return {name: values[own].astype(COLUMNS[name]) for name, values in marks.items()}


def joined(parts: Iterable[Marks], colours: np.ndarray) -> pd.DataFrame:
    """In time order, and only those in the colour that their window has."""
    parts = [{name: np.zeros(0, kind) for name, kind in COLUMNS.items()}, *parts]
    marks = {name: np.concatenate([part[name] for part in parts]) for name in COLUMNS}
    kept = np.flatnonzero(marks["colour"] == colours[marks["window"]])
    kept = kept[np.argsort(marks["upstroke_s"][kept], kind="stable")]
    return pd.DataFrame({name: values[kept] for name, values in marks.items()})
