"""Print how well and how fast beats and HRV are found, beside NeuroKit2.

    pip install neurokit2
    python scripts/benchmark_beats.py DATA [--markdown FILE]

DATA holds embraceplus, icu-alarms, phone/welltory and e4. Exits with 1 if a target is missed.
A beat matches an ECG's R peak within 0.15 s, once the record's best constant delay is taken off.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import fastavro
import neurokit2
import numpy as np
import pandas as pd
import torch
from gate_recordings import left_out
from result_tables import Tables, config, run

from ppg2abp import Recording, read
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.predictor import Predictor

MATCH_S = 0.15
DELAYS_S = np.arange(-0.2, 1.0, 0.02)
MAX_RMSSD_ERROR_MS = 8
MIN_SPEED_UP = 7
REPEATS = 3
Row = tuple[list, bool]


def gapless(x: np.ndarray) -> np.ndarray:
    return pd.Series(x).interpolate().bfill().to_numpy(float)


def their_beats_s(recording: Recording) -> np.ndarray:
    wave = neurokit2.ppg_clean(gapless(recording.ppg), sampling_rate=recording.fs)
    return neurokit2.ppg_findpeaks(wave, sampling_rate=recording.fs)["PPG_Peaks"] / recording.fs


def rmssd_ms(intervals_ms: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.diff(intervals_ms) ** 2)))


def their_rmssd_ms(beats_s: np.ndarray) -> float:
    """Without the intervals that are over 30% from the median, which are missed or false beats."""
    intervals_ms = 1000 * np.diff(beats_s)
    intervals_ms[np.abs(intervals_ms / np.median(intervals_ms) - 1) > 0.3] = np.nan
    return rmssd_ms(intervals_ms)


def night(model: Predictor, path: Path) -> Iterator[Row]:
    with path.open("rb") as file:
        peaks = next(fastavro.reader(file))["rawData"]["systolicPeaks"]["peaksTimeNanos"]
    recording = read(path)
    result, theirs_s = model.predict(recording), their_beats_s(recording)
    ours, theirs = (100 * len(beats) / len(peaks) for beats in (result.beats, theirs_s))
    name = f"`{path.name}`: % of the band's {len(peaks)} beats"
    yield [name, f"{ours:.1f}", f"{theirs:.1f}"], 97 <= ours <= 101
    name = f"its RMSSD, ms; the band's beats give {rmssd_ms(np.diff(peaks) / 1e6):.1f}"
    ours = np.sqrt(np.average(result.hrv.rmssd_ms**2, weights=result.hrv.beats))
    yield [name, f"{ours:.1f}", f"{their_rmssd_ms(theirs_s):.1f}"], True


def matches(found_s: np.ndarray, true_s: np.ndarray, spans_s: np.ndarray) -> np.ndarray:
    """Twice the matched beats, and the found and true ones together, within these spans."""

    def inside(times_s: np.ndarray) -> np.ndarray:
        return times_s[np.searchsorted(spans_s.ravel(), times_s, side="right") % 2 == 1]

    found_s, counts = inside(found_s), []
    for delay_s in DELAYS_S:
        due_s = inside(true_s + delay_s)
        apart_s = np.abs(found_s[:, None] - due_s)
        near = apart_s.min(axis=1, initial=np.inf) < MATCH_S
        hits = len(set(apart_s[near].argmin(axis=1))) if near.any() else 0
        counts.append((2 * hits, len(found_s) + len(due_s)))
    return np.array(max(counts))


def against_ecg(model: Predictor, folder: Path) -> Iterator[Row]:
    counts, held = {}, left_out(folder)
    for name in pd.read_csv(folder / "subjects.csv").record:
        recording = read(folder / f"{name}.hea", channels=["ecg"])
        lead = recording.channels.get("ecg")
        if lead is None or not np.isfinite(lead.values).any():
            continue
        ecg = neurokit2.ecg_clean(gapless(lead.values), sampling_rate=lead.fs_hz)
        true_s = neurokit2.ecg_findpeaks(ecg, sampling_rate=lead.fs_hz)["ECG_R_Peaks"] / lead.fs_hz
        result = model.predict(recording)
        found = result.beats.upstroke_s.to_numpy(), their_beats_s(recording)
        every = result.windows[["start_s", "end_s"]].to_numpy()
        for stretches, spans_s in (
            ("accepted windows", every[result.windows.accepted]),
            ("all windows, rejected too", every),
        ):
            both = np.array([matches(beats_s, true_s, spans_s) for beats_s in found])
            for records in ("all records", *["records left out"] * (name in held)):
                counts[records, stretches] = counts.get((records, stretches), 0) + both
    for (records, stretches), both in sorted(counts.items()):
        ours, theirs = 100 * both[:, 0] / both[:, 1]
        cells = [f"`icu-alarms`, {records}, {stretches}: F1, %", f"{ours:.1f}", f"{theirs:.1f}"]
        yield cells, ours >= theirs or "rejected" in stretches


def against_strap(model: Predictor, folder: Path) -> Iterator[Row]:
    errors_ms = []
    for person in sorted(folder.glob("subject_*")):
        true_ms = rmssd_ms(np.array((person / "RR.txt").read_text().split(), float))
        recording = read(person / "PPG.csv")
        ours_ms = model.predict(recording).hrv.rmssd_ms[0]
        theirs_ms = their_rmssd_ms(their_beats_s(recording))
        errors_ms.append(np.abs(np.array([ours_ms, theirs_ms]) - true_ms))
    # No answer counts as the worst.
    ours, theirs = np.median(np.nan_to_num(errors_ms, nan=np.inf), axis=0)
    name = f"Welltory: RMSSD's median error over {len(errors_ms)} people, ms"
    yield [name, f"{ours:.1f}", f"{theirs:.1f}"], ours <= MAX_RMSSD_ERROR_MS


def speed(model: Predictor, folder: Path) -> Iterator[Row]:
    recording = read(folder)
    ppg = recording.ppg[: round(3600 * recording.fs)].astype(float)

    def tables(*names: str) -> Callable[[], object]:
        return lambda: [getattr(r, n) for r in [model.predict(ppg, recording.fs)] for n in names]

    def cpu_s(work: Callable[[], object]) -> float:
        start_s = time.process_time()
        work()
        return time.process_time() - start_s

    works = (
        tables("hrv"),
        tables("beats", "hrv"),
        lambda: neurokit2.ppg_process(ppg, sampling_rate=recording.fs),
    )
    hrv_s, ours_s, theirs_s = np.min([[cpu_s(w) for w in works] for _ in range(REPEATS)], axis=0)
    for name, spent_s in (("pressures and HRV", hrv_s), ("pressures, beats and HRV", ours_s)):
        cells = [f"an hour of wrist PPG to {name}: times as fast", f"{theirs_s / spent_s:.1f}", 1]
        yield cells, theirs_s / spent_s >= MIN_SPEED_UP


def rows(data: Path) -> Iterator[Row]:
    torch.set_num_threads(1)
    model = Predictor(replace(load_checkpoint(None), quality=config("quality", "default")))
    yield from night(model, data / "embraceplus/night-01.avro")
    yield from against_ecg(model, data / "icu-alarms")
    yield from against_strap(model, data / "phone/welltory")
    yield from speed(model, data / "e4/physionet-stress-f05")


def benchmark(data: Path, tables: Tables) -> None:
    warnings.filterwarnings("ignore", module="neurokit2")
    tables.add(["", "ppg2abp", f"NeuroKit2 {neurokit2.__version__}"], rows(data))


if __name__ == "__main__":
    run(benchmark, __doc__)
