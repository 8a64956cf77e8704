"""Windows of a recording together with their reference pressures."""

from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.align import cut, find_lags
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.dsp.reference import judge, mean_pressure, plausible
from ppg2abp.dsp.resample import resample
from ppg2abp.dsp.windows import PRESSURES, Rows, Windows
from ppg2abp.recording import Readings, Recording

CUFF_REACH_S = 60.0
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


def _from_cuff(table: pd.DataFrame, cuff: Readings) -> list[Verdict]:
    # One window a reading: counted several times, a reading would flatter `hold_cuff`.
    verdicts: list[Verdict] = ["none"] * len(table)
    middle_s = (table["start_s"] + table["end_s"]).to_numpy() / 2
    rejected, taken_s = ~table["accepted"].to_numpy(), np.full(len(table), np.nan)
    for number, time_s in enumerate(cuff.time_s):
        distance_s = np.abs(middle_s - time_s)
        near = np.flatnonzero(distance_s <= (CUFF_REACH_S if cuff.timed else np.inf))
        if len(near):
            row = near[np.lexsort((distance_s[near], rejected[near]))[0]]
            verdicts[row], taken_s[row] = _summary(cuff, number), time_s
    table["ref_time_s"], table["ref_timed"] = taken_s, cuff.timed
    return verdicts


def _digests(ppg: np.ndarray) -> np.ndarray:
    """A number for each window's shape, coarse enough to survive a change of file format."""
    coarse = np.round(ppg[:, ppg.shape[1] // 4 : -ppg.shape[1] // 4 : 8] * 15).astype(np.uint8)
    digests = b"".join(blake2b(row.tobytes(), digest_size=8).digest() for row in coarse)
    return np.frombuffer(digests, dtype="<i8")


def label(recording: Recording, preprocess: Preprocess, quality: Mapping[str, Any]) -> Windows:
    """Every window of a recording, with `ref_reason` saying why a reference is unusable."""
    return add_reference(recording, make_windows(recording, preprocess, quality))


def add_reference(recording: Recording, windows: Windows) -> Windows:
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
    if recording.readings is not None:  # beside a waveform too, as PulseDB's own labels are
        kind = _from_beats if recording.readings.kind == "beats" else _from_cuff
        verdicts = kind(table, recording.readings)
    table[PRESSURES] = [(np.nan,) * 3 if isinstance(v, str) else v for v in verdicts]
    table["ref_reason"] = [v if isinstance(v, str) else "" for v in verdicts]
    table["ref_lag_s"] = lags / fs_hz
    table["digest"] = _digests(ppg)
    return Windows(table, windows.ppg, fs_hz, Rows([aligned]), Rows([unaligned]))
