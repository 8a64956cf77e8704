"""How well the pulse models draw the compared beats."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ppg2abp.dsp.beats import cut_beats, find_beats
from ppg2abp.dsp.rows import evenly_spaced
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.features import LAYERS

EXAMPLE_WINDOWS = 60
EXAMPLE_QUANTILES = {"well fitted": 0.1, "typical": 0.5, "poorly fitted": 0.9}  # of the misfit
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


def _fitted_curves(family: str, beats: np.ndarray) -> np.ndarray:
    """Fit a pulse model, such as `sine` or `sech`, to each beat, and return the fitted curves."""
    return LAYERS[family](torch.from_numpy(beats).float()).curve.numpy()


def example_rows(misfit: np.ndarray) -> dict[str, int]:
    """Pick by their `misfit` a well fitted beat, a typical one and a poorly fitted one."""
    best_first = np.argsort(misfit)
    return {
        label: int(best_first[int(quantile * len(best_first))])
        for label, quantile in EXAMPLE_QUANTILES.items()
    }


def fitted_beats(windows: Windows) -> list[FittedBeat]:
    """Fit the models of pulse shape to sample beats, and pick three to plot with their curves.

    By the squared error of the curves, one is well fitted, one typical and one poorly fitted.
    """
    sample = windows.take(evenly_spaced(len(windows), EXAMPLE_WINDOWS))
    places = find_beats(sample.ppg[:], windows.fs_hz)
    if not len(places):
        return []
    beats = cut_beats(sample.ppg[:], places)
    beats = (beats - beats.min(axis=1, keepdims=True)) / np.ptp(beats, axis=1, keepdims=True)
    curves = {family: _fitted_curves(family, beats) for family in LAYERS}
    misfit = sum(np.square(fitted - beats).mean(axis=1) for fitted in curves.values())
    examples = []
    for label, row in example_rows(np.asarray(misfit)).items():
        length_s = (places.end[row] - places.onset[row]) / windows.fs_hz
        example = FittedBeat(
            label=label,
            record=str(sample.table["record"][places.window[row]]),
            time_s=np.linspace(0, length_s, beats.shape[1]),
            beat=beats[row],
            curves={family: fitted[row] for family, fitted in curves.items()},
        )
        examples.append(example)
    return examples


def _beat_errors(beats: np.ndarray, truth: np.ndarray, records: np.ndarray) -> dict[str, Any]:
    """Compare beats with the true ones, averaging within each record and then over records."""
    by_beat = {
        "mae": np.abs(beats - truth).mean(axis=1),
        "rmse": np.sqrt(np.square(beats - truth).mean(axis=1)),
        "r": pd.DataFrame(beats).corrwith(pd.DataFrame(truth), axis=1),
    }
    means = pd.DataFrame(by_beat).groupby(records).mean().mean().to_dict()
    return means | {"mape": 100 * means["mae"] / PAPER_RANGE, "beats": len(beats)}


def waveform_errors(reduced: Windows, full: Windows) -> dict[str, dict[str, Any]]:
    """Measure whether a fitted sine restores PPG beats that were sampled at a device's low rate.

    `reduced` and `full` are the same windows at the low and at the full rate. The low-rate beats,
    raw and as fitted sines, are compared with the full-rate ones. Each window is scaled to span 0
    to 10, as in the paper that proposed the sine.
    """
    rows = evenly_spaced(len(reduced), COMPARED_WINDOWS)
    places = find_beats(reduced.ppg[rows], reduced.fs_hz)
    if not len(places):
        return {}
    raw = PAPER_RANGE * cut_beats(reduced.ppg[rows], places)
    truth = PAPER_RANGE * cut_beats(full.ppg[rows], places)
    records = reduced.table["record"].to_numpy()[rows][places.window]
    return {
        "sine": _beat_errors(_fitted_curves("sine", raw), truth, records),
        "raw": _beat_errors(raw, truth, records),
    }
