"""Windows of a recording together with their reference pressures."""

from collections.abc import Iterator, Mapping
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.readings import NO_WINDOW, REACH_S, READING_SPAN_S, reading_rows
from ppg2abp.dsp.align import cut, find_lags
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.dsp.reference import judge, mean_pressure, plausible
from ppg2abp.dsp.resample import resample
from ppg2abp.dsp.windows import PRESSURES, Rows, Windows
from ppg2abp.readers.cuff.pressures import is_plausible
from ppg2abp.recording import Readings, Recording

#: A window's reference SBP, DBP and MAP, or the reason why it has none.
Label = tuple[float, float, float] | str


def _mean_label(readings: Readings, chosen: Any) -> tuple[float, float, float]:
    """Average the chosen beats or readings. Where they give no MAP, it follows from the others."""
    sbp, dbp = float(np.mean(readings.sbp[chosen])), float(np.mean(readings.dbp[chosen]))
    mean = np.nan if readings.map is None else float(np.mean(readings.map[chosen]))
    return sbp, dbp, mean if np.isfinite(mean) else mean_pressure(sbp, dbp)


def _labels_from_beats(table: pd.DataFrame, beats: Readings) -> Iterator[Label]:
    """Label each window with the mean of the reference's beats in it, if there are two or more."""
    for first, end in np.searchsorted(beats.time_s, table[["start_s", "end_s"]].to_numpy()):
        if end - first < 2:
            yield "gap"
        else:
            mean = _mean_label(beats, slice(first, end))
            yield mean if plausible(*mean[:2]) else "out_of_range"


def _paired_rows(table: pd.DataFrame, cuff: Readings, span_s: float) -> np.ndarray:
    """Find each reading's nearest window within the span around it, if possible an accepted one.

    A reading labels only one window, since counting it several times would flatter `hold_cuff`.
    """
    start_s, end_s = table[["start_s", "end_s"]].to_numpy().T
    middle_s, rows = (start_s + end_s) / 2, np.full(len(cuff.time_s), NO_WINDOW)
    reach_s = np.max(end_s - start_s, initial=span_s) / 2 if cuff.timed else np.inf
    for among in (np.arange(len(table)), np.flatnonzero(table["accepted"])):
        if len(among):
            halfway_s = (middle_s[among][1:] + middle_s[among][:-1]) / 2
            nearest = among[np.searchsorted(halfway_s, cuff.time_s)]
            rows = np.where(np.abs(middle_s[nearest] - cuff.time_s) <= reach_s, nearest, rows)
    return np.where([*map(is_plausible, cuff.sbp, cuff.dbp)], rows, NO_WINDOW)


def _labels_from_cuff(
    table: pd.DataFrame, cuff: Readings, span_s: float
) -> tuple[list[Label], np.ndarray]:
    """Label the window nearest to each reading, and return those readings' times too.

    Readings that share a window are averaged.
    """
    labels: list[Label] = ["none"] * len(table)
    rows, taken_s = _paired_rows(table, cuff, span_s), np.full(len(table), np.nan)
    for row in np.unique(rows[rows != NO_WINDOW]):
        labels[row], taken_s[row] = _mean_label(cuff, rows == row), cuff.time_s[rows == row].mean()
    return labels, taken_s


def _reference_rows(
    cuff: Readings, table: pd.DataFrame, duration_s: float, span_s: float
) -> pd.DataFrame:
    """Tabulate a reference's cuff readings, each with the window it labels, or why none."""
    rows = reading_rows(cuff, duration_s)
    window = np.append(_paired_rows(table, cuff, span_s), [NO_WINDOW] * len(cuff.dropped))
    window = window.astype(int)
    accepted = np.append(table["accepted"], False)[window]  # NO_WINDOW picks the last
    reason = np.select(
        [rows["reason"] != "", (window == NO_WINDOW) & (rows["away_s"] > 0), ~accepted],
        [rows["reason"], "outside_recordings", "no_accepted_window"],
        "",
    )
    return rows.assign(row=window, reason=reason)


def calibrating_rows(cuff: Readings, duration_s: float, has_pulse: bool) -> pd.DataFrame:
    """Tabulate cuff readings that may calibrate a recording, but are not its reference."""
    rows = reading_rows(cuff, duration_s)
    reason = np.select(
        [rows["reason"] != "", rows["away_s"] > REACH_S],
        [rows["reason"], "outside_recordings"],
        "not_a_reference" if has_pulse else "no_accepted_window",
    )
    return rows.assign(reason=reason)


def reading_table(recording: Recording, table: pd.DataFrame, span_s: float) -> pd.DataFrame | None:
    """Start the table of readings with those that a recording carries, given its windows."""
    parts, duration_s = [], recording.duration_s
    if recording.readings is not None and recording.readings.kind == "cuff":
        parts.append(_reference_rows(recording.readings, table, duration_s, span_s))
    if recording._other_readings is not None:
        has_pulse = bool(table["accepted"].any())
        parts.append(calibrating_rows(recording._other_readings, duration_s, has_pulse))
    return pd.concat(parts, ignore_index=True) if parts else None


def _digests(ppg: np.ndarray) -> np.ndarray:
    """Hash each window's shape for the leak audit, coarsely enough to survive a new file format."""
    coarse = np.round(ppg[:, ppg.shape[1] // 4 : -ppg.shape[1] // 4 : 8] * 15).astype(np.uint8)
    digests = b"".join(blake2b(row.tobytes(), digest_size=8).digest() for row in coarse)
    return np.frombuffer(digests, dtype="<i8")


def label(
    recording: Recording,
    preprocess: Preprocess,
    quality: Mapping[str, Any],
    span_s: float = READING_SPAN_S,
) -> Windows:
    """Cut a recording into gated windows, and give each its reference."""
    return add_reference(recording, make_windows(recording, preprocess, quality), span_s)


def _from_waveform(
    recording: Recording, windows: Windows, ppg: np.ndarray
) -> tuple[list[Label], np.ndarray, np.ndarray, np.ndarray]:
    """Cut the arterial wave into the PPG's windows, and label each from it.

    Returns the labels, the PPG's delay in samples, and the wave aligned and as recorded.
    """
    table, fs_hz, samples = windows.table, windows.fs_hz, ppg.shape[1]
    abp = resample(np.asarray(recording.abp), recording.fs, fs_hz)
    starts = np.round(table["start_s"].to_numpy() * fs_hz).astype(int)
    # Resampling can leave the very end a few samples short of the PPG's.
    ends = np.minimum(starts + samples, len(abp) - round(0.1 * fs_hz))
    labels = [judge(abp[start:end], fs_hz) for start, end in zip(starts, ends, strict=True)]
    valid = np.array([not isinstance(each, str) for each in labels])
    unaligned = cut(abp, starts, samples)
    lags = find_lags(ppg, unaligned, valid & table["accepted"].to_numpy(), fs_hz)
    aligned = cut(abp, starts - lags, samples)
    aligned[~valid] = unaligned[~valid] = np.nan
    return labels, lags, aligned, unaligned


def add_reference(
    recording: Recording, windows: Windows, span_s: float = READING_SPAN_S
) -> Windows:
    """Return a recording's windows with its reference: pressures, and the wave if there is one.

    `ref_reason` says why a window has none. `ref_time_s` is the time of a cuff reading.
    """
    table, ppg = windows.table.copy(), windows.ppg[:]
    labels: list[Label] = ["none"] * len(table)
    lags = np.zeros(len(table), int)
    unaligned = aligned = np.broadcast_to(np.float32(np.nan), ppg.shape)
    table["ref_time_s"], table["ref_timed"] = np.nan, True
    if recording.abp is not None:
        labels, lags, aligned, unaligned = _from_waveform(recording, windows, ppg)
    # Beat or cuff values stand beside a waveform too, as PulseDB's labels do.
    if (given := recording.readings) is not None and given.kind == "cuff":
        labels, table["ref_time_s"] = _labels_from_cuff(table, given, span_s)
        table["ref_timed"] = given.timed
    elif given is not None:
        labels = list(_labels_from_beats(table, given))
    table[PRESSURES] = [(np.nan,) * 3 if isinstance(each, str) else each for each in labels]
    table["ref_reason"] = [each if isinstance(each, str) else "" for each in labels]
    table["ref_lag_s"] = lags / windows.fs_hz
    table["digest"] = _digests(ppg)
    return Windows(table, windows.ppg, windows.fs_hz, Rows([aligned]), Rows([unaligned]))
