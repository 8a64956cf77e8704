"""Noticing that a user's code has changed what a checkpoint predicts.

A checkpoint stores its estimates for the example windows. Unlike a hash of the source, they see an
edit to a helper in another file, and ignore an edit to a comment.
"""

import copy
import math

import numpy as np
import torch

from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import Note
from ppg2abp.models.estimator import Estimate, Estimator
from ppg2abp.models.example import example

TOLERANCE_MMHG = 0.01
WAVE_POINTS = 16


def on_example(estimator: Estimator, preprocess: Preprocess) -> Estimate | None:
    """Run a copy of a model on the example windows.

    Returns None for a model that cannot take them, as it needs more than its declared inputs.
    """
    try:
        estimator = copy.deepcopy(estimator)
        estimator.to("cpu")  # a GPU's rounding would pass for an edit
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)  # some networks keep their dropout on
            return estimator.predict(*example(preprocess.fs_hz, preprocess.window_samples))
    except Exception:  # a user's code may raise anything
        return None


def behaviour(estimator: Estimator, preprocess: Preprocess) -> list[float]:
    """Return a model's estimates for fixed example windows, as a fingerprint of what its code does.

    It is empty for a model that cannot take the example.
    """
    if (estimate := on_example(estimator, preprocess)) is None:
        return []
    parts = [estimate.pressures]
    if estimate.change is not None:
        parts.append(estimate.change)
    if estimate.abp is not None:
        step = math.ceil(estimate.abp.shape[1] / WAVE_POINTS)
        parts.append(estimate.abp[:, ::step])
    return np.nan_to_num(np.hstack(parts)).ravel().tolist()


def edited(name: str, then: list[float], now: list[float]) -> list[str]:
    """Return a warning, in a list, if the code of the model `name` has changed since it was saved.

    `then` and `now` are its estimates for the same fixed example windows, as stored in the
    checkpoint and as computed today. The list is empty if they agree.
    """
    if len(then) != len(now):
        how = "other outputs"
    elif (difference := np.abs(np.subtract(then, now)).max()) <= TOLERANCE_MMHG:
        return []
    else:
        how = f"estimates that differ by up to {difference:.2g} mmHg"
    text = (
        f"EDITED MODEL: the code of {name} has changed since the checkpoint was made, and now "
        f"gives {how}. Its intervals and scores no longer hold. Restore the code, or train again."
    )
    return [Note("edited_model", text)]
