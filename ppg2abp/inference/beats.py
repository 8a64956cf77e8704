"""A prediction's beats: the rows of beats.csv."""

import numpy as np
import pandas as pd

from ppg2abp.dsp.beats import Beats
from ppg2abp.dsp.fiducials import RISE_S, Landmarks, find_feet
from ppg2abp.dsp.rows import sample_rows
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.models.features import CHUNK_SAMPLES, describe_beats

POINTS = 64  # that a beat is resampled to, for its pulse fits
SEARCH_POINTS = 48  # at which the pressure wave is read on each side of an upstroke


def beat_table(
    series: pd.DataFrame,
    windows: Windows,
    waves: Rows | None,
    height_cm: float,
    with_fits: bool = True,
) -> pd.DataFrame:
    """Return the rows of beats.csv: each beat of `series` with its shape and its pressures.

    `series` has each beat's window, upstroke and interval. `waves` are the estimated pressure
    waves of the accepted windows. A beat that is not wholly in the signal is left out.
    Without `with_fits`, so are the pulse features, which take most of the time.
    """
    chunk_windows = max(1, CHUNK_SAMPLES // windows.ppg[:0].shape[1])  # this bounds the memory
    edges = np.searchsorted(series["window"], np.arange(chunk_windows, len(windows), chunk_windows))
    chunks = [series.iloc[rows] for rows in np.split(np.arange(len(series)), edges) if len(rows)]
    # With no beat at all, the empty series still gives the table its columns.
    described = [_described_beats(chunk, windows, waves, with_fits) for chunk in chunks or [series]]
    table = pd.concat(described, ignore_index=True)
    table["stiffness_index_m_s"] = height_cm / 100 / table["delta_t_s"]
    is_whole = table.pop("is_whole")
    table["after_break"] |= ~is_whole.shift(fill_value=False)
    return table[is_whole].reset_index(drop=True)


def _described_beats(
    series: pd.DataFrame, windows: Windows, waves: Rows | None, with_fits: bool
) -> pd.DataFrame:
    """Return these consecutive beats with their landmarks' times, pulse features and pressures.

    Their windows are joined into one wave first, as a beat can reach into the window on either
    side. The column `is_whole` marks the beats that lie wholly in the signal.
    """
    fs_hz, window = windows.fs_hz, series["window"].to_numpy()
    first, last = (window[0], window[-1]) if len(window) else (0, 0)
    rows = np.arange(max(first - 1, 0), min(last + 2, len(windows)))
    amplitude = windows.table["amplitude"].fillna(0).to_numpy()
    wave = _stitched(windows.ppg[rows] * amplitude[rows, None])
    start_s = windows.table["start_s"].to_numpy()[rows[0]]

    def times_s(landmarks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Turn landmarks' samples of the joined wave into seconds from the recording's start."""
        return {f"{name}_s": start_s + sample / fs_hz for name, sample in landmarks.items()}

    upstroke, next_upstroke = _upstroke_samples(series, start_s, fs_hz)
    has_signal = np.repeat(amplitude[rows] > 0, wave.shape[1])
    onset, end, is_whole = _feet(wave.ravel(), has_signal, fs_hz, upstroke, next_upstroke)
    found = Landmarks(wave.ravel(), fs_hz, onset, upstroke, end)

    # Each beat less its window's mean, in units of that window's range.
    positions = onset[:, None] + (end - onset)[:, None] * np.linspace(0, 1, POINTS)
    curves = sample_rows(wave.reshape(1, -1), np.zeros(len(window), np.intp), positions)
    curves = (curves - wave.mean(axis=1)[window - rows[0], None]) / amplitude[window, None]

    columns = {"window": window} | times_s({"onset": onset, "peak": found.peak, "end": end})
    if with_fits:
        columns |= describe_beats(curves, Beats(window, onset, found.peak, end), windows)
    columns |= {name: series[name].to_numpy() for name in series}
    columns |= _pressures(windows, waves, rows, upstroke, next_upstroke)
    columns |= times_s({"notch": found.notch, "diastolic_peak": found.diastolic})
    columns |= times_s({f"{name}_wave": sample for name, sample in found.waves.items()})
    return pd.DataFrame(columns | found.indices() | {"is_whole": is_whole})


def _upstroke_samples(
    series: pd.DataFrame, start_s: float, fs_hz: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each beat's upstroke, and the upstroke that ends it, in samples from `start_s`.

    The second is that of the next row, or one interval on where no beat follows without a break.
    """
    upstroke = (series["upstroke_s"].to_numpy() - start_s) * fs_hz
    one_interval_on = upstroke + series["interval_ms"].to_numpy() / 1000 * fs_hz
    next_row_follows = np.append(~series["after_break"].to_numpy(), False)[1:]
    return upstroke, np.where(next_row_follows, np.roll(upstroke, -1), one_interval_on)


def _feet(
    wave: np.ndarray,
    has_signal: np.ndarray,
    fs_hz: float,
    upstroke: np.ndarray,
    next_upstroke: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sample of the foot at each beat's start and end, and which beats are whole.

    The wave stops at a gap and at its end, and may not hold a beat's foot there. Such a beat gets
    stand-ins for its feet, so that all beats can be described together.
    """
    onset, end = find_feet(wave, fs_hz, upstroke), find_feet(wave, fs_hz, next_upstroke)
    has_signal = np.append(has_signal, False)  # for the places -1 and len(wave), outside the wave
    starts_in_signal = has_signal[np.ceil(onset - 1).astype(np.intp)]
    ends_in_signal = has_signal[next_upstroke.astype(np.intp).clip(max=len(wave))]
    is_whole = starts_in_signal & ends_in_signal & (end > upstroke + 2)
    return np.where(is_whole, onset, upstroke - 1), np.where(is_whole, end, next_upstroke), is_whole


def _stitched(rows: np.ndarray) -> np.ndarray:
    """Shift consecutive windows up or down, so that each runs on smoothly from the one before.

    Scaling has taken each window's offset away. The step across a join is taken to be the mean
    of the steps on its two sides.
    """
    rows = rows.astype(np.float64)
    step_across = (rows[:-1, -1] - rows[:-1, -2] + rows[1:, 1] - rows[1:, 0]) / 2
    rows[1:] += np.cumsum(rows[:-1, -1] + step_across - rows[1:, 0])[:, None]
    return rows


def _pressures(
    windows: Windows,
    waves: Rows | None,
    rows: np.ndarray,
    upstroke: np.ndarray,
    next_upstroke: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return each beat's SBP and DBP: the pressure wave's top after its upstroke, and foot before.

    `waves` has a row for each accepted window. Upstrokes are in samples of the windows `rows`,
    laid end to end. A beat that reaches outside the estimated wave gets NaN.
    """
    accepted = windows.table["accepted"].to_numpy()
    abp = np.full((len(rows), windows.ppg[:0].shape[1]), np.nan, np.float32)
    if waves is not None:
        row_in_waves = np.cumsum(accepted) - 1
        abp[accepted[rows]] = waves[row_in_waves[rows[accepted[rows]]]]
    wave = np.append(abp, np.nan)  # for a place before the start or past the end
    reach = np.minimum(RISE_S * windows.fs_hz, (next_upstroke - upstroke) / 2)
    offsets = reach[:, None] * np.linspace(0, 1, SEARCH_POINTS)
    after = np.round(upstroke[:, None] + offsets).astype(np.intp).clip(-1, len(wave) - 1)
    before = np.round(upstroke[:, None] - offsets).astype(np.intp).clip(-1, len(wave) - 1)
    return {"sbp": wave[after].max(axis=1), "dbp": wave[before].min(axis=1)}
