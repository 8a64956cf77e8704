"""A prediction's beats: the rows of beats.csv."""

import numpy as np
import pandas as pd

from ppg2abp.dsp.beats import Beats
from ppg2abp.dsp.fiducials import RISE_S, Landmarks, find_feet
from ppg2abp.dsp.rows import sample_rows
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.models.features import CHUNK_SAMPLES, describe_beats

POINTS = 64


def beat_table(
    series: pd.DataFrame, windows: Windows, waves: Rows | None, height_cm: float
) -> pd.DataFrame:
    """The series with each beat's shape, and its pressures in the accepted windows' `waves`."""
    size = max(1, CHUNK_SAMPLES // windows.ppg[:0].shape[1])
    edges = np.searchsorted(series["window"], np.arange(size, len(windows), size))
    parts = [series.iloc[rows] for rows in np.split(np.arange(len(series)), edges) if len(rows)]
    table = pd.concat(
        [_part(part, windows, waves) for part in parts or [series]], ignore_index=True
    )
    table["stiffness_index_m_s"] = height_cm / 100 / table["delta_t_s"]
    seen = table.pop("seen")
    table["after_break"] |= ~seen.shift(fill_value=False)
    return table[seen].reset_index(drop=True)


def _part(series: pd.DataFrame, windows: Windows, waves: Rows | None) -> pd.DataFrame:
    fs_hz, own = windows.fs_hz, series["window"].to_numpy()
    # A beat can reach into the window on either side.
    low, high = (own[0], own[-1]) if len(own) else (0, 0)
    rows = np.arange(max(low - 1, 0), min(high + 2, len(windows)))
    amplitude = windows.table["amplitude"].fillna(0).to_numpy()
    wave = _stitched(windows.ppg[rows] * amplitude[rows, None])
    start_s = windows.table["start_s"].to_numpy()[rows[0]]

    upstroke = (series["upstroke_s"].to_numpy() - start_s) * fs_hz
    following = upstroke + series["interval_ms"].to_numpy() / 1000 * fs_hz
    joins = np.append(~series["after_break"].to_numpy(), False)[1:]
    following = np.where(joins, np.roll(upstroke, -1), following)
    onset, end = (find_feet(wave.ravel(), fs_hz, at) for at in (upstroke, following))
    # The wave stops at a gap and at the last window's end, and may not hold a beat's foot there.
    known = np.append(np.repeat(amplitude[rows] > 0, wave.shape[1]), False)
    seen = known[np.ceil(onset - 1).astype(np.intp)] & (end > upstroke + 2)
    seen &= known[following.astype(np.intp).clip(max=wave.size)]
    onset = np.where(seen, onset, upstroke - 1)
    end = np.where(seen, end, following)
    found = Landmarks(wave.ravel(), fs_hz, onset, upstroke, end)

    at = onset[:, None] + (end - onset)[:, None] * np.linspace(0, 1, POINTS)
    curves = sample_rows(wave.reshape(1, -1), np.zeros(len(own), np.intp), at)
    curves = (curves - wave.mean(axis=1)[own - rows[0], None]) / amplitude[own, None]
    points = {"onset": onset, "peak": found.peak, "end": end}
    shape = {f"{name}_s": start_s + at / fs_hz for name, at in points.items()}
    shape |= describe_beats(curves, Beats(own, onset, found.peak, end), windows)
    more = {"notch": found.notch, "diastolic_peak": found.diastolic}
    more |= {f"{name}_wave": at for name, at in found.waves.items()}
    columns = {"window": own, **shape, **{name: series[name].to_numpy() for name in series}}
    columns |= _pressures(windows, waves, rows, upstroke, following)
    columns |= {f"{name}_s": start_s + at / fs_hz for name, at in more.items()} | found.indices()
    return pd.DataFrame(columns | {"seen": seen})


def _stitched(rows: np.ndarray) -> np.ndarray:
    """Rows that each lost their level, shifted so that one runs on smoothly from the last."""
    rows = rows.astype(np.float64)
    across = (rows[:-1, -1] - rows[:-1, -2] + rows[1:, 1] - rows[1:, 0]) / 2
    rows[1:] += np.cumsum(rows[:-1, -1] + across - rows[1:, 0])[:, None]
    return rows


def _pressures(
    windows: Windows,
    waves: Rows | None,
    rows: np.ndarray,
    upstroke: np.ndarray,
    following: np.ndarray,
) -> dict[str, np.ndarray]:
    """The estimated wave's top after each upstroke, and its bottom before it."""
    accepted = windows.table["accepted"].to_numpy()
    abp = np.full((len(rows), windows.ppg[:0].shape[1]), np.nan, np.float32)
    if waves is not None:
        abp[accepted[rows]] = waves[np.cumsum(accepted)[rows[accepted[rows]]] - 1]
    wave = np.append(abp, np.nan)
    reach = np.minimum(RISE_S * windows.fs_hz, (following - upstroke) / 2)[:, None]
    offsets = reach * np.linspace(0, 1, 48)
    after, before = (
        wave[np.round(upstroke[:, None] + way * offsets).astype(np.intp).clip(-1, len(wave) - 1)]
        for way in (1, -1)
    )
    return {"sbp": after.max(axis=1), "dbp": before.min(axis=1)}
