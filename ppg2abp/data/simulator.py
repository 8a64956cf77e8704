"""Simulated PPG and ABP, for demos and tests.

The pulse's shape, its arrival time and age follow pressure by construction, so scores here say
nothing about people.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ppg2abp.recording import Channel, Recording

DELAY_S = 0.25
ACC_FS_HZ = 32.0
SBP_LEVELS = (100, 150)  # a person's usual SBP is drawn from this range
MIDDLE_SBP = 125
BREATH_HZ, ARM_SWING_HZ = 0.25, 1.3
MAX_STIFFNESS = 1.6
ABP_WAVE_WIDTH, PPG_WAVE_WIDTH = 0.06, 0.07  # shares of a beat
# P, Q, R, S and T: height in mV, time from the R wave and width in seconds.
_ECG_WAVES = (
    (0.12, -0.16, 0.025),
    (-0.1, -0.03, 0.01),
    (1.0, 0.0, 0.012),
    (-0.2, 0.03, 0.01),
    (0.25, 0.22, 0.04),
)


def _drift(rng: np.random.Generator, time_s: np.ndarray, scale_s: float) -> np.ndarray:
    """Return a smooth random curve of about unit spread, which changes over about `scale_s`."""
    knots_s = np.arange(0, time_s[-1] + scale_s, scale_s / 8)
    smoothed = gaussian_filter1d(rng.normal(size=len(knots_s)), sigma=4)
    return np.interp(time_s, knots_s, smoothed * 3.8)  # the smoothing divides the spread by 3.8


def _from_nearest_beat(phase: np.ndarray) -> np.ndarray:
    """Return how far a phase, counted in beats, is from the nearest whole one: -0.5 to 0.5."""
    return (phase + 0.5) % 1 - 0.5


def _pulse(phase: np.ndarray, stiffness: np.ndarray | float, width: float) -> np.ndarray:
    """Return a pulse at each `phase`, in beats: a Gaussian forward wave and two reflections.

    The reflections come earlier, and the first is larger, in a stiffer artery.
    """
    waves = [  # each one's height, the phase of its peak, and its width in units of `width`
        (1.0, 0.18, 1.0),
        (0.45 + 0.15 * stiffness, 0.36 - 0.03 * stiffness, 1.4),
        (0.25, 0.58 - 0.03 * stiffness, 2.0),
    ]
    pulse = np.zeros(1)
    for height, centre, spread in waves:
        distance = _from_nearest_beat(phase - centre) / (width * spread)
        pulse = pulse + height * np.exp(-0.5 * distance**2)
    return pulse


def _abp(phase: np.ndarray, stiffness: np.ndarray, sbp: np.ndarray, dbp: np.ndarray) -> np.ndarray:
    """Return the arterial pressure wave: the pulse, stretched to run from DBP to SBP."""
    # A pulse's lowest and highest values depend on its stiffness, and are looked up on a grid.
    grid = np.linspace(-MAX_STIFFNESS, MAX_STIFFNESS, 9)
    shapes = _pulse(np.linspace(0, 1, 100)[None], grid[:, None], ABP_WAVE_WIDTH)
    low, high = np.interp(stiffness, grid, shapes.min(1)), np.interp(stiffness, grid, shapes.max(1))
    return dbp + (sbp - dbp) * (_pulse(phase, stiffness, ABP_WAVE_WIDTH) - low) / (high - low)


def _arm_swing(rng: np.random.Generator, time_s: np.ndarray, share: float) -> np.ndarray:
    """Return the arm's movement: a noisy swing during a random `share` of the time, else zero."""
    restlessness = _drift(rng, time_s, 40)
    is_moving = restlessness > np.quantile(restlessness, 1 - share)
    swing = np.sin(2 * np.pi * ARM_SWING_HZ * time_s) + 2 * _drift(rng, time_s, 0.3)
    return np.where(is_moving, swing, 0)


def _ecg(
    rng: np.random.Generator, phase: np.ndarray, rate_hz: np.ndarray, sbp: np.ndarray
) -> np.ndarray:
    """Return a noisy ECG in mV, with a heartbeat just before each pulse.

    The R wave leads the pulse by less as pressure rises, and by a time of the person's own.
    """
    lead_s = 0.06 - 0.001 * (sbp - MIDDLE_SBP) + rng.normal(0, 0.015)
    ecg = rng.normal(0, 0.01, phase.size)
    for height_mv, after_s, width_s in _ECG_WAVES:
        distance_s = _from_nearest_beat(phase + (lead_s - after_s) * rate_hz) / rate_hz
        ecg += height_mv * np.exp(-0.5 * (distance_s / width_s) ** 2)
    return ecg


def person(subject: int, seed: int) -> dict[str, float]:
    """Draw a simulated subject's age and sex. The older tend to have the higher pressures."""
    sbp_level = np.random.default_rng([seed, subject]).uniform(*SBP_LEVELS)  # as in `simulate`
    rng = np.random.default_rng([seed, subject, 1])
    age = np.clip(rng.normal(52 + 0.6 * (sbp_level - MIDDLE_SBP), 12), 18, 90)
    return {"age": float(round(age)), "male": float(rng.integers(2))}


def simulate(
    subject: int = 0,
    duration_s: float = 120.0,
    fs_hz: float = 125.0,
    noise: float = 0.02,
    motion: float = 0.0,
    seed: int = 0,
    channels: Sequence[str] = (),
    change: np.ndarray | None = None,
) -> Recording:
    """Simulate one subject's PPG, arterial pressure and accelerometer, and on request an ECG.

    Pressure drifts about the subject's usual value, and the heart rate and the pulse's shape follow
    it. `change` replaces that drift: a unit raises a sample's SBP by 9 mmHg and its DBP by 5.
    `motion` is the share of time spent swinging the arm.
    """
    rng = np.random.default_rng([seed, subject])
    sbp_level, dbp_ratio = rng.uniform(*SBP_LEVELS), rng.uniform(0.55, 0.66)
    hr_bpm, own_stiffness = rng.uniform(58, 92), rng.normal(0, 0.2)
    time_s = np.arange(round(duration_s * fs_hz)) / fs_hz
    drift = _drift(rng, time_s, 90)
    change = drift if change is None else change
    breath = np.sin(2 * np.pi * BREATH_HZ * time_s)
    sbp = sbp_level + 9 * change + 1.5 * breath
    dbp = dbp_ratio * sbp_level + 5 * change + breath
    rate_hz = (hr_bpm + 3 * change + 2 * _drift(rng, time_s, 20) + 1.5 * breath) / 60
    phase = np.cumsum(rate_hz) / fs_hz  # in beats
    stiffness = np.clip((sbp - MIDDLE_SBP) / 25 + own_stiffness, -MAX_STIFFNESS, MAX_STIFFNESS)

    # The PPG is a later and wider pulse, which shrinks as pressure rises, on a wandering baseline.
    ppg = _pulse(phase - DELAY_S * rate_hz, stiffness, PPG_WAVE_WIDTH) * np.exp(-0.1 * change)
    ppg += 0.05 * breath + 0.2 * _drift(rng, time_s, 15) + rng.normal(0, noise, len(time_s))
    swing = _arm_swing(rng, time_s, motion)
    acc_time_s = np.arange(round(duration_s * ACC_FS_HZ)) / ACC_FS_HZ
    acc_g = rng.normal([0, 0, 1], 0.005, (len(acc_time_s), 3))
    acc_g[:, 2] += 0.4 * np.interp(acc_time_s, time_s, swing)
    further = {"ecg": Channel(_ecg(rng, phase, rate_hz, sbp), fs_hz)} if "ecg" in channels else {}
    return Recording(
        ppg=40 * (ppg + 1.5 * swing),
        fs=fs_hz,
        abp=_abp(phase, stiffness, sbp, dbp),
        name=f"simulated-{subject:03d}",
        format="simulated",
        acc_g=acc_g,
        acc_fs_hz=ACC_FS_HZ,
        simulated=True,
        channels=further,
        person=person(subject, seed),
        population="bedside",
    )
