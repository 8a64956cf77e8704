"""Windows of a recording together with their reference pressures."""

from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.schedules import READING_SPAN_S
from ppg2abp.dsp.align import cut, find_lags
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.dsp.reference import judge, mean_pressure, plausible
from ppg2abp.dsp.resample import resample
from ppg2abp.dsp.windows import PRESSURES, Rows, Windows
from ppg2abp.recording import Dropped, Readings, Recording

Verdict = tuple[float, float, float] | str


def _summary(readings: Readings, chosen: Any) -> Verdict:
    sbp, dbp = float(np.mean(readings.sbp[chosen])), float(np.mean(readings.dbp[chosen]))
    if not plausible(sbp, dbp):
        return "out_of_range"
    mean = np.nan if readings.map is None else float(np.mean(readings.map[chosen]))
    return sbp, dbp, mean if np.isfinite(mean) else mean_pressure(sbp, dbp)


def _from_beats(table: pd.DataFrame, beats: Readings) -> list[Verdict]:
    first, last = np.searchsorted(beats.time_s, table[["start_s", "end_s"]].to_numpy().T)
    return [
        _summary(beats, slice(a, b)) if b - a >= 2 else "gap"
        for a, b in zip(first, last, strict=True)
    ]


def _paired_rows(table: pd.DataFrame, cuff: Readings, span_s: float) -> np.ndarray:
    """Each reading's nearest window within the span around it, if possible an accepted one.

    One window a reading: counted several times, a reading would flatter `hold_cuff`.
    """
    start_s, end_s = table[["start_s", "end_s"]].to_numpy().T
    middle_s, rows = (start_s + end_s) / 2, np.full(len(cuff.time_s), -1)
    reach_s = np.max(end_s - start_s, initial=span_s) / 2 if cuff.timed else np.inf
    for among in (np.arange(len(table)), np.flatnonzero(table["accepted"])):
        if len(among):
            halfway_s = (middle_s[among][1:] + middle_s[among][:-1]) / 2
            nearest = among[np.searchsorted(halfway_s, cuff.time_s)]
            rows = np.where(np.abs(middle_s[nearest] - cuff.time_s) <= reach_s, nearest, rows)
    return np.where([*map(plausible, cuff.sbp, cuff.dbp)], rows, -1)


def _from_cuff(table: pd.DataFrame, cuff: Readings, span_s: float) -> list[Verdict]:
    """Readings that share a window are averaged."""
    verdicts: list[Verdict] = ["none"] * len(table)
    rows, taken_s = _paired_rows(table, cuff, span_s), np.full(len(table), np.nan)
    for row in np.unique(rows[rows >= 0]):
        verdicts[row], taken_s[row] = _summary(cuff, rows == row), cuff.time_s[rows == row].mean()
    table["ref_time_s"], table["ref_timed"] = taken_s, cuff.timed
    return verdicts


def reading_table(recording: Recording, table: pd.DataFrame, span_s: float) -> pd.DataFrame | None:
    """A recording's cuff readings, each with the `window` that it labels or a `reason` for none.

    `away_s` is how far outside the recording it was taken.
    """
    if (cuff := recording.readings) is None or cuff.kind != "cuff":
        return None
    rows, duration_s = _paired_rows(table, cuff, span_s), recording.duration_s
    reasons = {
        "implausible": ~np.array([*map(plausible, cuff.sbp, cuff.dbp)], bool),
        "outside_recordings": (rows < 0) & (np.abs(cuff.time_s - duration_s / 2) > duration_s / 2),
        "no_accepted_window": ~np.append(table["accepted"], False)[rows],
    }
    own = (cuff.time_s, cuff.sbp, cuff.dbp, np.select(list(reasons.values()), list(reasons), ""))
    found = pd.DataFrame([*zip(*own, strict=True), *cuff.dropped], columns=list(Dropped._fields))
    return found.assign(
        window=np.append(rows, np.full(len(cuff.dropped), -1)).astype(int),
        where=list(cuff.where) or "",
        away_s=np.maximum((found["time_s"] - duration_s / 2).abs() - duration_s / 2, 0),
        duration_s=duration_s,
    )


def _digests(ppg: np.ndarray) -> np.ndarray:
    """A number for each window's shape, coarse enough to survive a change of file format."""
    coarse = np.round(ppg[:, ppg.shape[1] // 4 : -ppg.shape[1] // 4 : 8] * 15).astype(np.uint8)
    digests = b"".join(blake2b(row.tobytes(), digest_size=8).digest() for row in coarse)
    return np.frombuffer(digests, dtype="<i8")


def label(
    recording: Recording,
    preprocess: Preprocess,
    quality: Mapping[str, Any],
    span_s: float = READING_SPAN_S,
) -> Windows:
    """Every window of a recording, with `ref_reason` saying why a reference is unusable."""
    return add_reference(recording, make_windows(recording, preprocess, quality), span_s)


def add_reference(
    recording: Recording, windows: Windows, span_s: float = READING_SPAN_S
) -> Windows:
    """A recording's windows with its reference, whose columns are added to their table."""
    table, ppg, fs_hz = windows.table, windows.ppg[:], windows.fs_hz
    unaligned = aligned = np.full(ppg.shape, np.nan, np.float32)
    lags = np.zeros(len(table), dtype=int)
    verdicts: list[Verdict] = ["none"] * len(table)
    table["ref_time_s"], table["ref_timed"] = np.nan, True  # of a cuff reading
    if recording.abp is not None:
        abp = resample(np.asarray(recording.abp), recording.fs, fs_hz)
        starts = np.round(table["start_s"].to_numpy() * fs_hz).astype(int)
        unaligned = cut(abp, starts, ppg.shape[1])
        # Resampling can leave the very end a few samples short of the PPG's.
        ends = np.minimum(starts + ppg.shape[1], len(abp) - round(0.1 * fs_hz))
        verdicts = [judge(abp[a:b], fs_hz) for a, b in zip(starts, ends, strict=True)]
        sound = np.array([not isinstance(verdict, str) for verdict in verdicts])
        lags = find_lags(ppg, unaligned, sound & table["accepted"].to_numpy(), fs_hz)
        aligned = cut(abp, starts - lags, ppg.shape[1])
        aligned[~sound] = unaligned[~sound] = np.nan
    if (given := recording.readings) is not None:  # beside a waveform too, as PulseDB's labels are
        is_cuff = given.kind == "cuff"
        verdicts = _from_cuff(table, given, span_s) if is_cuff else _from_beats(table, given)
    table[PRESSURES] = [(np.nan,) * 3 if isinstance(v, str) else v for v in verdicts]
    table["ref_reason"] = [v if isinstance(v, str) else "" for v in verdicts]
    table["ref_lag_s"] = lags / fs_hz
    table["digest"] = _digests(ppg)
    return Windows(table, windows.ppg, fs_hz, Rows([aligned]), Rows([unaligned]))
