"""Signals made up for fitting the gate: pulses, what spoils them, and what can pass for them.

Each lasts `SAMPLES` at `FS_HZ`, and its size is of the order of 1.
"""

from functools import cache

import numpy as np
from scipy import ndimage, signal

FS_HZ = 125.0
SAMPLES = 1920
TIME_S = np.arange(SAMPLES) / FS_HZ
HZ = np.fft.rfftfreq(SAMPLES, 1 / FS_HZ)
Random = np.random.Generator


def log_uniform(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def standard(x: np.ndarray) -> np.ndarray:
    return (x - x.mean()) / (x.std() + 1e-12)


def bell(time_s: np.ndarray, centre_s: float, width_s: float) -> np.ndarray:
    return np.exp(-0.5 * ((time_s - centre_s) / width_s) ** 2)


def noise(rng: Random, low_hz: float, high_hz: float, exponent: float = 0) -> np.ndarray:
    gain = HZ.clip(0.05) ** (-exponent / 2) * ((low_hz <= HZ) & (high_hz >= HZ))
    return standard(np.fft.irfft(gain * (rng.normal(size=(len(HZ), 2)) @ [1, 1j])))


def cycles(rng: Random, rate_hz: float, unsteadiness: float) -> np.ndarray:
    """The count of cycles at each sample, at a rate that wanders by this share."""
    return rng.random() + np.cumsum(rate_hz * (1 + unsteadiness * noise(rng, 0, 0.4))) / FS_HZ


@cache
def _butterworth(order: int, edge_hz: float, kind: str) -> np.ndarray:
    return signal.butter(order, edge_hz, kind, fs=FS_HZ, output="sos")


def filtered(x: np.ndarray, order: int, edge_hz: float, kind: str, both_ways: bool) -> np.ndarray:
    sections = _butterworth(order, float(f"{edge_hz:.2g}"), kind)
    x = signal.sosfilt(sections, x - x[..., :1])
    return signal.sosfilt(sections, (x - x[..., -1:])[..., ::-1])[..., ::-1] if both_ways else x


def rhythm(rng: Random) -> tuple[np.ndarray, np.ndarray, float]:
    """Beats' times and strengths, and the mean interval: sinus, fibrillation or ectopic beats."""
    kind = rng.choice(["sinus", "fibrillation", "ectopic", "bigeminy"], p=[0.5, 0.12, 0.13, 0.25])
    usual_s = 60 / (log_uniform(rng, 31, 210) if kind == "sinus" else log_uniform(rng, 48, 125))
    beat = np.arange(int(24 / usual_s) + 4)
    breath = np.sin(2 * np.pi * rng.uniform(0.1, 0.35) * usual_s * beat + rng.uniform(0, 7))
    swing = rng.choice([0, 0.02, 0.06, 0.14]) * min(1, usual_s) ** 2
    share = 1 + swing * (breath + 0.4 * rng.normal(size=len(beat)))
    if kind == "fibrillation":
        share = np.exp(rng.normal(0, rng.uniform(0.12, 0.3), len(beat))).clip(0.55, 1.8)
    elif kind != "sinus":
        every = rng.choice([2, 2, 3]) if kind == "bigeminy" else rng.integers(4, 12)
        early = max(rng.uniform(0.52, 0.82), 0.37 / usual_s)
        share[::every] *= early
        share[1::every] *= 2 - early if rng.random() < 0.8 else 1.1
    intervals_s = (share * usual_s).clip(0.27 if kind == "sinus" else 0.34, 2.1)
    # A beat that comes early has had less time to fill.
    weakest = rng.uniform(0.22, 0.95)
    strength = np.interp(share, [min(share.min(), 0.8), 1, 1.5], [weakest, 1, 1.2 - 0.2 * weakest])
    return np.cumsum(intervals_s) - rng.uniform(3, 5), strength, usual_s


def beating(shape: np.ndarray, times_s: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """`shape` from each of these times on."""
    age_s = np.arange(len(shape)) / FS_HZ
    return strength @ np.interp(TIME_S - times_s[:, None], age_s, shape, left=0, right=0)


def pulse(rng: Random) -> tuple[np.ndarray, np.ndarray]:
    """A systolic, a tidal and a dicrotic wave on a run-off, and the times of the upstrokes."""
    times_s, strength, usual_s = rhythm(rng)
    age_s = np.arange(400) / FS_HZ / min(1.05, (usual_s / 0.8) ** 0.6)
    while True:
        width_s = rng.uniform(0.04, 0.095)
        peak_s = 3 * width_s
        shape = bell(age_s, peak_s, width_s)
        if rng.random() < 0.3:
            power, peak_s = rng.uniform(1.5, 4), rng.uniform(0.1, 0.22)
            shape = (age_s / peak_s * np.exp(1 - age_s / peak_s)) ** power
        if rng.random() < 0.65:
            run_off = signal.lfilter([1], [1, -np.exp(-1 / FS_HZ / rng.uniform(0.15, 0.8))], shape)
            shape = shape + log_uniform(rng, 0.2, 4) * run_off / run_off.max()
        shape /= shape.max()
        first = np.diff(shape).max()
        for chance, most, delay_s in ((0.5, 0.9, (0.08, 0.2)), (0.8, 0.7, (0.19, 0.35))):
            wave = bell(age_s, peak_s + rng.uniform(*delay_s), rng.uniform(0.04, 0.12))
            shape += (rng.random() < chance) * rng.uniform(0, most) * wave
        if np.diff(shape)[age_s[1:] > peak_s].max() < 0.7 * first:
            return beating(shape, times_s, strength), times_s + np.diff(shape).argmax() / FS_HZ


def blunt_pulse(rng: Random, slowest_hz: float = 0.65) -> tuple[np.ndarray, np.ndarray]:
    """A sinusoid, with up to a little of two harmonics."""
    count = cycles(rng, log_uniform(rng, slowest_hz, 3.4), rng.choice([0, 0.01, 0.03]))
    wave = np.sin(2 * np.pi * count)
    if rng.random() < 0.65:
        wave += rng.uniform(0, 0.45) * np.sin(4 * np.pi * count + rng.uniform(-1.2, 1.2))
        wave += rng.uniform(0, 0.12) * np.sin(6 * np.pi * count + rng.uniform(-1.2, 1.2))
    return wave, np.interp(np.arange(1, count[-1]), count, TIME_S)


def ecg(rng: Random) -> np.ndarray:
    """Any lead: P, Q, R, S and T waves of either sign, with a narrow or a wide complex."""
    times_s, strength, usual_s = rhythm(rng)
    age_s, width_s = np.arange(150) / FS_HZ - 0.3, log_uniform(rng, 0.007, 0.03)
    shape = rng.uniform(0.1, 1) * bell(age_s, 0, width_s)
    shape -= rng.uniform(0, 0.25) * bell(age_s, -2.2 * width_s, width_s)
    shape -= rng.random() ** 2 * bell(age_s, 2.4 * width_s, width_s * rng.uniform(0.8, 1.5))
    shape /= np.abs(shape).max()
    shape += rng.uniform(-0.1, 0.25) * bell(age_s, -rng.uniform(0.12, 0.2), rng.uniform(0.02, 0.04))
    t_wave_s = rng.uniform(0.22, 0.36) * usual_s**0.5
    shape += rng.uniform(-0.6, 0.9) * bell(age_s, t_wave_s, rng.uniform(0.03, 0.08))
    shape += rng.normal(0, 0.08) * bell(age_s, t_wave_s / 2, 0.06)
    return beating(shape, times_s, strength**0.2)


def artificial(rng: Random) -> np.ndarray:
    """A blinking light, or a generator's square, sawtooth or triangular wave."""
    count = cycles(rng, log_uniform(rng, 0.4, 3.7), rng.choice([0, 0, 0.02, 0.05]))
    phase, kind = count % 1, rng.integers(8)
    if kind < 3:
        wave = 1.0 * (phase < rng.uniform(0.03, 0.6))
    elif kind < 6:
        flyback = min(0.12, rng.uniform(0.01, 0.08) * (count[-1] - count[0]) / TIME_S[-1])
        wave = [
            phase,
            signal.sawtooth(2 * np.pi * phase, flyback),
            np.exp(-phase * rng.uniform(1, 8)),
        ][kind - 3]
    elif kind == 6:
        return signal.sawtooth(2 * np.pi * phase, rng.choice([0.5, rng.uniform(0.3, 0.5)]))
    else:
        steps = rng.integers(2, 6)
        wave = rng.random(steps)[(phase * steps).astype(int)]
    if rng.random() < 0.3:  # a slow lamp or sensor
        wave = signal.lfilter([1], [1, -np.exp(-1 / FS_HZ / rng.uniform(0.005, 0.035))], wave)
    return wave


def breathing(rng: Random) -> np.ndarray:
    """A chest belt or an impedance trace, on which the heart can leave a faint ripple."""
    phase = cycles(rng, rng.uniform(0.12, 0.56), rng.uniform(0, 0.12)) % 1
    top = rng.uniform(0.25, 0.55)
    warped = np.interp(phase, [0, top, max(top + 0.25, rng.uniform(0.6, 1.3)), 2], [0, 0.5, 1, 1])
    wave = (1 - np.cos(2 * np.pi * np.where(phase < 1, warped, 1))) ** rng.uniform(0.7, 1.5)
    if rng.random() < 0.3:
        wave = np.sin(2 * np.pi * phase) + rng.uniform(0, 0.3) * np.sin(4 * np.pi * phase + top * 9)
    wave = standard(ndimage.gaussian_filter1d(wave, rng.uniform(2, 12)))
    wave *= 1 + rng.uniform(0, 0.2) * noise(rng, 0, 0.2)
    if rng.random() < 0.5:
        wave += log_uniform(rng, 0.01, 0.22) * standard(blunt_pulse(rng)[0])
    return wave.clip(min=np.quantile(wave, rng.choice([0, 0, 0.2])))


def gait(rng: Random) -> np.ndarray:
    """An accelerometer's axis on someone who walks or runs: strides, steps and jolts."""
    strides = cycles(rng, rng.uniform(0.7, 1.5), rng.uniform(0.005, 0.04))
    sizes = rng.rayleigh(size=8) * np.arange(1, 9) ** -rng.uniform(0.4, 1.8)
    sizes[1] += rng.uniform(0, 2.5) * (rng.random() < 0.75)
    sizes[::2] *= rng.uniform(0.15, 1)  # the left and the right step differ
    unsteady = rng.uniform(0.03, 0.25)
    wave = standard(
        sum(
            size
            * (1 + unsteady * k**0.5 * noise(rng, 0, 0.7))
            * np.sin(2 * np.pi * (k * strides + rng.random()))
            for k, size in enumerate(sizes, 1)
        )
    )
    since_step = (2 * strides + rng.random()) % 1
    jolts = np.exp(-since_step * rng.uniform(2, 8)) * noise(rng, 4, rng.uniform(8, 16))
    wave += rng.uniform(0, 0.6) * jolts + log_uniform(rng, 0.04, 0.4) * noise(rng, 1, 16, 1)
    if rng.random() < 0.3:  # a heel's strike
        strike = bell(since_step, 0.5, rng.uniform(0.04, 0.15)) * np.exp(0.3 * noise(rng, 0, 1.5))
        wave = standard(wave + rng.normal(0, 4) * strike)
    return wave.clip(min=np.quantile(wave, rng.uniform(0.05, 0.4))) if rng.random() < 0.25 else wave


def unworn(rng: Random) -> np.ndarray:
    """A sensor's own noise, in any band, or a lamp's flicker aliased into the heart's."""
    kind = rng.integers(6)
    if kind < 2:
        return noise(rng, 0, rng.choice([5, 8, 15, 62]), rng.uniform(-1, 3))
    if kind < 4:
        low_hz = rng.uniform(0.3, 2.6)
        return noise(rng, low_hz, low_hz + log_uniform(rng, 0.6, 6), rng.uniform(0, 2))
    count = cycles(rng, rng.uniform(0.6, 3.7), rng.choice([0, 0.01, 0.03]))
    hiss = noise(rng, 0, rng.choice([10, 12, 15, 30]), rng.uniform(0, 0.6))
    return np.sin(2 * np.pi * count) + log_uniform(rng, 0.3, 2) * hiss


def wander(rng: Random) -> np.ndarray:
    breath = np.sin(2 * np.pi * cycles(rng, rng.uniform(0.1, 0.42), 0.08))
    drift = noise(rng, 0, rng.uniform(0.15, 0.5), 2) + rng.normal() * standard(TIME_S)
    return log_uniform(rng, 0.03, 2) * breath + log_uniform(rng, 0.03, 3) * drift


def swing(rng: Random) -> np.ndarray:
    """What walking or running adds to the light that a wrist gives back."""
    return standard(ndimage.gaussian_filter1d(gait(rng), rng.uniform(3, 10)))


def disturbance(rng: Random) -> np.ndarray:
    """What movement adds to a pulse for as long as it lasts."""
    if rng.random() < 0.3:
        return swing(rng)
    return noise(rng, rng.uniform(0, 1), rng.uniform(1.8, 7), rng.uniform(0, 3))


def bump(rng: Random) -> np.ndarray:
    """A knock, or a step from which the sensor may recover."""
    at_s, width_s = rng.uniform(3, TIME_S[-1]), log_uniform(rng, 0.015, 0.4)
    if rng.random() < 0.6:
        return bell(TIME_S, at_s, width_s)
    step = 1 + np.tanh((TIME_S - at_s) / width_s)
    return step / 2 * np.exp(-(TIME_S - at_s).clip(0) / log_uniform(rng, 0.2, 30))


def episode(rng: Random) -> np.ndarray:
    """1 for up to some seconds, and 0 before and after."""
    at_s, half_s = rng.uniform(3, TIME_S[-1]), rng.uniform(0.2, 3)
    return (1 - np.tanh((np.abs(TIME_S - at_s) - half_s) / rng.uniform(0.02, 0.2))) / 2


def sampled(rng: Random, x: np.ndarray, fs_hz: float, hiss: float) -> np.ndarray:
    """As a sensor at this rate gives it, with noise and in whole counts, back at `FS_HZ`."""
    step = FS_HZ / fs_hz
    at = np.arange(0, SAMPLES, step)
    if fs_hz <= 30 and rng.random() < 0.4:  # a camera's frames come unevenly
        at = at + rng.normal(0, rng.uniform(0, 0.3) * step, len(at))
    samples = np.interp(at, np.arange(SAMPLES), x)
    white = rng.normal(size=len(samples) + 1)
    samples += hiss * (white[1:] - rng.choice([0, 0, 0.8]) * white[:-1])
    if rng.random() < 0.25:
        quantum = log_uniform(rng, 0.01, 0.35)
        samples = np.round(samples / quantum) * quantum
    return ndimage.map_coordinates(samples, [np.arange(SAMPLES) / step], order=3, mode="nearest")
