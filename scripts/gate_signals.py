"""Signals made up for fitting the gate: pulses, what spoils them, and what can pass for them.

Each lasts `SAMPLES` at `FS_HZ`, and its size is of the order of 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, signal

FS_HZ = 125.0
SAMPLES = 1920
TIME_S = np.arange(SAMPLES) / FS_HZ
HZ = np.fft.rfftfreq(SAMPLES, 1 / FS_HZ)
Random = np.random.Generator
STEEPEST_DICROTIC = 0.72  # of the upstroke's slope; a steeper wave could be a beat
RHYTHMS = {"sinus": 0.56, "fibrillation": 0.09, "ectopic": 0.09, "bigeminy": 0.26}


def log_uniform(rng: Random, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform, so that small sizes are as common as large."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def standard(x: np.ndarray) -> np.ndarray:
    return (x - x.mean()) / (x.std() + 1e-12)


def bell(time_s: np.ndarray, centre_s: float, width_s: float) -> np.ndarray:
    return np.exp(-0.5 * ((time_s - centre_s) / width_s) ** 2)


def noise(rng: Random, low_hz: float, high_hz: float, exponent: float = 0) -> np.ndarray:
    """Draw noise of SD 1 in this band, whose power falls as the frequency to this `exponent`."""
    gain = HZ.clip(0.05) ** (-exponent / 2) * ((low_hz <= HZ) & (high_hz >= HZ))
    return standard(np.fft.irfft(gain * (rng.normal(size=(len(HZ), 2)) @ [1, 1j])))


def cycles(rng: Random, rate_hz: float, unsteadiness: float) -> np.ndarray:
    """Return the count of cycles at each sample, at a rate that wanders by this share."""
    return rng.random() + np.cumsum(rate_hz * (1 + unsteadiness * noise(rng, 0, 0.4))) / FS_HZ


@cache
def _butterworth(order: int, edge_hz: float, kind: str) -> np.ndarray:
    return signal.butter(order, edge_hz, kind, fs=FS_HZ, output="sos")


def filtered(x: np.ndarray, order: int, edge_hz: float, kind: str, both_ways: bool) -> np.ndarray:
    sections = _butterworth(order, float(f"{edge_hz:.2g}"), kind)
    x = signal.sosfilt(sections, x - x[..., :1])
    return signal.sosfilt(sections, (x - x[..., -1:])[..., ::-1])[..., ::-1] if both_ways else x


@dataclass(frozen=True)
class Rhythm:
    """When each beat starts, how strong it is, and the mean interval."""

    times_s: np.ndarray
    strength: np.ndarray
    usual_s: float


def rhythm(rng: Random, kind: str) -> Rhythm:
    """Draw the beats of a rhythm of one of the kinds in `RHYTHMS`."""
    usual_s = 60 / (log_uniform(rng, 31, 210) if kind == "sinus" else log_uniform(rng, 45, 145))
    beat = np.arange(int(24 / usual_s) + 4)
    breath = np.sin(2 * np.pi * rng.uniform(0.08, 0.35) * usual_s * beat + rng.uniform(0, 7))
    swing = rng.choice([0, 0.02, 0.04, 0.08, 0.2]) * min(1, usual_s) ** 2
    share = 1 + swing * (breath + rng.uniform(0, 0.5) * rng.normal(size=len(beat)))
    weakest = rng.uniform(0.7, 1) if kind == "sinus" else rng.uniform(0.25, 1)
    if kind == "fibrillation":
        share = np.exp(rng.normal(0, rng.uniform(0.12, 0.3), len(beat))).clip(0.55, 1.8)
    elif kind != "sinus":
        every = rng.choice([2, 2, 2, 3]) if kind == "bigeminy" else rng.integers(4, 12)
        early = max(rng.uniform(0.52, 0.85), 0.31 / usual_s)
        share[::every] *= early
        share[1::every] *= 2 - early if rng.random() < 0.8 else 1.1
    intervals_s = (share * usual_s).clip(0.27 if kind == "sinus" else 0.3, 2.1)
    # A beat that comes early has had less time to fill.
    strength = np.interp(share, [min(share.min(), 0.8), 1, 1.5], [weakest, 1, 1.2 - 0.2 * weakest])
    return Rhythm(np.cumsum(intervals_s) - rng.uniform(3, 5), strength, usual_s)


def any_rhythm(rng: Random) -> str:
    return str(rng.choice(list(RHYTHMS), p=list(RHYTHMS.values())))


def beating(shape: np.ndarray, times_s: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Add up a copy of `shape` from each of these times on, each at its own strength."""
    age_s = np.arange(len(shape)) / FS_HZ
    return strength @ np.interp(TIME_S - times_s[:, None], age_s, shape, left=0, right=0)


def _hump(rng: Random) -> Callable[[np.ndarray], np.ndarray]:
    """Draw the form of one wave: a function of time, in widths from its peak, that peaks at 1."""
    power, fall = rng.uniform(1.5, 6), rng.uniform(1, 3)

    def gamma(x: np.ndarray) -> np.ndarray:
        age = (1 + x / (1.2 * power**0.5)).clip(min=0)
        return (age * np.exp(1 - age)) ** power

    forms = (
        lambda x: np.exp(-0.5 * x**2),
        gamma,
        lambda x: np.exp(-0.5 * np.where(x < 0, x, x / fall) ** 2),
        lambda x: 1 / np.cosh(1.2 * x.clip(-40, 40)),
        lambda x: np.cos(np.pi / 2 * (np.where(x < 0, x, x / fall) / 2.4).clip(-1, 1)) ** 2,
    )
    return forms[rng.choice(len(forms), p=[0.45, 0.22, 0.17, 0.08, 0.08])]


def _beat_shape(rng: Random, usual_s: float, late: bool) -> np.ndarray:
    """Draw one beat: a systolic wave, and perhaps a run-off, a tidal and a dicrotic wave.

    A `late` beat always has a dicrotic wave, 0.2 to 0.6 s after its peak at any heart rate.
    """
    scale = min(1.4 if late else 1.1, (usual_s / 0.8) ** rng.uniform(0, 1))
    width_s = min(log_uniform(rng, 0.035, 0.115) * scale, 0.24 * usual_s)
    since_peak_s = np.arange(400) / FS_HZ - 4 * width_s
    hump = _hump(rng)
    shape = hump(since_peak_s / width_s)
    if rng.random() < 0.5:
        run_off = signal.lfilter([1], [1, -np.exp(-1 / FS_HZ / rng.uniform(0.15, 0.8))], shape)
        shape = shape + log_uniform(rng, 0.2, 4) * run_off / run_off.max()
    shape /= shape.max()
    if rng.random() < 0.4:
        tidal = bell(since_peak_s, rng.uniform(0.08, 0.2) * scale, rng.uniform(0.04, 0.12) * scale)
        shape += rng.uniform(0, 0.9) * tidal
    elif rng.random() < 0.12:  # an AC-coupled sensor undershoots
        undershoot = bell(since_peak_s, width_s * rng.uniform(2, 3), width_s * rng.uniform(1, 2))
        shape -= rng.uniform(0.2, 0.8) * undershoot
    if late or rng.random() < 0.9:
        delay_s = rng.uniform(0.2, 0.6) if late else rng.uniform(0.19, 0.37) * scale
        if delay_s > 0.6 * usual_s and rng.random() < 0.6:
            delay_s = rng.uniform(0.35, 0.6) * usual_s
        form = hump if rng.random() < 0.35 else lambda x: bell(x, 0, 1)
        dicrotic_s = width_s * log_uniform(rng, 0.8, 2.3)
        height = rng.uniform(0.1, 0.7)
        shape += height * form((since_peak_s - delay_s) / dicrotic_s)
        if rng.random() < 0.15:  # a slow heart leaves time for a second reflection
            echo = bell(since_peak_s, delay_s * rng.uniform(1.6, 2), 1.3 * dicrotic_s)
            shape += rng.uniform(0.1, 0.4) * height * echo
    return shape


def _second_rise(shape: np.ndarray, usual_s: float) -> float:
    """Return the steepness of a beat's second steepest rise, as a share of its steepest.

    Beats overlap, so the rises are judged in a steady train of them. It is 1 if the overlap puts
    the train's steepest rise elsewhere than a lone beat's.
    """
    slope, period = np.diff(shape), round(usual_s * FS_HZ)
    train = np.bincount(np.arange(len(slope)) % period, slope)
    peaks = np.sort(train[(train > np.roll(train, 1)) & (train >= np.roll(train, -1))])
    if train[slope.argmax() % period] < 0.8 * peaks[-1]:
        return 1.0
    return peaks[-2] / peaks[-1] if len(peaks) > 1 else 0.0


def _upstroke_s(shape: np.ndarray) -> float:
    return np.diff(shape).argmax() / FS_HZ


def lookalike(rng: Random) -> tuple[np.ndarray, np.ndarray]:
    """Draw a strong, late dicrotic wave or else a fast bigeminy, which look alike, as `pulse` does.

    What tells them apart is that a premature beat has the first one's shape, with its own tail.
    """
    is_bigeminy = rng.random() < 0.45
    beats = rhythm(rng, "bigeminy" if is_bigeminy else "sinus")
    while not (0.4 < beats.usual_s < 0.9 if is_bigeminy else beats.usual_s > 0.45):
        beats = rhythm(rng, "bigeminy" if is_bigeminy else "sinus")
    while True:
        shape = _beat_shape(rng, beats.usual_s, late=not is_bigeminy)
        second_rise, peak = _second_rise(shape, beats.usual_s), shape.argmax()
        has_tail = shape[peak:].sum() > 1.5 * shape[:peak].sum()
        if second_rise <= STEEPEST_DICROTIC and (has_tail if is_bigeminy else second_rise > 0.2):
            wave = beating(shape, beats.times_s, beats.strength)
            return wave, beats.times_s + _upstroke_s(shape)


def pulse(rng: Random, real_beat: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Draw a pulse of any rhythm and shape, and return it with the times of its upstrokes.

    Its shape is made up, unless a `real_beat` is given.
    """
    kind = any_rhythm(rng)
    beats = rhythm(rng, kind)
    late = rng.random() < {"sinus": 0.65, "bigeminy": 0}.get(kind, 0.15)
    shape = real_beat
    while shape is None:
        drawn = _beat_shape(rng, beats.usual_s, late)
        if _second_rise(drawn, beats.usual_s) <= STEEPEST_DICROTIC:
            shape = drawn
    upstroke_s = _upstroke_s(shape)
    if kind == "sinus" and rng.random() < 0.25:  # each beat is stretched to fill its interval
        even_s = beats.times_s[0] + beats.usual_s * np.arange(len(beats.times_s))
        age_s = np.interp(TIME_S, beats.times_s, even_s) - even_s[:, None]
        wave = beats.strength @ np.interp(age_s * FS_HZ, np.arange(len(shape)), shape, 0, 0)
        return wave, np.interp(even_s + upstroke_s, even_s, beats.times_s)
    return beating(shape, beats.times_s, beats.strength), beats.times_s + upstroke_s


def blunt_pulse(rng: Random, slowest_hz: float = 0.65) -> tuple[np.ndarray, np.ndarray]:
    """Draw a sinusoid with a little of two harmonics, and return it with its upstrokes' times."""
    count = cycles(rng, log_uniform(rng, slowest_hz, 3.4), rng.choice([0, 0.01, 0.03]))
    wave = np.sin(2 * np.pi * count)
    if rng.random() < 0.65:
        wave += rng.uniform(0, 0.45) * np.sin(4 * np.pi * count + rng.uniform(-1.2, 1.2))
        wave += rng.uniform(0, 0.12) * np.sin(6 * np.pi * count + rng.uniform(-1.2, 1.2))
    return wave, np.interp(np.arange(1, count[-1]), count, TIME_S)


def ecg(rng: Random) -> np.ndarray:
    """Draw any lead: P, Q, R, S and T waves of either sign, with a narrow or a wide complex."""
    beats = rhythm(rng, any_rhythm(rng))
    age_s, width_s = np.arange(150) / FS_HZ - 0.3, log_uniform(rng, 0.007, 0.03)
    shape = rng.uniform(0.1, 1) * bell(age_s, 0, width_s)
    shape -= rng.uniform(0, 0.25) * bell(age_s, -2.2 * width_s, width_s)
    shape -= rng.random() ** 2 * bell(age_s, 2.4 * width_s, width_s * rng.uniform(0.8, 1.5))
    shape /= np.abs(shape).max()
    shape += rng.uniform(-0.1, 0.25) * bell(age_s, -rng.uniform(0.12, 0.2), rng.uniform(0.02, 0.04))
    t_wave_s = rng.uniform(0.22, 0.36) * beats.usual_s**0.5
    shape += rng.uniform(-0.6, 0.9) * bell(age_s, t_wave_s, rng.uniform(0.03, 0.08))
    shape += rng.normal(0, 0.08) * bell(age_s, t_wave_s / 2, 0.06)
    return beating(shape, beats.times_s, beats.strength**0.2)


def artificial(rng: Random) -> np.ndarray:
    """Draw a blinking light, or a generator's square, sawtooth or triangular wave."""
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
    """Draw a chest belt or an impedance trace, on which the heart can leave a faint ripple."""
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
    """Draw an accelerometer's axis on someone who walks or runs: strides, steps and jolts."""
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
    """Draw what a sensor gives with nobody in it: noise in any band, a lamp's flicker, or less."""
    kind = rng.choice(
        ["broad", "narrow", "flicker", "slow readings", "table"], p=[0.2, 0.22, 0.2, 0.16, 0.22]
    )
    if kind == "broad":
        return noise(rng, 0, rng.choice([3, 5, 8, 15, 62]), rng.uniform(-1, 3))
    if kind == "narrow":
        low_hz = rng.uniform(0.3, 2.6)
        return noise(rng, low_hz, low_hz + log_uniform(rng, 0.6, 6), rng.uniform(0, 2))
    if kind == "slow readings":
        return _slow_readings(rng)
    if kind == "table":
        return _on_a_table(rng)
    count = cycles(rng, rng.uniform(0.6, 3.7), rng.choice([0, 0.01, 0.03]))
    hiss = noise(rng, 0, rng.choice([10, 12, 15, 30]), rng.uniform(0, 0.6))
    return np.sin(2 * np.pi * count) + log_uniform(rng, 0.3, 2) * hiss


def _slow_readings(rng: Random) -> np.ndarray:
    """Draw a few noisy readings a second, joined by lines or curves, or held until the next."""
    step_s = 1 / log_uniform(rng, 1.5, 14)
    count = int(TIME_S[-1] / step_s) + 3
    memory = rng.choice([0, rng.uniform(0, 1)])
    readings = standard(
        signal.lfilter([1], [1, -memory], rng.standard_t(rng.uniform(3, 30), count))
    )
    if rng.random() < 0.5:
        readings = np.round(readings * log_uniform(rng, 0.7, 6))
    order = rng.choice([0, 1, 3], p=[0.15, 0.7, 0.15])
    positions = TIME_S / step_s + rng.random()
    return ndimage.map_coordinates(readings, [positions], order=order, mode="nearest")


def _on_a_table(rng: Random) -> np.ndarray:
    """Draw a still sensor: drift and a few counts of noise, with spikes, jumps or a band-pass."""
    x = noise(rng, 0, rng.choice([6, 12, 25, 62]), rng.uniform(0, 1.5))
    x += log_uniform(rng, 0.1, 10) * noise(rng, 0, rng.uniform(0.15, 1), rng.uniform(1, 3))
    events = rng.normal(rng.normal(), 1, SAMPLES) * (rng.random(SAMPLES) < rng.uniform(0.002, 0.03))
    if rng.random() < 0.35:  # the light or the gain jumps, and may settle again
        settling = np.exp(-1 / FS_HZ / log_uniform(rng, 0.01, 5))
        x += log_uniform(rng, 1, 20) * signal.lfilter([1], [1, -settling], events)
    if rng.random() < 0.5:
        quantum = min(log_uniform(rng, 0.5, 4), np.ptp(x[SAMPLES // 4 : -SAMPLES // 4]) / 2)
        x = np.round(x / quantum)
    if rng.random() < 0.5:  # a wristband filters whatever it senses
        x = filtered(x, 2, rng.uniform(0.4, 1.2), "highpass", False)
        x = filtered(x, rng.choice([2, 4]), log_uniform(rng, 2.5, 10), "lowpass", False)
    return x


def wander(rng: Random) -> np.ndarray:
    """Draw a baseline that moves with the breath and drifts."""
    breath = np.sin(2 * np.pi * cycles(rng, rng.uniform(0.1, 0.42), 0.08))
    drift = noise(rng, 0, rng.uniform(0.15, 0.5), 2) + rng.normal() * standard(TIME_S)
    return log_uniform(rng, 0.03, 2) * breath + log_uniform(rng, 0.03, 3) * drift


def swing(rng: Random) -> np.ndarray:
    """Draw what walking or running adds to the light that a wrist gives back."""
    return standard(ndimage.gaussian_filter1d(gait(rng), rng.uniform(3, 10)))


def disturbance(rng: Random) -> np.ndarray:
    """Draw what movement adds to a pulse for as long as it lasts."""
    if rng.random() < 0.3:
        return swing(rng)
    return noise(rng, rng.uniform(0, 1), rng.uniform(1.8, 7), rng.uniform(0, 3))


def bump(rng: Random) -> np.ndarray:
    """Draw a knock, or a step from which the sensor may recover."""
    at_s, width_s = rng.uniform(3, TIME_S[-1]), log_uniform(rng, 0.015, 0.4)
    if rng.random() < 0.6:
        return bell(TIME_S, at_s, width_s)
    step = 1 + np.tanh((TIME_S - at_s) / width_s)
    return step / 2 * np.exp(-(TIME_S - at_s).clip(0) / log_uniform(rng, 0.2, 30))


def episode(rng: Random) -> np.ndarray:
    """Draw a switch that is 1 for up to some seconds, and 0 before and after."""
    at_s, half_s = rng.uniform(3, TIME_S[-1]), rng.uniform(0.2, 3)
    return (1 - np.tanh((np.abs(TIME_S - at_s) - half_s) / rng.uniform(0.02, 0.2))) / 2


def sampled(rng: Random, x: np.ndarray, fs_hz: float, hiss: float) -> np.ndarray:
    """Sample `x` as a sensor at this rate would, with noise, and bring it back to `FS_HZ`."""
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
    order = 1 if rng.random() < 0.15 else 3  # some devices join their samples by straight lines
    return ndimage.map_coordinates(
        samples, [np.arange(SAMPLES) / step], order=order, mode="nearest"
    )
