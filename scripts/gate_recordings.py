"""The open recordings that the gate is fitted on: pulses with known upstrokes, ECGs, phone clips.

Only the train records of the bedside sets are read. Some people of `icu-alarms` and `wrist-month`
are left out, and the benchmarks report on those. The people of `phone-cuff` fall into folds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import wfdb
from gate_signals import FS_HZ, SAMPLES
from scipy import signal

from ppg2abp import read
from ppg2abp.dsp.clips import repeat_beats
from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.resample import resample

FOLDS = 4
STRETCH_SAMPLES = 2 * SAMPLES + 200  # enough to play a recording twice as fast
BAND_PASS = signal.butter(2, [0.5, 8], "bandpass", fs=FS_HZ, output="sos")


@dataclass(frozen=True)
class RealPulse:
    """A clean stretch of PPG at `FS_HZ`, and the times of its upstrokes."""

    ppg: np.ndarray
    upstrokes_s: np.ndarray


@dataclass(frozen=True)
class PhoneClip:
    """One colour of a clip at `FS_HZ`, its authors' quality mark, and the rate of its ECG."""

    ppg: np.ndarray
    good: bool
    bpm: float


@dataclass(frozen=True)
class Material:
    """All that examples are made from. Its phone clips are of one fold's people."""

    pulses: dict[str, list[RealPulse]]
    ecgs: list[np.ndarray]
    clips: list[PhoneClip]
    bad_clips: list[np.ndarray]


def left_out(folder: Path) -> set[str]:
    """Return the records of `icu-alarms`, or the people of `wrist-month`, that no fit sees."""
    if folder.name == "icu-alarms":
        return set(pd.read_csv(folder / "subjects.csv").record[::4])
    return set(pd.read_csv(folder / "manifest.csv").subject.unique()[::3])


def phone_clips(folder: Path) -> pd.DataFrame:
    """List the clips of BUT PPG that are there, with `path`, `fold`, `Quality` and `HR`."""
    clips = pd.read_csv(folder / "quality-hr-ann.csv", encoding="utf-8-sig", dtype={"ID": str})
    clips["path"] = [folder / name / f"{name}_PPG.hea" for name in clips.ID]
    person = clips.ID.str[:3].astype(int)
    return clips.assign(fold=person % FOLDS)[clips.path.map(Path.is_file)]


def read_material(data: Path) -> list[Material]:
    """Read the recordings, and return the material for each fold of the phone clips' people."""
    pulses: dict[str, list[RealPulse]] = {}
    for name, path, most in _pulse_files(data):
        for pulse in _clean_pulses(path, most):
            pulses.setdefault(name if _is_steady(pulse.upstrokes_s) else "irregular", []).append(
                pulse
            )
    ecgs = list(_ecgs(data / "icu-alarms"))
    folds = []
    for _, table in phone_clips(data / "phone-cuff").groupby("fold"):
        clips = list(_colours(table))
        looped = [pulse for pulse in map(_looped_clip, clips) if pulse is not None]
        bad_clips = [clip.ppg for clip in clips if not clip.good]
        folds.append(Material(pulses | {"phone-cuff": looped}, ecgs, clips, bad_clips))
    return folds


def _pulse_files(data: Path) -> Iterator[tuple[str, Path, int]]:
    """Yield each file's data set, its path, and the most stretches to take from it."""
    for name, records, most in (("mimic-uci", 900, 2), ("vitaldb", 35, 40)):
        table = pd.read_csv(data / name / "subjects.csv").query("split == 'train'")
        for record in table.record.sample(records, random_state=0):
            yield name, data / name / f"{record}.hea", most
    folder = data / "wrist-month"
    table = pd.read_csv(folder / "manifest.csv")
    for file in table.ppg[~table.subject.isin(left_out(folder))]:
        yield folder.name, folder / file, 8
    for record in _fitted_records(data / "icu-alarms"):
        yield "icu-alarms", record.with_suffix(".hea"), 9


def _fitted_records(folder: Path) -> list[Path]:
    names = set(pd.read_csv(folder / "subjects.csv").record) - left_out(folder)
    return [folder / name for name in sorted(names)]


def _stretches(x: np.ndarray, most: int) -> Iterator[slice]:
    """Yield up to `most` evenly spread stretches of `x` that have no gap and are not flat."""
    count = min(most, len(x) // STRETCH_SAMPLES)
    for start in np.linspace(0, len(x) - STRETCH_SAMPLES, count).astype(int):
        part = x[start : start + STRETCH_SAMPLES]
        if np.isfinite(part).all() and np.ptp(part[: SAMPLES // 2]) > 0:
            yield slice(start, start + STRETCH_SAMPLES)


def _clean_pulses(path: Path, most: int) -> Iterator[RealPulse]:
    """Yield stretches whose upstrokes the arterial line confirms, or else a steady rhythm."""
    recording = read(path)
    ppg = resample(recording.ppg, recording.fs, FS_HZ)
    abp = None if recording.abp is None else resample(recording.abp, recording.fs, FS_HZ)
    for part in _stretches(ppg, most):
        times_s = _upstrokes_of_alike_beats(ppg[part], min_correlation=0.9)
        if len(times_s) < 15:
            continue
        if _is_steady(times_s) if abp is None else _line_agrees(times_s, abp[part]):
            yield RealPulse(ppg[part].copy(), times_s)


def _upstrokes_of_alike_beats(ppg: np.ndarray, min_correlation: float) -> np.ndarray:
    """Return the times of the upstrokes that the fixed rules find, or none if the beats differ."""
    wave = signal.sosfiltfilt(BAND_PASS, ppg)[None]
    found = Segments(wave, FS_HZ, wave, FS_HZ, None)
    if found.slope_correlation[0] > min_correlation and found.asymmetry[0] >= 0:
        return found.upstrokes.steepest / FS_HZ
    return np.empty(0)


def _is_steady(times_s: np.ndarray) -> bool:
    """Tell whether every interval is within about a quarter of the one before."""
    return bool(np.abs(np.diff(np.log(np.diff(times_s)))).max() < 0.25)


def _line_agrees(times_s: np.ndarray, abp: np.ndarray) -> bool:
    """Tell whether the arterial line's beat intervals appear, in order, among these times'."""
    peaks, _ = signal.find_peaks(abp, distance=0.3 * FS_HZ, prominence=0.2 * np.ptp(abp))
    line_s, ppg_s = np.diff(peaks)[2:-2] / FS_HZ, np.diff(times_s)
    if not 0 < len(line_s) <= len(ppg_s) <= len(line_s) + 6:
        return False
    shifted_s = np.lib.stride_tricks.sliding_window_view(ppg_s, len(line_s))
    return bool(np.abs(shifted_s - line_s).max(axis=1).min() < 0.12)


def _ecgs(folder: Path) -> Iterator[np.ndarray]:
    for record in _fitted_records(folder):
        lead = wfdb.rdrecord(record, channel_names=["II"]).p_signal
        if lead is not None:
            yield from (lead[part, 0] for part in _stretches(lead[:, 0], 8))


def _colours(clips: pd.DataFrame) -> Iterator[PhoneClip]:
    """Yield every colour of these clips that is not flat."""
    for clip in clips.itertuples():
        recording = read(clip.path)
        for x in (recording.ppg, *(colour.values for colour in recording.channels.values())):
            if np.ptp(x) > 0:
                yield PhoneClip(resample(x, recording.fs, FS_HZ), bool(clip.Quality), clip.HR)


def _looped_clip(clip: PhoneClip) -> RealPulse | None:
    """Repeat a clip's beats to a stretch's length, if they are steady and at the ECG's rate."""
    if not clip.good:
        return None
    times_s = _upstrokes_of_alike_beats(clip.ppg, min_correlation=0.75)
    if len(times_s) < 7 or not _is_steady(times_s):
        return None
    if abs(60 / np.diff(times_s).mean() - clip.bpm) > 5:
        return None
    upstrokes = np.round(times_s * FS_HZ).astype(int)
    span = upstrokes[-1] - upstrokes[0]
    beats = clip.ppg[upstrokes[0] : upstrokes[-1] + 1]
    ppg = repeat_beats(beats - np.linspace(0, beats[-1] - beats[0], span + 1), span, 0, 4 * SAMPLES)
    repeats = np.arange(STRETCH_SAMPLES // span + 1)[:, None] * span
    return RealPulse(
        ppg[:STRETCH_SAMPLES], (repeats + upstrokes[:-1] - upstrokes[0]).ravel() / FS_HZ
    )
