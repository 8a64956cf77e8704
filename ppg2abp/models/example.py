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
    """Make up six windows in a row with every input, and two cuff readings, to try a model on.

    The pulse's rate and shape and the person differ from window to window. The first window has
    only its PPG, to show how a model copes with unknown inputs.
    """
    order = np.arange(len(RATES_BPM))
    phase = np.arange(samples) / fs_hz * RATES_BPM[:, None] / 60 % 1  # 0 to 1 in each beat
    ppg = np.sin(np.pi * phase) * np.exp(-(3 + order[:, None]) * phase)
    ppg = (ppg / ppg.max(axis=1, keepdims=True)).astype(np.float32)
    ecg = np.exp(-(((phase - 0.7) / 0.02) ** 2))  # a narrow R wave before each pulse
    is_known = order > 0
    channels = {}
    for name, axes in CHANNELS.items():
        signal = np.where(is_known[:, None], ecg if name == "ecg" else ppg.astype(float), np.nan)
        channels[name] = Rows([np.repeat(signal[:, None], axes, 1)])
    person = {
        "age": 20 + 12 * order,
        "male": order % 2,
        "height_cm": 150 + 7 * order,
        "weight_kg": 50 + 10 * order,
    }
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
            **{name: np.where(is_known, person[name], np.nan) for name in DEMOGRAPHICS},
            **{f"has_{name}": is_known for name in CHANNELS},
        }
    )
    windows = Windows(table, Rows([ppg]), fs_hz, channels=channels)
    return windows, Cuff.at_rows(windows, np.array([1, 3]), np.array([[135, 85], [105, 62]]))
