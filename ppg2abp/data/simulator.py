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
SBP_LEVELS = (100, 150)
# P, Q, R, S and T: height in mV, time from the R wave and width in seconds.
_ECG_WAVES = (
    (0.12, -0.16, 0.025),
    (-0.1, -0.03, 0.01),
    (1.0, 0.0, 0.012),
    (-0.2, 0.03, 0.01),
    (0.25, 0.22, 0.04),
)


def _drift(rng: np.random.Generator, time_s: np.ndarray, scale_s: float) -> np.ndarray:
    """A smooth random curve of about unit spread."""
    knots_s = np.arange(0, time_s[-1] + scale_s, scale_s / 8)
    return np.interp(time_s, knots_s, gaussian_filter1d(rng.normal(size=len(knots_s)), 4) * 3.8)


def _pulse(phase: np.ndarray, stiffness: np.ndarray | float, width: float) -> np.ndarray:
    """A forward wave and two reflections, which come earlier and larger in a stiffer artery."""
    waves = [
        (1.0, 0.18, 1.0),
        (0.45 + 0.15 * stiffness, 0.36 - 0.03 * stiffness, 1.4),
        (0.25, 0.58 - 0.03 * stiffness, 2.0),
    ]
    pulse = np.zeros(1)
    for height, centre, spread in waves:
        distance = ((phase - centre + 0.5) % 1 - 0.5) / (width * spread)
        pulse = pulse + height * np.exp(-0.5 * distance**2)
    return pulse


def _ecg(
    rng: np.random.Generator, phase: np.ndarray, rate_hz: np.ndarray, sbp: np.ndarray
) -> np.ndarray:
    """The R wave leads the pulse by less as pressure rises, and by a time of the person's own."""
    lead_s = 0.06 - 0.001 * (sbp - 125) + rng.normal(0, 0.015)
    ecg = rng.normal(0, 0.01, phase.size)
    for height_mv, after_s, width_s in _ECG_WAVES:
        distance_s = ((phase + (lead_s - after_s) * rate_hz + 0.5) % 1 - 0.5) / rate_hz
        ecg += height_mv * np.exp(-0.5 * (distance_s / width_s) ** 2)
    return ecg


def person(subject: int, seed: int) -> dict[str, float]:
    """A subject's age and sex. The older tend to have the higher pressures."""
    sbp_level = np.random.default_rng([seed, subject]).uniform(*SBP_LEVELS)  # as in `simulate`
    rng = np.random.default_rng([seed, subject, 1])
    age = np.clip(rng.normal(52 + 0.6 * (sbp_level - 125), 12), 18, 90)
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
    """One subject's recording. `motion` is the share of time spent swinging the arm.

    `change` is each sample's departure from the person's level, in steps of 9/5 mmHg.
    """
    rng = np.random.default_rng([seed, subject])
    sbp_level, ratio = rng.uniform(*SBP_LEVELS), rng.uniform(0.55, 0.66)
    hr_bpm, quirk = rng.uniform(58, 92), rng.normal(0, 0.2)
    time_s = np.arange(round(duration_s * fs_hz)) / fs_hz
    drift = _drift(rng, time_s, 90)
    change = drift if change is None else change
    breath = np.sin(2 * np.pi * 0.25 * time_s)
    sbp = sbp_level + 9 * change + 1.5 * breath
    dbp = ratio * sbp_level + 5 * change + breath
    rate_hz = (hr_bpm + 3 * change + 2 * _drift(rng, time_s, 20) + 1.5 * breath) / 60
    phase = np.cumsum(rate_hz) / fs_hz
    stiffness = np.clip((sbp - 125) / 25 + quirk, -1.6, 1.6)

    grid = np.linspace(-1.6, 1.6, 9)
    shapes = _pulse(np.linspace(0, 1, 100)[None], grid[:, None], 0.06)
    low, high = (np.interp(stiffness, grid, edge) for edge in (shapes.min(1), shapes.max(1)))
    abp = dbp + (sbp - dbp) * (_pulse(phase, stiffness, 0.06) - low) / (high - low)

    ppg = _pulse(phase - DELAY_S * rate_hz, stiffness, 0.07) * np.exp(-0.1 * change)
    ppg += 0.05 * breath + 0.2 * _drift(rng, time_s, 15) + rng.normal(0, noise, len(time_s))
    urge = _drift(rng, time_s, 40)
    moving = (urge > np.quantile(urge, 1 - motion)).astype(float)
    swing = moving * (np.sin(2 * np.pi * 1.3 * time_s) + 2 * _drift(rng, time_s, 0.3))
    acc_time_s = np.arange(round(duration_s * ACC_FS_HZ)) / ACC_FS_HZ
    acc_g = rng.normal([0, 0, 1], 0.005, (len(acc_time_s), 3))
    acc_g[:, 2] += 0.4 * np.interp(acc_time_s, time_s, swing)
    further = {"ecg": Channel(_ecg(rng, phase, rate_hz, sbp), fs_hz)} if "ecg" in channels else {}
    return Recording(
        ppg=40 * (ppg + 1.5 * swing),
        fs=fs_hz,
        abp=abp,
        name=f"simulated-{subject:03d}",
        format="simulated",
        acc_g=acc_g,
        acc_fs_hz=ACC_FS_HZ,
        simulated=True,
        channels=further,
        person=person(subject, seed),
        population="bedside",
    )
