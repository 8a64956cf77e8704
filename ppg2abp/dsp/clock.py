"""The offset between two devices' clocks, from the beat intervals that both saw."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S, SHORTEST_BEAT_S, find_upstrokes
from ppg2abp.errors import UserError
from ppg2abp.recording import MAX_DURATION_S, Recording

GRID_HZ = 10.0
MIN_BEATS = 30
MIN_CORRELATION = 0.35
# Scores are Fisher's z in standard errors. Breathing repeats the match every few seconds, so
# the best offset must also lead every other one that is more than DISTINCT_S away.
MIN_SCORE = 8.0
MIN_LEAD = 2.5
DISTINCT_S = 1.5
# Intervals that vary by less than this hold nothing but timing noise.
MIN_SPREAD_S = 0.003
_TREND_BEATS = 15
_PREPROCESS = Preprocess(100.0, 2000, "butterworth", 2, 0.5, 8.0, None, None, None)


@dataclass(frozen=True)
class BeatIntervals:
    """Beats in time order, each with the time until the next one."""

    start_s: np.ndarray
    length_s: np.ndarray


@dataclass(frozen=True)
class ClockMatch:
    """The offset between two clocks, and how well the beat intervals agree at it."""

    offset_s: float  # the time on the reference's clock at which the PPG's reads 0
    correlation: float


def beat_intervals(recording: Recording) -> BeatIntervals:
    """Find the beats of any pulse wave in `recording.ppg`, timed by their steepest rise."""
    windows = make_windows(recording, _PREPROCESS, {})
    upstrokes = find_upstrokes(windows.ppg[:], windows.fs_hz)
    time_s = (
        windows.table["start_s"].to_numpy()[upstrokes.window] + upstrokes.steepest / windows.fs_hz
    )
    whole = (np.diff(upstrokes.window) == 0) & (time_s[1:] < recording.duration_s)
    return BeatIntervals(time_s[:-1][whole], np.diff(time_s)[whole])


def _variation_on_grid(beats: BeatIntervals, who: str) -> tuple[float, np.ndarray, np.ndarray]:
    """Put each interval's departure from the trend on an even grid, to be matched with another's.

    Returns the grid's start, the departures, and 1 where they are known. `who` names the source
    of the beats in the UserError that is raised if they cannot be matched.
    """
    possible = (beats.length_s > SHORTEST_BEAT_S) & (beats.length_s < LONGEST_BEAT_S)
    start_s, length_s = beats.start_s[possible], beats.length_s[possible]
    if len(start_s) < MIN_BEATS:
        raise UserError(f"the {who} has {len(start_s)} beats, and {MIN_BEATS} are needed")
    if np.ptp(start_s) > MAX_DURATION_S:
        raise UserError(f"the {who} spans more than {MAX_DURATION_S / 86_400:g} days")
    change_s = length_s - ndimage.median_filter(length_s, _TREND_BEATS, mode="mirror")
    spread_s = float(np.quantile(np.abs(change_s), 0.85))
    if spread_s < MIN_SPREAD_S:
        raise UserError(f"the {who}'s beats are too regular to tell apart")
    # A missed or a false beat would outweigh a minute of true variation.
    change_s = np.clip(change_s, -1.5 * spread_s, 1.5 * spread_s) / spread_s
    grid_s = np.arange(start_s[0], start_s[-1] + length_s[-1], 1 / GRID_HZ)
    beat = np.searchsorted(start_s, grid_s, side="right") - 1
    known = grid_s - start_s[beat] < length_s[beat] + 0.15
    return float(grid_s[0]), np.where(known, change_s[beat], 0.0), known.astype(float)


def _refined(offset_s: float, ppg: BeatIntervals, reference: BeatIntervals) -> float:
    """Refine a coarse offset between the clocks of a PPG and of a reference device.

    It is moved by the median time from each shifted PPG beat to the nearest reference beat. Only
    close pairs count, and with too few of them the offset stays as it is.
    """
    moved_s = ppg.start_s + offset_s
    halfway_s = (reference.start_s[1:] + reference.start_s[:-1]) / 2
    apart_s = reference.start_s[np.searchsorted(halfway_s, moved_s)] - moved_s
    near_s = apart_s[np.abs(apart_s) < 2 / GRID_HZ]
    return offset_s + float(np.median(near_s)) if near_s.size >= MIN_BEATS else offset_s


def _sliding_correlation(
    x: np.ndarray, x_known: np.ndarray, y: np.ndarray, y_known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Slide `x` along `y`; return Pearson's r at each shift, and how many samples it rests on.

    Only samples that both know count. The masks are 1 or 0, and unknown samples are 0.
    """

    def sums(of_y: np.ndarray, of_x: np.ndarray) -> np.ndarray:
        """Return the sum of the products of the two at each shift."""
        return signal.oaconvolve(of_y, of_x[::-1])

    count = np.maximum(np.round(sums(y_known, x_known)), 1)
    x_sum, y_sum = sums(y_known, x), sums(y, x_known)
    x_squares = np.maximum(sums(y_known, x * x) - x_sum**2 / count, 1e-6)
    y_squares = np.maximum(sums(y * y, x_known) - y_sum**2 / count, 1e-6)
    return (sums(y, x) - x_sum * y_sum / count) / np.sqrt(x_squares * y_squares), count


def find_offset(ppg: BeatIntervals, reference: BeatIntervals) -> ClockMatch:
    """Find the offset between two clocks at which their beat intervals vary most alike.

    Raises UserError, with a clause that says why, unless one offset clearly fits best.
    """
    ppg_start_s, x, x_known = _variation_on_grid(ppg, "PPG")
    reference_start_s, y, y_known = _variation_on_grid(reference, "reference")
    r, count = _sliding_correlation(x, x_known, y, y_known)
    beats = count / GRID_HZ / np.median(ppg.length_s)
    r = np.where(beats >= MIN_BEATS * 0.8, np.clip(r, -0.99, 0.99), 0)
    score = np.arctanh(r) * np.sqrt(beats)

    offsets_s = reference_start_s - ppg_start_s + (np.arange(r.size) - (x.size - 1)) / GRID_HZ
    best = int(score.argmax())
    if r[best] < MIN_CORRELATION or score[best] < MIN_SCORE:
        raise UserError(f"the beat intervals match weakly at every offset (r = {r[best]:.2f})")
    distinct = np.abs(offsets_s - offsets_s[best]) > DISTINCT_S
    second = int(np.where(distinct, score, -np.inf).argmax())
    if score[best] - score[second] < MIN_LEAD:
        raise UserError(
            f"the beat intervals match about equally at {offsets_s[best]:.1f} s "
            f"(r = {r[best]:.2f}) and {offsets_s[second]:.1f} s (r = {r[second]:.2f})"
        )
    return ClockMatch(_refined(float(offsets_s[best]), ppg, reference), float(r[best]))
