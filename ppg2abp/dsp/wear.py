"""Which windows of a recording a sensor was worn in."""

import numpy as np
import pandas as pd
from scipy import ndimage

WORN = ("", "motion", "swing")
UNWORN = ("flat", "no_pulse", "artificial", "ecg", "breathing")
VOTE_S = 60.0


def wear_s(table: pd.DataFrame) -> float | None:
    """The seconds worn; None under a gate that cannot tell a spoilt pulse from no pulse.

    An accepted window was worn and a gap was not. Any other was, unless the minute around it has
    more windows without a pulse than with a pulse or movement. With no pulse at all, none was.
    """
    if table["impostor_score"].isna().all():
        return None
    reason, length_s = table["reason"], (table["end_s"] - table["start_s"]).to_numpy()
    votes = reason.isin(WORN).to_numpy(int) - reason.isin(UNWORN).to_numpy(int)
    nearby = np.ones(round(VOTE_S / length_s[0]) | 1, int)
    worn = (ndimage.convolve1d(votes, nearby, mode="constant") >= 0) & (reason != "gap")
    pulse = (table["accepted"] | (table["pulse_score"] > 0.5)).any()
    return float(length_s[(worn & pulse) | table["accepted"]].sum())
