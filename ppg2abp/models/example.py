"""Made-up windows with every input, to try a model on.

Checkpoints store what a model made of them, so they must never change.
"""

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import CHANNELS, Rows, Windows
from ppg2abp.models.cuff import Cuff
from ppg2abp.recording import DEMOGRAPHICS

RATES_BPM = np.array([72, 50, 64, 88, 105, 130])


def example(fs_hz: float, samples: int) -> tuple[Windows, Cuff]:
    """Windows that follow each other, with two readings. The first knows only its PPG."""
    order = np.arange(len(RATES_BPM))
    phase = np.arange(samples) / fs_hz * RATES_BPM[:, None] / 60 % 1
    ppg = np.sin(np.pi * phase) * np.exp(-(3 + order[:, None]) * phase)
    ppg = (ppg / ppg.max(axis=1, keepdims=True)).astype(np.float32)
    ecg = np.exp(-(((phase - 0.7) / 0.02) ** 2))
    known = np.where(order > 0, 1.0, np.nan)
    channels = {
        name: Rows(
            [np.repeat(((ecg if name == "ecg" else ppg) * known[:, None])[:, None], axes, 1)]
        )
        for name, axes in CHANNELS.items()
    }
    person = (20 + 12 * order, order % 2, 150 + 7 * order, 50 + 10 * order)
    table = pd.DataFrame(
        {
            "start_s": order * samples / fs_hz,
            "end_s": (order + 1) * samples / fs_hz,
            "accepted": True,
            "reason": "",
            "hr_bpm": RATES_BPM.astype(float),
            "skewness": 0.5,
            "irregular": False,
            "short": False,
            "amplitude": 1 + 0.1 * order,
            "dc": 0.0,
            **{name: values * known for name, values in zip(DEMOGRAPHICS, person, strict=True)},
            **{f"has_{name}": order > 0 for name in CHANNELS},
        }
    )
    cuff = Cuff(np.array([1, 3]), np.array([135.0, 105.0]), np.array([85.0, 62.0]))
    return Windows(table, Rows([ppg]), fs_hz, channels=channels), cuff
