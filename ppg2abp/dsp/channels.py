"""A recording's further channels, cut into the PPG's windows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import signal

from ppg2abp.dsp.align import cut
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.dsp.resample import resample
from ppg2abp.dsp.windows import CHANNELS, Rows, Windows
from ppg2abp.errors import UserError
from ppg2abp.recording import COLOURS, Channel, Recording

ECG_LOW_HZ = 0.67  # the usual limit for removing baseline wander with zero phase
SHORTFALL_S = 0.1  # a channel at another rate may end this much before the PPG
BLOCK_WINDOWS = 512
SomeWindows = TypeVar("SomeWindows", bound=Windows)


def _cut_windows(channel: Channel, count: int, preprocess: Preprocess, origin: float) -> np.ndarray:
    """Resample a channel to the model's rate and cut `count` windows; NaN where it has ended."""
    values = resample(channel.values, channel.fs_hz, preprocess.fs_hz, origin)
    values = np.append(values, values[-1:].repeat(round(SHORTFALL_S * preprocess.fs_hz)))
    size = preprocess.window_samples
    return cut(values, np.arange(count) * size, size)


def _ecg_windows(channel: Channel, count: int, preprocess: Preprocess, origin: float) -> np.ndarray:
    """Cut an ECG into windows, each without its baseline and with its largest peak at 1 or -1."""
    ecg = _cut_windows(channel, count, preprocess, origin)
    sections = signal.butter(2, ECG_LOW_HZ, "highpass", fs=preprocess.fs_hz, output="sos")
    for first in range(0, count, BLOCK_WINDOWS):
        block = ecg[first : first + BLOCK_WINDOWS]
        block[np.ptp(block, axis=1) <= 1e-5 * np.abs(block).max(axis=1)] = np.nan  # a lead is off
        centred = signal.sosfiltfilt(sections, block, padtype="even", padlen=block.shape[1] - 1)
        block[:] = centred / np.abs(centred).max(axis=1, keepdims=True)
    return ecg


def _colour_windows(
    channel: Channel, count: int, preprocess: Preprocess, origin: float
) -> np.ndarray:
    """Cut a PPG of another light colour into windows, filtered and scaled as the main PPG is.

    A window that is flat or missing is NaN. Time 0 is at sample `origin`.
    """
    found = np.full((count, preprocess.window_samples), np.nan, np.float32)
    try:
        windows = make_windows(Recording(channel.values, channel.fs_hz), preprocess, {}, origin)
    except UserError:  # flat or empty throughout
        return found
    rows = np.flatnonzero(windows.table["amplitude"].iloc[:count] > 0)
    found[rows] = windows.ppg[rows]
    return found


def _channel_windows(
    name: str, recording: Recording, count: int, preprocess: Preprocess, origin: float
) -> np.ndarray:
    """Return the named channel as (windows, axes, samples); all NaN if the recording lacks it."""
    shape = (count, CHANNELS[name], preprocess.window_samples)
    if name == "acc":
        acc_g, fs_hz = recording.acc_g, recording.acc_fs_hz
        if acc_g is None or not fs_hz or not len(acc_g) or np.shape(acc_g)[1:] != shape[1:2]:
            return np.full(shape, np.nan, np.float32)
        axes = [Channel(axis, fs_hz) for axis in np.transpose(acc_g)]
        return np.stack([_cut_windows(axis, count, preprocess, origin) for axis in axes], axis=1)
    channel = recording.channels.get(name)
    if isinstance(channel, np.ndarray) and channel.shape == recording.ppg.shape:
        channel = Channel(channel, recording.fs)
    if channel is not None and not (isinstance(channel, Channel) and np.ndim(channel.values) == 1):
        raise UserError(
            f"{recording.name}: its {name} does not lie on the PPG's samples. Give it with its "
            "own rate, as ppg2abp.recording.Channel(values, fs_hz)."
        )
    if channel is None or not len(channel.values):
        return np.full(shape, np.nan, np.float32)
    cut_windows = _colour_windows if name in COLOURS else _ecg_windows
    return cut_windows(channel, count, preprocess, origin)[:, None]


def with_channels(
    windows: SomeWindows,
    recording: Recording,
    preprocess: Preprocess,
    names: Sequence[str],
    origin: float = 0.0,
) -> SomeWindows:
    """Add the named signals, such as `ecg`, to a recording's windows, for a model that takes them.

    Where a signal has a gap, it is NaN for the whole window, and its column `has_NAME` is false.
    The first window starts at sample `origin`, which assumes signals on the PPG's samples.
    """
    if not names:
        return windows
    channels, known = {}, {}
    for name in names:
        values = _channel_windows(name, recording, len(windows), preprocess, origin)
        known[f"has_{name}"] = whole = np.isfinite(values).all(axis=(1, 2))
        values[~whole] = np.nan
        channels[name] = Rows([values])
    return replace(windows, table=windows.table.assign(**known), channels=channels)
