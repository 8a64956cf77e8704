"""One series of beats for a whole recording, with its breaks and its normal beats marked."""

import numpy as np
import pandas as pd
from scipy import ndimage

from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S

JOIN_S = 0.02  # two windows time the same upstroke within this
NORMAL_QUALITY = 0.5
# A normal interval is within this share of the median of the beats around it.
NORMAL_SHARE = 0.3
NEIGHBOURS = 11
# A premature beat ends an interval this much shorter than both the one before and the one after.
PREMATURE = 0.8


def beat_series(marks: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """The whole beats of the accepted windows; of a partial window, the clean ones.

    A beat's `interval_ms` runs from its upstroke to the next, wherever that lies.
    """
    accepted, partial = (
        table[name].to_numpy()[marks["window"]] for name in ("accepted", "partial")
    )
    whole = marks["length_s"].to_numpy() <= LONGEST_BEAT_S
    marks = marks[accepted & whole & (marks["clean"].to_numpy() | ~partial)]
    time_s, length_s = marks["upstroke_s"].to_numpy(), marks["length_s"].to_numpy()
    # Colours rise at slightly different times, but each interval is timed in one colour.
    after_break = ~(np.abs(time_s - _before(time_s + length_s)) < JOIN_S)
    sound = (marks["clean"] & (marks["quality"] >= NORMAL_QUALITY)).to_numpy()
    return pd.DataFrame(
        {
            "window": marks["window"].to_numpy(),
            "upstroke_s": time_s,
            "interval_ms": 1000 * length_s,
            "after_break": after_break,
            "quality": marks["quality"].to_numpy(float),
            "normal": sound & _in_rhythm(length_s, after_break),
        }
    )


def _before(x: np.ndarray) -> np.ndarray:
    return np.append(np.nan, x)[:-1]


def _in_rhythm(length_s: np.ndarray, after_break: np.ndarray) -> np.ndarray:
    """Neither far from the usual interval, nor the one before or after a premature beat."""
    usual_s = ndimage.median_filter(length_s, NEIGHBOURS, mode="mirror")
    before_s = np.where(after_break, usual_s, _before(length_s))
    after_s = np.where(np.append(after_break, True)[1:], usual_s, np.roll(length_s, -1))
    premature = length_s < PREMATURE * np.minimum(before_s, after_s)
    pause = np.roll(premature, 1) & ~after_break
    return (np.abs(length_s / usual_s - 1) < NORMAL_SHARE) & ~premature & ~pause
