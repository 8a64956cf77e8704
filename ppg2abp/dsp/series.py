"""One series of beats for a whole recording, with its breaks and its normal beats marked."""

import numpy as np
import pandas as pd
from scipy import ndimage

from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S

JOIN_S = 0.02  # two windows time the same upstroke within this
NORMAL_QUALITY = 0.5
# An interval is usual within this share of the median of this many beats around it.
USUAL_SHARE = 0.3
USUAL_BEATS = 11
# Deep breathing swings further. Its range is taken over this many beats, and widened by a factor.
SWING_BEATS = 41
SWING_MARGIN = 1.15
WIDEST_SWING = 1.6  # times the median: a missed beat gives 2, and a false one a half
SMOOTH_STEP = 1.25  # the most by which an interval in a swing differs from its nearer neighbour
# A premature beat ends an interval this much shorter than both the one before and the one after.
PREMATURE = 0.8


def beat_series(marks: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Join the beats of a recording's accepted windows into one series, as HRV needs it.

    `marks` has a row for each detected beat, and `table` one for each window. Of a partly spoilt
    window only the clean beats are kept. `interval_ms` runs to the next upstroke, `after_break`
    marks a beat that does not directly follow the row before, and `normal` one that is of good
    quality and fits the rhythm.
    """
    accepted = table["accepted"].to_numpy()[marks["window"]]
    partial = table["partial"].to_numpy()[marks["window"]]
    whole = marks["length_s"].to_numpy() <= LONGEST_BEAT_S
    marks = marks[accepted & whole & (marks["clean"].to_numpy() | ~partial)]
    time_s, length_s = marks["upstroke_s"].to_numpy(), marks["length_s"].to_numpy()
    # Colours rise at slightly different times, but each interval is timed in one colour.
    after_break = ~(np.abs(time_s - _previous(time_s + length_s)) < JOIN_S)
    intact = (marks["clean"] & (marks["quality"] >= NORMAL_QUALITY)).to_numpy()
    return pd.DataFrame(
        {
            "window": marks["window"].to_numpy(),
            "upstroke_s": time_s,
            "interval_ms": 1000 * length_s,
            "after_break": after_break,
            "quality": marks["quality"].to_numpy(float),
            "normal": intact & _in_rhythm(length_s, after_break),
        }
    )


def _previous(x: np.ndarray) -> np.ndarray:
    """Shift `x` by one place, so that each beat gets the value of the one before; NaN at first."""
    return np.append(np.nan, x)[:-1]


def _in_rhythm(length_s: np.ndarray, after_break: np.ndarray) -> np.ndarray:
    """Mark the intervals that the heart's own rhythm explains.

    They are near the usual interval, or part of a steady swing around it. Neither the short
    interval before a premature beat nor the pause after it is among them.
    """
    usual_s = ndimage.median_filter(length_s, USUAL_BEATS, mode="mirror")
    # Across a break the neighbour is not known, so the usual interval stands in.
    before_break = np.append(after_break, True)[1:]
    before_s = np.where(after_break, usual_s, _previous(length_s))
    after_s = np.where(before_break, usual_s, np.roll(length_s, -1))
    premature = length_s < PREMATURE * np.minimum(before_s, after_s)
    pause = np.roll(premature, 1) & ~after_break
    is_usual = np.abs(length_s / usual_s - 1) < USUAL_SHARE
    return (is_usual | _in_swing(length_s, before_s, after_s)) & ~premature & ~pause


def _in_swing(length_s: np.ndarray, before_s: np.ndarray, after_s: np.ndarray) -> np.ndarray:
    """Mark the intervals in a range that the rhythm keeps returning to, as in slow, deep breathing.

    Each must also be close to the interval before or after it, which a missed beat's is not.
    """
    low_s, median_s, high_s = (
        ndimage.percentile_filter(length_s, percent, SWING_BEATS, mode="mirror")
        for percent in (10, 50, 90)
    )
    shortest_s = np.maximum(low_s / SWING_MARGIN, median_s / WIDEST_SWING)
    longest_s = np.minimum(high_s * SWING_MARGIN, median_s * WIDEST_SWING)
    log_steps = np.abs(np.log([length_s / before_s, length_s / after_s]))
    smooth = log_steps.min(axis=0) < np.log(SMOOTH_STEP)
    return (length_s > shortest_s) & (length_s < longest_s) & smooth
