"""Heart rate variability over five-minute spans, as the 1996 Task Force defines it."""

import numpy as np
import pandas as pd
from scipy import fft, interpolate

from ppg2abp.dsp.rows import ratio, row_mean

SPAN_S = 300.0
SHORTEST_SPAN_S = 60.0  # a shorter remainder joins the span before it
MIN_DIFFERENCES = 5
GRID_HZ = 4.0
# Each band's edges, and the shortest unbroken run that can show it.
BANDS = {"lf_ms2": (0.04, 0.15, 120.0), "hf_ms2": (0.15, 0.4, 60.0)}


def hrv_table(series: pd.DataFrame, duration_s: float) -> pd.DataFrame:
    """A row a span, from the normal beats of `beat_series`. No difference crosses a break."""
    start_s = np.arange(0, max(duration_s - SHORTEST_SPAN_S, 0) + 1e-6, SPAN_S)
    end_s, count = np.append(start_s[1:], duration_s), len(start_s)
    normal = series["normal"].to_numpy()
    follows = (~series["after_break"].to_numpy() & np.roll(normal, 1))[normal]
    time_s, nn_ms = series[["upstroke_s", "interval_ms"]].to_numpy(float)[normal].T
    span = np.searchsorted(start_s, time_s, side="right") - 1
    follows &= np.diff(span, prepend=-1) == 0
    change_ms, of_change = np.diff(nn_ms, prepend=0)[follows], span[follows]

    beats, mean_ms = np.bincount(span, minlength=count), row_mean(span, nn_ms, count)
    squares = np.bincount(span, (nn_ms - mean_ms[span]) ** 2, count)
    measures = {
        "hr_bpm": 60_000 / mean_ms,
        "mean_nn_ms": mean_ms,
        "sdnn_ms": np.sqrt(ratio(squares, (beats - 1).clip(min=0))),
        "rmssd_ms": np.sqrt(row_mean(of_change, change_ms**2, count)),
        "pnn50_percent": 100 * row_mean(of_change, np.abs(change_ms) > 50, count),
        **_band_powers(time_s, nn_ms, span, follows, count),
    }
    measures["lf_hf"] = ratio(measures["lf_ms2"], measures["hf_ms2"])
    enough = np.bincount(of_change, minlength=count) >= MIN_DIFFERENCES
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


def _band_powers(
    time_s: np.ndarray, nn_ms: np.ndarray, span: np.ndarray, follows: np.ndarray, count: int
) -> dict[str, np.ndarray]:
    """Means over each span's long runs, weighted by their lengths."""
    edges = np.append(np.flatnonzero(~follows), len(follows))
    first, last = edges[:-1], edges[1:] - 1
    length_s = time_s[last] - time_s[first]
    sums, weights = np.zeros((2, len(BANDS), count))
    for run in np.flatnonzero(length_s >= min(least_s for *_, least_s in BANDS.values())):
        own = slice(first[run], last[run] + 1)
        hz, power = _spectrum(time_s[own], nn_ms[own])
        for band, (low_hz, high_hz, least_s) in enumerate(BANDS.values()):
            weight = length_s[run] * (length_s[run] >= least_s)
            sums[band, span[first[run]]] += weight * power[(hz >= low_hz) & (hz < high_hz)].sum()
            weights[band, span[first[run]]] += weight
    return dict(zip(BANDS, ratio(sums, weights), strict=True))


def _spectrum(time_s: np.ndarray, nn_ms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the power in ms² at each, of a run resampled and without its trend."""
    grid_s = np.arange(time_s[0], time_s[-1], 1 / GRID_HZ)
    even = interpolate.make_interp_spline(time_s, nn_ms)(grid_s)
    ramp = np.linspace(-1, 1, len(even))
    taper = np.hanning(len(even))
    even = (even - even.mean() - ramp * (ramp @ even) / (ramp @ ramp)) * taper
    size = fft.next_fast_len(2 * len(even), real=True)
    power = 2 * np.abs(fft.rfft(even, size)) ** 2 / (size * (taper @ taper))
    return fft.rfftfreq(size, 1 / GRID_HZ), power
