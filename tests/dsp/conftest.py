from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.recording import Recording

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(scope="session")
def config():
    def load(group, name="default"):
        return OmegaConf.to_container(OmegaConf.load(CONFIGS / group / f"{name}.yaml"))

    return load


@pytest.fixture(scope="session")
def windows_of(config):
    def make(ppg, fs_hz=64, preprocess="default", quality="default", **extra):
        settings = Preprocess(**config("preprocess", preprocess))
        gate = config("quality", quality) if isinstance(quality, str) else quality
        return make_windows(Recording(ppg, fs_hz, **extra), settings, gate)

    return make


@pytest.fixture(scope="session")
def pulse():
    """A pulse with a dicrotic wave. `bpm` is one rate, or rates that the beats take in turn."""

    def make(duration_s, fs_hz=64, bpm=70, dicrotic=0.3):
        time_s = np.arange(round(duration_s * fs_hz)) / fs_hz
        scale = min(1, 75 / np.mean(bpm)) ** 0.5
        intervals_s = np.resize(60 / np.atleast_1d(bpm), int(4 * duration_s) + 20)
        onsets_s = np.cumsum(intervals_s) - 3.9
        last = np.searchsorted(onsets_s, time_s)
        age = np.stack([time_s - onsets_s[(last - back).clip(min=0)] for back in (1, 2, 3)]) / scale
        systolic = (age / 0.15) ** 2 * np.exp(2 - age / 0.075)
        return (systolic + dicrotic * np.exp(-(((age - 0.42) / 0.09) ** 2))).sum(axis=0)

    return make
