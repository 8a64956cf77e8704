"""Labelled examples for fitting the gate, made from open recordings and from made-up signals."""

from dataclasses import dataclass

import gate_signals as made
import numpy as np
from gate_recordings import BAND_PASS, Material, RealPulse
from gate_signals import FS_HZ, SAMPLES, TIME_S, Random, log_uniform, standard
from scipy import ndimage, signal

from ppg2abp.dsp.learnt.slopes import CONTEXT_S
from ppg2abp.dsp.rows import skewness

WINDOW_S = 8.192
WIDTH = round((WINDOW_S + 2 * CONTEXT_S) * FS_HZ)
RUN_IN = 340  # samples in which the made-up devices' filters settle
DEVICE_RATES_HZ = (20, 25, 30, 30, 32, 50, 64, 64, 100, 125, 125, 125)
REAL_SOURCES = {
    "mimic-uci": 0.17,
    "vitaldb": 0.14,
    "icu-alarms": 0.1,
    "irregular": 0.11,
    "wrist-month": 0.3,
    "phone-cuff": 0.18,
}
IMPOSTORS = {
    "ecg": made.ecg,
    "artificial": made.artificial,
    "breathing": made.breathing,
    "movement": made.gait,
    "no_pulse": made.unworn,
}


@dataclass
class Example:
    """A window with its context, which is real between the times in `seen_s`, and its labels."""

    x: np.ndarray
    seen_s: tuple[float, float]
    clean: np.ndarray | None = None  # a pulse without what spoils it
    upstrokes_s: np.ndarray | None = None
    bpm: float = np.nan  # a phone clip's, by its ECG
    good: bool = True  # its authors' mark


def draw_example(rng: Random, kind: str, material: Material) -> Example:
    """Draw a `pulse`, an `inverted` or `lookalike` one, a `phone` clip, or one of `IMPOSTORS`."""
    if kind == "phone":
        return _phone_example(rng, material)
    if kind == "lookalike":
        return _lookalike_example(rng)
    if kind in IMPOSTORS:
        return _impostor_example(rng, kind, material)
    return _pulse_example(rng, material, inverted=kind == "inverted")


def _played(rng: Random, x: np.ndarray, speed: float) -> tuple[np.ndarray, float]:
    """Play `SAMPLES` from somewhere in `x` at this speed; also return where they start, in s."""
    start = rng.uniform(0, len(x) - SAMPLES * speed)
    positions = start + np.arange(SAMPLES) * speed
    return ndimage.map_coordinates(x, [positions], order=3, mode="nearest"), start / FS_HZ


def _one_beat(rng: Random, real: RealPulse) -> np.ndarray:
    """Cut one beat from foot to foot, level it, and play it at a random speed."""
    number = rng.integers(2, len(real.upstrokes_s) // 2)
    reach = round(0.2 * FS_HZ)
    start, end = (
        at - reach + real.ppg[at - reach : at].argmin()
        for at in np.round(real.upstrokes_s[number : number + 2] * FS_HZ).astype(int)
    )
    positions = np.linspace(start, end, round((end - start) * rng.uniform(0.75, 1.15)))
    beat = np.interp(positions, np.arange(len(real.ppg)), real.ppg)
    return beat - np.linspace(beat[0], beat[-1], len(beat))


def _clean_pulse(rng: Random, material: Material) -> tuple[np.ndarray, np.ndarray]:
    """Draw a made-up pulse, a real beat in a made-up rhythm, or a real pulse at another speed."""
    if rng.random() < 0.5:
        return made.pulse(rng)
    source = rng.choice(list(REAL_SOURCES), p=list(REAL_SOURCES.values()))
    real = material.pulses[source][rng.integers(len(material.pulses[source]))]
    if source in ("mimic-uci", "vitaldb", "icu-alarms") and rng.random() < 0.2:
        return made.pulse(rng, _one_beat(rng, real))
    # Slowed down, a young pulse becomes a slow heart with a late dicrotic wave.
    slowest, fastest = rng.choice([(0.8, 1.25), (0.5, 0.8), (1.25, 2)], p=[0.65, 0.2, 0.15])
    intervals_s = np.diff(real.upstrokes_s)
    speed = max(log_uniform(rng, slowest, fastest), intervals_s.max() / 2)
    speed = min(speed, intervals_s.min() / 0.28)
    x, start_s = _played(rng, real.ppg, speed)
    return x, (real.upstrokes_s - start_s) / speed


def _blunt_pulse(rng: Random) -> tuple[np.ndarray, np.ndarray]:
    """Draw a pulse that is nearly a sinusoid; in exercise the breath and the stride sway it."""
    if rng.random() < 0.6:
        return made.blunt_pulse(rng)
    x, times_s = made.blunt_pulse(rng, slowest_hz=1.9)
    x *= np.exp(rng.uniform(0, 0.3) * made.noise(rng, 0.1, 0.9))
    return x + rng.uniform(0, 0.35) * made.disturbance(rng), times_s


def _disturbance(rng: Random, material: Material) -> np.ndarray:
    """Draw made-up movement, or a bad phone clip played either way, with an SD of about 1."""
    if rng.random() < 0.6:
        return made.disturbance(rng)
    clip = material.bad_clips[rng.integers(len(material.bad_clips))]
    clip = np.pad(clip, (SAMPLES - len(clip), 0), "reflect")[:: rng.choice([-1, 1])]
    return (clip - clip.mean()) / (signal.sosfilt(BAND_PASS, clip - clip[0]).std() + 1e-9)


def _spoilt(rng: Random, x: np.ndarray, material: Material) -> np.ndarray:
    """Add movement throughout, and up to three knocks, bursts of movement or dropouts."""
    if rng.random() < 0.14:
        x = x + log_uniform(rng, 0.3, 8) * made.swing(rng)
    if rng.random() < 0.4:
        x = x + log_uniform(rng, 0.08, 2) * _disturbance(rng, material)
    for _ in range(rng.choice(4, p=[0.42, 0.35, 0.16, 0.07])):
        chance, size = rng.random(), rng.choice([-1, 1]) * log_uniform(rng, 0.7, 25)
        if chance < 0.4:
            x = x + 2 * size * made.bump(rng)
        elif chance < 0.88:
            x = x + size * made.episode(rng) * _disturbance(rng, material)
        else:
            x = x + made.episode(rng) * (rng.normal(0, 2) - x)
    return x


def _seen_s(rng: Random) -> tuple[float, float]:
    """Draw where a row is real: most lie within a recording, some at an end, some are clips."""
    chance = rng.random()
    if chance < 0.14:
        return CONTEXT_S, CONTEXT_S + (rng.uniform(2, 2.6) if chance < 0.07 else rng.uniform(2, 8))
    first_s = CONTEXT_S if rng.random() < 0.2 else 0.0
    missing_s = rng.uniform(0, 2) if rng.random() < 0.2 else 0.0
    return first_s, (WIDTH - 1) / FS_HZ - missing_s


def _varied(rng: Random, clean: np.ndarray) -> np.ndarray:
    """Change a pulse in ways that leave it clean."""
    clean = standard(clean - np.polyval(np.polyfit(TIME_S[::8], clean[::8], 1), TIME_S))
    if rng.random() < 0.2:  # another site, or a device's filter, shifts the harmonics
        clean = (signal.hilbert(clean) * np.exp(1j * rng.uniform(-0.7, 0.7))).real
    if rng.random() < 0.5:
        clean *= np.exp(rng.uniform(0, 0.22) * made.noise(rng, 0, 0.4))
    if rng.random() < 0.04:
        clean = clean.clip(*np.quantile(clean, rng.uniform([0, 0.7], [0.3, 1])))
    return clean


def _through_device(
    rng: Random, x: np.ndarray, clean: np.ndarray, times_s: np.ndarray, loudest: float
) -> np.ndarray:
    """Pass a pulse and its clean copy through one device's filters; only `x` gets its noise."""
    both, beat_hz = np.stack([x, clean]), 1 / np.median(np.diff(times_s))
    if rng.random() < 0.35:  # an AC-coupled sensor
        both_ways = rng.random() < 0.25
        edge_hz = log_uniform(rng, 0.2, 0.7 if both_ways else 2.6)
        both = made.filtered(both, rng.integers(1, 3), edge_hz, "highpass", both_ways)
    both /= both[1, RUN_IN:].std()
    if rng.random() < 0.9:
        hiss = log_uniform(rng, 0.002, loudest)
        both[0] = made.sampled(rng, both[0], rng.choice(DEVICE_RATES_HZ), hiss)
    if rng.random() < 0.3:
        both = made.filtered(both, 2, log_uniform(rng, max(3, 1.5 * beat_hz), 12), "lowpass", True)
    if rng.random() < 0.05:  # the mains, or an alias of it
        both[0] += log_uniform(rng, 0.02, 1) * np.sin(2 * np.pi * rng.uniform(9, 60) * TIME_S)
    return both


def _pulse_example(rng: Random, material: Material, inverted: bool) -> Example:
    """Draw a pulse, perhaps spoilt, as some device records it, either way up."""
    blunt = not inverted and rng.random() < 0.12
    clean, times_s = _blunt_pulse(rng) if blunt else _clean_pulse(rng, material)
    x = clean = _varied(rng, clean)
    if rng.random() < 0.6:
        x = x + made.wander(rng) * (0.3 if blunt else 1)
    if rng.random() < (0.4 if blunt or inverted else 0.62):
        x = _spoilt(rng, x, material)
    both = _through_device(rng, x, clean, times_s, loudest=0.1 if blunt else 0.7)
    if inverted:
        both = -both
        slope = ndimage.gaussian_filter1d(both[1], 4, order=1)
        if (skewness(np.stack([slope, both[1]])) > [-0.15, -1]).all():
            return _pulse_example(rng, material, inverted)  # this shape can be the right way up
    return _with_upstrokes(rng, *both, times_s)


def _lookalike_example(rng: Random) -> Example:
    """Draw a late dicrotic wave or a bigeminy, clean enough that the two can be told apart."""
    clean, times_s = made.lookalike(rng)
    x = clean = standard(clean) if rng.random() < 0.5 else _varied(rng, clean)
    if rng.random() < 0.6:
        x = x + 0.5 * made.wander(rng)
    return _with_upstrokes(rng, *_through_device(rng, x, clean, times_s, loudest=0.2), times_s)


def _with_upstrokes(rng: Random, x: np.ndarray, clean: np.ndarray, times_s: np.ndarray) -> Example:
    """Cut an example from a pulse, with each upstroke moved to the steepest point near its time.

    The devices' filters have shifted those points.
    """
    slope = ndimage.gaussian_filter1d(clean, 4, order=1)
    near = (np.round(times_s * FS_HZ).astype(int)[:, None] + np.arange(-12, 9)).clip(0, SAMPLES - 1)
    upstrokes = near[np.arange(len(near)), slope[near].argmax(axis=1)]
    x, clean = (each[RUN_IN : RUN_IN + WIDTH].astype(np.float32) for each in (x, clean))
    return Example(x, _seen_s(rng), clean, (upstrokes - RUN_IN) / FS_HZ)


def _impostor_example(rng: Random, kind: str, material: Material) -> Example:
    """Draw a signal of this kind that is no pulse, either way up, as some device records it."""
    if kind == "ecg" and rng.random() < 0.6:
        lead = material.ecgs[rng.integers(len(material.ecgs))]
        x, _ = _played(rng, lead, log_uniform(rng, 0.7, 1.4))
        # Another lead weighs the complex and the slow waves otherwise.
        x = x + rng.choice([0, rng.uniform(-1.2, 1.5)]) * ndimage.gaussian_filter1d(x, 6)
    else:
        x = IMPOSTORS[kind](rng)
    x = standard(x) * rng.choice([-1, 1])
    if kind != "breathing" and rng.random() < 0.4:
        x += 0.5 * made.wander(rng)
    if rng.random() < 0.15:
        x = _spoilt(rng, x, material) if kind == "ecg" else x + rng.normal(0, 4) * made.bump(rng)
    if rng.random() < 0.2:
        x = made.filtered(x, 1, log_uniform(rng, 0.1, 0.8), "highpass", False)
    fs_hz = rng.choice(DEVICE_RATES_HZ[1:])
    if kind == "ecg":
        fs_hz = rng.choice([fs_hz, FS_HZ])
    if rng.random() < (0.4 if kind == "ecg" else 0.15):
        x = made.filtered(x, 2, min(0.45 * fs_hz, log_uniform(rng, 11, 45)), "lowpass", True)
    if rng.random() < 0.85:
        loudest = {"movement": 0.08, "breathing": 0.15}.get(kind, 0.35)
        x = made.sampled(rng, x, fs_hz, log_uniform(rng, 0.002, loudest))
    return Example(x[RUN_IN : RUN_IN + WIDTH].astype(np.float32), _seen_s(rng))


def _phone_example(rng: Random, material: Material) -> Example:
    """Draw a phone clip, a good one twice as often, at another speed and with a little noise."""
    clip = material.clips[rng.integers(len(material.clips))]
    if not clip.good and rng.random() < 0.5:
        return _phone_example(rng, material)
    speed = log_uniform(rng, 0.8, 1.25)
    length_s = (len(clip.ppg) - 1) / FS_HZ / speed
    start_s = CONTEXT_S - rng.choice([0, rng.uniform(0, np.clip(length_s - WINDOW_S, 0, 2))])
    positions = (np.arange(WIDTH) - start_s * FS_HZ) * speed
    x = ndimage.map_coordinates(clip.ppg - clip.ppg.mean(), [positions], order=3, mode="nearest")
    size = np.median(np.abs(signal.sosfilt(BAND_PASS, x - x[0])))
    x += size * (0.5 * made.wander(rng) + rng.uniform(0, 0.25) * made.noise(rng, 0.5, 15))[:WIDTH]
    seen_s = start_s, min(start_s + length_s, (WIDTH - 1) / FS_HZ)
    return Example(x.astype(np.float32), seen_s, bpm=clip.bpm * speed, good=clip.good)
