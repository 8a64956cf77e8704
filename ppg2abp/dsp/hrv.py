"""Heart rate variability over five-minute spans, as the 1996 Task Force defines it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft, interpolate, signal

from ppg2abp.dsp.rows import ratio, row_mean

SPAN_S = 300.0
SHORTEST_SPAN_S = 60.0  # a shorter remainder joins the span before it
MIN_DIFFERENCES = 5
GRID_HZ = 4.0
# For a spectrum, a run of beats may have holes up to this long, if beats fill this share of it.
LONGEST_HOLE_S = 4.0
MIN_FILLED = 0.8


@dataclass(frozen=True)
class Band:
    """A band's edges, the shortest run that can show it, and the least time in such runs."""

    low_hz: float
    high_hz: float
    shortest_run_s: float
    min_total_s: float


BANDS = {"lf_ms2": Band(0.04, 0.15, 40.0, 120.0), "hf_ms2": Band(0.15, 0.4, 20.0, 60.0)}


def hrv_table(series: pd.DataFrame, duration_s: float, span_s: float = SPAN_S) -> pd.DataFrame:
    """Compute the HRV of each span of `span_s`, from the normal beats of a `beat_series`.

    A difference is taken only between normal beats that follow one another in the same span.
    """
    start_s = np.arange(0, max(duration_s - SHORTEST_SPAN_S, 0) + 1e-6, span_s)
    end_s, count = np.append(start_s[1:], duration_s), len(start_s)
    normal = series["normal"].to_numpy()
    time_s, nn_ms = series[["upstroke_s", "interval_ms"]].to_numpy(float)[normal].T
    span = np.searchsorted(start_s, time_s, side="right") - 1
    follows_normal = ~series["after_break"].to_numpy() & np.roll(normal, 1)
    paired = follows_normal[normal] & (np.diff(span, prepend=-1) == 0)
    change_ms, span_of_change = np.diff(nn_ms, prepend=0)[paired], span[paired]

    beats, mean_ms = np.bincount(span, minlength=count), row_mean(span, nn_ms, count)
    squares = np.bincount(span, (nn_ms - mean_ms[span]) ** 2, count)
    powers = [_band_powers(time_s[span == k], nn_ms[span == k]) for k in range(count)]
    measures = {
        "hr_bpm": 60_000 / mean_ms,
        "mean_nn_ms": mean_ms,
        "sdnn_ms": np.sqrt(ratio(squares, (beats - 1).clip(min=0))),
        "rmssd_ms": np.sqrt(row_mean(span_of_change, change_ms**2, count)),
        "pnn50_percent": 100 * row_mean(span_of_change, np.abs(change_ms) > 50, count),
        **{name: np.array([each[name] for each in powers]) for name in BANDS},
    }
    measures["lf_hf"] = ratio(measures["lf_ms2"], measures["hf_ms2"])
    enough = np.bincount(span_of_change, minlength=count) >= MIN_DIFFERENCES
    covered_s = np.bincount(span, np.minimum(nn_ms / 1000, end_s[span] - time_s), count)
    return pd.DataFrame(
        {
            "start_s": start_s,
            "end_s": end_s,
            "beats": beats,
            "coverage": covered_s / (end_s - start_s),
            **{name: np.where(enough, values, np.nan) for name, values in measures.items()},
        }
    )


def _band_powers(time_s: np.ndarray, nn_ms: np.ndarray) -> dict[str, float]:
    """Return one span's power in each of the `BANDS`, in ms²; NaN where it has too few beats.

    The span is cut into runs at its long holes. As in Welch's method, their spectra are averaged.
    """
    holes_s = np.diff(time_s) - nn_ms[:-1] / 1000
    energy, total_s = dict.fromkeys(BANDS, 0.0), dict.fromkeys(BANDS, 0.0)
    for run in np.split(np.arange(len(time_s)), np.flatnonzero(holes_s > LONGEST_HOLE_S) + 1):
        length_s = np.ptp(time_s[run]) if len(run) else 0.0
        bands = {name: band for name, band in BANDS.items() if length_s >= band.shortest_run_s}
        if not bands or nn_ms[run[:-1]].sum() / 1000 < MIN_FILLED * length_s:
            continue
        hz, power = _spectrum(time_s[run], nn_ms[run])
        for name, band in bands.items():
            energy[name] += length_s * power[(hz >= band.low_hz) & (hz < band.high_hz)].sum()
            total_s[name] += length_s
    return {
        name: energy[name] / total_s[name] if total_s[name] >= band.min_total_s else np.nan
        for name, band in BANDS.items()
    }


def _spectrum(time_s: np.ndarray, nn_ms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies of a run of intervals, and the power in ms² at each.

    A cubic spline puts the intervals on an even grid. Over missing beats it would overshoot and
    invent slow waves, so a monotone curve bridges those.
    """
    grid_s = np.arange(time_s[0], time_s[-1], 1 / GRID_HZ)
    before_hole = np.diff(time_s) > 1.5 * nn_ms[:-1] / 1000
    even_ms = np.where(
        before_hole[np.searchsorted(time_s[:-1], grid_s, side="right") - 1],
        interpolate.pchip_interpolate(time_s, nn_ms, grid_s),
        interpolate.make_interp_spline(time_s, nn_ms)(grid_s),
    )
    padded = fft.next_fast_len(2 * len(grid_s), real=True)  # for sharper edges of the bands
    # This is scipy's periodogram with a linear detrend, which takes several times as long.
    taper = signal.windows.hann(len(grid_s), sym=False)
    step = np.arange(len(grid_s)) - (len(grid_s) - 1) / 2
    trend_ms = even_ms.mean() + step * (step @ even_ms) / (step @ step)
    power = np.abs(fft.rfft((even_ms - trend_ms) * taper, padded)) ** 2 / (padded * taper @ taper)
    return fft.rfftfreq(padded, 1 / GRID_HZ), 2 * power  # each band has a negative twin
