"""Labelled examples for fitting the gate, from open recordings and from made-up signals.

Only the train records of the bedside sets are read. Some people of the other sets are left out
(see `left_out`), and the benchmarks report on those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import gate_signals as made
import numpy as np
import pandas as pd
import wfdb
from gate_signals import FS_HZ, SAMPLES, TIME_S, Random, log_uniform, standard
from scipy import ndimage, signal, stats

from ppg2abp import read
from ppg2abp.dsp.learnt.strips import CONTEXT_S
from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.resample import resample

WINDOW_S = 8.192
WIDTH = round((WINDOW_S + 2 * CONTEXT_S) * FS_HZ)
RUN_IN = 340  # samples in which the made-up devices' filters settle
STRETCH = 2 * SAMPLES + 200  # of a real recording: enough to play it twice as fast
DEVICE_RATES_HZ = (20, 25, 30, 30, 32, 50, 64, 64, 100, 125, 125, 125)
SHARES = {
    "pulse": 0.62,
    "inverted": 0.06,
    "ecg": 0.08,
    "artificial": 0.05,
    "breathing": 0.03,
    "movement": 0.07,
    "no_pulse": 0.09,
}
BAND = signal.butter(2, [0.5, 8], "bandpass", fs=FS_HZ, output="sos")


@dataclass
class Example:
    kind: str
    x: np.ndarray
    seen_s: tuple[float, float]
    clean: np.ndarray | None = None  # a pulse without what spoils it
    upstrokes_s: np.ndarray | None = None
    bpm: float = np.nan  # a phone clip's, by its ECG
    good: bool = True  # its authors' mark


def left_out(folder: Path) -> set[str]:
    """The people or records of a data set that the gate is not fitted on."""
    if folder.name == "icu-alarms":
        return set(pd.read_csv(folder / "subjects.csv").record[::4])
    if folder.name == "wrist-month":
        return set(pd.read_csv(folder / "manifest.csv").subject.unique()[::3])
    return {person for person in phone_clips(folder).person if int(person) % 4 == 3}


def phone_clips(folder: Path) -> pd.DataFrame:
    """The clips of BUT PPG that are there: `path`, `person`, `Quality` and `HR`."""
    clips = pd.read_csv(folder / "quality-hr-ann.csv", encoding="utf-8-sig", dtype={"ID": str})
    clips["path"] = [folder / name / f"{name}_PPG.hea" for name in clips.ID]
    return clips.assign(person=clips.ID.str[:3])[clips.path.map(Path.is_file)]


def _stretches(x: np.ndarray, most: int) -> Iterator[slice]:
    for start in np.linspace(0, len(x) - STRETCH, min(most, len(x) // STRETCH)).astype(int):
        part = x[start : start + STRETCH]
        if np.isfinite(part).all() and np.ptp(part[: SAMPLES // 2]) > 0:
            yield slice(start, start + STRETCH)


def _sure_upstrokes(ppg: np.ndarray, abp: np.ndarray | None) -> np.ndarray | None:
    """The rules' upstrokes in seconds, if the beats are alike and the arterial line agrees.

    Without a line, the rhythm must be steady.
    """
    wave = signal.sosfiltfilt(BAND, ppg)[None]
    found = Segments(wave, FS_HZ, wave, FS_HZ, None)
    times_s = found.upstrokes.steepest / FS_HZ
    if len(times_s) < 15 or not found.slope_correlation[0] > 0.9 or found.asymmetry[0] < 0:
        return None
    intervals_s = np.diff(times_s)
    if abp is None:
        return times_s if np.abs(np.log(intervals_s[1:] / intervals_s[:-1])).max() < 0.25 else None
    peaks, _ = signal.find_peaks(abp, distance=0.3 * FS_HZ, prominence=0.2 * np.ptp(abp))
    theirs_s = np.diff(peaks)[2:-2] / FS_HZ
    if 0 < len(theirs_s) <= len(intervals_s) <= len(theirs_s) + 6:
        ours_s = np.lib.stride_tricks.sliding_window_view(intervals_s, len(theirs_s))
        if np.abs(ours_s - theirs_s).max(axis=1).min() < 0.12:
            return times_s
    return None


class Recorded:
    """Stretches of open recordings: pulses with their upstrokes, ECGs, and phone clips."""

    def __init__(self, data: Path) -> None:
        self.pulses: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        for name, records, most in (("mimic-uci", 900, 1), ("vitaldb", 35, 40)):
            table = pd.read_csv(data / name / "subjects.csv").query("split == 'train'")
            for record in table.record.sample(records, random_state=0):
                self._add_pulses(name, data / name / f"{record}.hea", most)
        folder = data / "wrist-month"
        table = pd.read_csv(folder / "manifest.csv")
        for file in table.ppg[~table.subject.isin(left_out(folder))]:
            self._add_pulses(folder.name, folder / file, 8)

        folder, self.ecgs = data / "icu-alarms", []
        for record in sorted(set(pd.read_csv(folder / "subjects.csv").record) - left_out(folder)):
            self._add_pulses(folder.name, folder / f"{record}.hea", 9)
            lead = wfdb.rdrecord(folder / record, channel_names=["II"]).p_signal
            if lead is not None:
                self.ecgs += [lead[part, 0] for part in _stretches(lead[:, 0], 8)]

        clips = phone_clips(data / "phone-cuff")
        self.clips = []
        for clip in clips[~clips.person.isin(left_out(data / "phone-cuff"))].itertuples():
            recording = read(clip.path)
            for x in (recording.ppg, *(colour.values for colour in recording.channels.values())):
                if np.ptp(x) > 0:
                    self.clips.append((resample(x, recording.fs, FS_HZ), clip.Quality, clip.HR))
        self.spoilt = [x for x, good, _ in self.clips if not good]

    def _add_pulses(self, name: str, path: Path, most: int) -> None:
        recording = read(path)
        ppg = resample(recording.ppg, recording.fs, FS_HZ)
        abp = None if recording.abp is None else resample(recording.abp, recording.fs, FS_HZ)
        for part in _stretches(ppg, most):
            times_s = _sure_upstrokes(ppg[part], None if abp is None else abp[part])
            if times_s is not None:
                self.pulses.setdefault(name, []).append((ppg[part].copy(), times_s))


def _played(rng: Random, x: np.ndarray, speed: float) -> tuple[np.ndarray, float]:
    """`SAMPLES` from somewhere in `x` at this speed, and the time in `x` at which they start."""
    start = rng.uniform(0, len(x) - SAMPLES * speed)
    positions = start + np.arange(SAMPLES) * speed
    return ndimage.map_coordinates(x, [positions], order=3, mode="nearest"), start / FS_HZ


def _pulse(rng: Random, recorded: Recorded, blunt: bool) -> tuple[np.ndarray, np.ndarray]:
    if blunt and rng.random() < 0.4:  # in exercise, where breathing and the stride sway its size
        x, times_s = made.blunt_pulse(rng, slowest_hz=1.9)
        x *= np.exp(rng.uniform(0, 0.3) * made.noise(rng, 0.1, 0.9))
        return x + rng.uniform(0, 0.35) * made.disturbance(rng), times_s
    if blunt:
        return made.blunt_pulse(rng)
    if rng.random() < 0.4:
        return made.pulse(rng)
    name = rng.choice(
        ["mimic-uci", "vitaldb", "icu-alarms", "wrist-month"], p=[0.25, 0.2, 0.15, 0.4]
    )
    x, times_s = recorded.pulses[name][rng.integers(len(recorded.pulses[name]))]
    speed = log_uniform(rng, 0.8, 1.25 if rng.random() < 0.75 else 2)
    speed = min(speed, np.diff(times_s).min() / 0.28)
    x, start_s = _played(rng, x, speed)
    return x, (times_s - start_s) / speed


def _spoil(rng: Random, x: np.ndarray, recorded: Recorded) -> np.ndarray:
    def disturbance() -> np.ndarray:
        if rng.random() < 0.6:
            return made.disturbance(rng)
        clip = recorded.spoilt[rng.integers(len(recorded.spoilt))]
        clip = np.pad(clip, (SAMPLES - len(clip), 0), "reflect")[:: rng.choice([-1, 1])]
        return (clip - clip.mean()) / (signal.sosfilt(BAND, clip - clip[0]).std() + 1e-9)

    if rng.random() < 0.14:
        x = x + log_uniform(rng, 0.3, 8) * made.swing(rng)
    if rng.random() < 0.4:
        x = x + log_uniform(rng, 0.08, 2) * disturbance()
    for _ in range(rng.choice(4, p=[0.42, 0.35, 0.16, 0.07])):
        kind, size = rng.random(), rng.choice([-1, 1]) * log_uniform(rng, 0.7, 25)
        if kind < 0.4:
            x = x + 2 * size * made.bump(rng)
        elif kind < 0.88:
            x = x + size * made.episode(rng) * disturbance()
        else:
            x = x + made.episode(rng) * (rng.normal(0, 2) - x)
    return x


def _seen_s(rng: Random) -> tuple[float, float]:
    """Most windows lie within a recording; some are at an end, and some are short clips."""
    end_s, chance = (WIDTH - 1) / FS_HZ, rng.random()
    if chance < 0.14:
        return CONTEXT_S, CONTEXT_S + (rng.uniform(2, 2.6) if chance < 0.07 else rng.uniform(2, 8))
    return CONTEXT_S * (rng.random() < 0.2), end_s - (rng.random() < 0.2) * rng.uniform(0, 2)


def _pulse_example(rng: Random, kind: str, recorded: Recorded) -> Example:
    blunt = kind == "pulse" and rng.random() < 0.15
    clean, times_s = _pulse(rng, recorded, blunt)
    clean = standard(signal.detrend(clean))
    if rng.random() < 0.25:  # another site, or a device's filter, shifts the harmonics
        clean = (signal.hilbert(clean) * np.exp(1j * rng.uniform(-0.7, 0.7))).real
    if rng.random() < 0.5:
        clean *= np.exp(rng.uniform(0, 0.22) * made.noise(rng, 0, 0.4))
    if rng.random() < 0.04:
        clean = clean.clip(*np.quantile(clean, rng.uniform([0, 0.7], [0.3, 1])))
    x = clean + (rng.random() < 0.6) * made.wander(rng) * (0.3 if blunt else 1)
    if rng.random() < (0.4 if blunt or kind == "inverted" else 0.72):
        x = _spoil(rng, x, recorded)
    both = np.stack([x, clean]) * (-1 if kind == "inverted" else 1)
    if rng.random() < 0.35:  # an AC-coupled sensor
        both_ways = rng.random() < 0.25
        edge_hz = log_uniform(rng, 0.2, 0.7 if both_ways else 2)
        both = made.filtered(both, rng.integers(1, 3), edge_hz, "highpass", both_ways)
    both /= both[1, RUN_IN:].std()
    if rng.random() < 0.9:
        hiss = log_uniform(rng, 0.002, 0.1 if blunt else 0.7)
        both[0] = made.sampled(rng, both[0], rng.choice(DEVICE_RATES_HZ), hiss)
    if rng.random() < 0.3:
        edge_hz = log_uniform(rng, max(3, 1.5 / np.median(np.diff(times_s))), 12)
        both = made.filtered(both, 2, edge_hz, "lowpass", True)
    if rng.random() < 0.05:  # the mains, or an alias of it
        both[0] += log_uniform(rng, 0.02, 1) * np.sin(2 * np.pi * rng.uniform(9, 60) * TIME_S)

    # The devices' filters move the steepest point.
    slope = ndimage.gaussian_filter1d(both[1], 4, order=1)
    if kind == "inverted" and stats.skew(slope) > -0.15 and stats.skew(both[1]) > -1:
        return _pulse_example(rng, kind, recorded)  # a pulse of this shape can be the right way up
    reach = np.arange(-12, 9)
    near = (np.round(times_s * FS_HZ).astype(int)[:, None] + reach).clip(0, SAMPLES - 1)
    upstrokes = near[np.arange(len(near)), slope[near].argmax(axis=1)]
    x, clean = both[:, RUN_IN : RUN_IN + WIDTH].astype(np.float32)
    return Example(kind, x, _seen_s(rng), clean, (upstrokes - RUN_IN) / FS_HZ)


def _impostor(rng: Random, kind: str, recorded: Recorded) -> Example:
    makers = {"ecg": made.ecg, "artificial": made.artificial, "breathing": made.breathing}
    x = (makers | {"movement": made.gait, "no_pulse": made.unworn})[kind](rng)
    if kind == "ecg" and rng.random() < 0.6:
        lead = recorded.ecgs[rng.integers(len(recorded.ecgs))]
        x, _ = _played(rng, lead, log_uniform(rng, 0.7, 1.4))
        # Another lead weighs the complex and the slow waves otherwise.
        x = x + rng.choice([0, rng.uniform(-1.2, 1.5)]) * ndimage.gaussian_filter1d(x, 6)
    x = standard(x) * rng.choice([-1, 1])
    if kind != "breathing" and rng.random() < 0.4:
        x += 0.5 * made.wander(rng)
    if rng.random() < 0.15:
        x = _spoil(rng, x, recorded) if kind == "ecg" else x + rng.normal(0, 4) * made.bump(rng)
    if rng.random() < 0.2:
        x = made.filtered(x, 1, log_uniform(rng, 0.1, 0.8), "highpass", False)
    fs_hz = rng.choice(DEVICE_RATES_HZ[1:])
    if kind == "ecg":
        fs_hz = rng.choice([fs_hz, FS_HZ])
    if rng.random() < (0.4 if kind == "ecg" else 0.15):
        x = made.filtered(x, 2, min(0.45 * fs_hz, log_uniform(rng, 11, 45)), "lowpass", True)
    if rng.random() < 0.9:
        loudest = {"movement": 0.08, "breathing": 0.15}.get(kind, 0.35)
        x = made.sampled(rng, x, fs_hz, log_uniform(rng, 0.002, loudest))
    return Example(kind, x[RUN_IN : RUN_IN + WIDTH].astype(np.float32), _seen_s(rng))


def _phone_example(rng: Random, clip: np.ndarray, good: bool, bpm: float) -> Example:
    speed = log_uniform(rng, 0.87, 1.15)
    length_s = (len(clip) - 1) / FS_HZ / speed
    start_s = CONTEXT_S - rng.choice([0, rng.uniform(0, max(0, min(2, length_s - WINDOW_S)))])
    positions = (np.arange(WIDTH) - start_s * FS_HZ) * speed
    x = ndimage.map_coordinates(clip - clip.mean(), [positions], order=3, mode="nearest")
    size = np.median(np.abs(signal.sosfilt(BAND, x - x[0])))
    x += size * (0.5 * made.wander(rng) + rng.uniform(0, 0.25) * made.noise(rng, 0.5, 15))[:WIDTH]
    seen_s = start_s, min(start_s + length_s, (WIDTH - 1) / FS_HZ)
    return Example("phone", x.astype(np.float32), seen_s, bpm=bpm * speed, good=bool(good))


def examples(recorded: Recorded, count: int, seed: int) -> list[Example]:
    """`count` made-up or altered signals, and a tenth as many phone clips."""
    rng, found = np.random.default_rng(seed), []
    for kind in rng.choice(list(SHARES), count, p=list(SHARES.values())):
        make = _pulse_example if kind in ("pulse", "inverted") else _impostor
        found.append(make(rng, str(kind), recorded))
    weights = np.array([1 + good for _, good, _ in recorded.clips], float)
    for number in rng.choice(len(weights), count // 10, p=weights / weights.sum()):
        found.append(_phone_example(rng, *recorded.clips[number]))
    return found
