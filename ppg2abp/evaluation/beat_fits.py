"""How well the pulse models draw the compared beats."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ppg2abp.dsp.beats import cut_beats, find_beats
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.features import LAYERS

EXAMPLE_WINDOWS = 60
COMPARED_WINDOWS = 2000
# The sine paper's errors are in tenths of the signal's range: its MAPE is ten times its MAE.
PAPER_RANGE = 10


@dataclass
class FittedBeat:
    """A beat scaled to 0..1, and each pulse model's curve."""

    label: str
    record: str
    time_s: np.ndarray
    beat: np.ndarray
    curves: dict[str, np.ndarray]


def _spread(windows: Windows, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, len(windows) - 1, most).astype(int))


def _curves(family: str, beats: np.ndarray) -> np.ndarray:
    return LAYERS[family](torch.from_numpy(beats).float()).curve.numpy()


def fitted_beats(windows: Windows) -> list[FittedBeat]:
    """The beats at the 10th, 50th and 90th percentile of misfit, in a sample of the windows."""
    sample = windows.take(_spread(windows, EXAMPLE_WINDOWS))
    found = find_beats(sample.ppg[:], windows.fs_hz)
    if not len(found):
        return []
    beats = cut_beats(sample.ppg[:], found)
    beats = (beats - beats.min(axis=1, keepdims=True)) / np.ptp(beats, axis=1, keepdims=True)
    curves = {family: _curves(family, beats) for family in LAYERS}
    order = np.argsort(sum(np.square(curve - beats).mean(axis=1) for curve in curves.values()))
    examples = []
    for label, share in {"well fitted": 0.1, "typical": 0.5, "poorly fitted": 0.9}.items():
        row = order[int(share * len(order))]
        length_s = (found.end[row] - found.onset[row]) / windows.fs_hz
        record = str(sample.table["record"][found.window[row]])
        own = {family: curve[row] for family, curve in curves.items()}
        time_s = np.linspace(0, length_s, beats.shape[1])
        examples.append(FittedBeat(label, record, time_s, beats[row], own))
    return examples


def waveform_errors(reduced: Windows, full: Windows) -> dict[str, dict[str, Any]]:
    """Beats at a device's rate, raw and as a fitted sine, against the same beats at full rate.

    Each window spans 0 to 10. Figures are means over beats, then over records.
    """
    rows = _spread(reduced, COMPARED_WINDOWS)
    found = find_beats(reduced.ppg[rows], reduced.fs_hz)
    if not len(found):
        return {}
    raw, truth = (PAPER_RANGE * cut_beats(each.ppg[rows], found) for each in (reduced, full))
    record, results = reduced.table["record"].to_numpy()[rows][found.window], {}
    for name, beats in {"sine": _curves("sine", raw), "raw": raw}.items():
        columns = {
            "mae": np.abs(beats - truth).mean(axis=1),
            "rmse": np.sqrt(np.square(beats - truth).mean(axis=1)),
            "r": pd.DataFrame(beats).corrwith(pd.DataFrame(truth), axis=1),
        }
        means = pd.DataFrame(columns).groupby(record).mean().mean().to_dict()
        results[name] = means | {"mape": 100 * means["mae"] / PAPER_RANGE, "beats": len(found)}
    return results
