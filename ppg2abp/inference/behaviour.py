"""Noticing that a user's code has changed what a checkpoint predicts.

A checkpoint stores its estimates for the example windows. Unlike a hash of the source, they see an
edit to a helper in another file, and ignore an edit to a comment.
"""

import numpy as np
import torch

from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import Note
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.example import example

TOLERANCE_MMHG = 0.01
WAVE_POINTS = 16


def behaviour(estimator: Estimator, preprocess: Preprocess) -> list[float]:
    """Empty for a model that cannot take the example, as it needs more than its declared inputs."""
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)  # some networks keep their dropout on
            found = estimator.predict(*example(preprocess.fs_hz, preprocess.window_samples))
    except Exception:  # a user's code may raise anything
        return []
    wave = None if found.abp is None else found.abp[:, :: -(-found.abp.shape[1] // WAVE_POINTS)]
    parts = [each for each in (found.pressures, found.change, wave) if each is not None]
    return np.nan_to_num(np.hstack(parts)).ravel().tolist()


def edited(name: str, then: list[float], now: list[float]) -> list[str]:
    alike = len(then) == len(now)
    if alike and (difference := np.abs(np.subtract(then, now)).max()) <= TOLERANCE_MMHG:
        return []
    how = f"estimates that differ by up to {difference:.2g} mmHg" if alike else "other outputs"
    text = (
        f"EDITED MODEL: the code of {name} has changed since the checkpoint was made, and now "
        f"gives {how}. Its intervals and scores no longer hold. Restore the code, or train again."
    )
    return [Note("edited_model", text)]
