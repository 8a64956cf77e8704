"""Which windows of a recording a sensor was worn in."""

import numpy as np
import pandas as pd
from scipy import ndimage

WORN = ("", "motion", "swing")
UNWORN = ("flat", "no_pulse", "artificial", "ecg", "breathing")
NO_SAMPLES = ("gap", "excluded")
VOTE_S = 60.0


def wear_s(table: pd.DataFrame) -> float | None:
    """Estimate for how many seconds the sensor was worn, from the quality verdict on each window.

    An accepted window was worn and a gap was not. Any other was, unless the minute around it has
    more windows without a pulse than with a pulse or movement. With no pulse at all, none was.
    Returns None if there is no `impostor_score`, the chance that a window holds no pulse, since a
    spoilt pulse cannot then be told from none.
    """
    if table["impostor_score"].isna().all():
        return None
    if not (table["accepted"] | (table["pulse_score"] > 0.5)).any():
        return 0.0
    reason, length_s = table["reason"], (table["end_s"] - table["start_s"]).to_numpy()
    votes = reason.isin(WORN).to_numpy(int) - reason.isin(UNWORN).to_numpy(int)
    odd_count = round(VOTE_S / length_s[0]) // 2 * 2 + 1
    balance = ndimage.convolve1d(votes, np.ones(odd_count, int), mode="constant")
    worn = table["accepted"] | ((balance >= 0) & ~reason.isin(NO_SAMPLES))
    return float(length_s[worn].sum())
