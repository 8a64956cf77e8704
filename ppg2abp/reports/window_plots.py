"""Sample windows, as the gate and the model saw them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.lib.stride_tricks import sliding_window_view

from ppg2abp.inference.prediction import Prediction
from ppg2abp.reports.page import AMBER, GREEN, GREY, INK, RED, WIDTH_IN, styled

ACCEPTED_SHOWN, REASONS_SHOWN = 2, 3
TOP_HZ = 8.0
FRAME_S = 0.5  # short enough to show each beat as a burst
ROW_IN, FOOT_IN = 1.4, 0.45
MAX_POINTS = 2048


def choose_windows(windows: pd.DataFrame) -> list[int]:
    """Accepted windows spread over time, and the middle one of each common reason. None is picked
    for its looks."""
    accepted = np.flatnonzero(windows["accepted"])
    parts = [part for part in np.array_split(accepted, ACCEPTED_SHOWN) if len(part)]
    reasons = windows["reason"].value_counts().drop(["", "gap"], errors="ignore")
    parts += [np.flatnonzero(windows["reason"] == why) for why in reasons.index[:REASONS_SHOWN]]
    return [int(part[len(part) // 2]) for part in parts]


def _spectrum(frames: np.ndarray, fs_hz: float, points: int) -> np.ndarray:
    """Magnitudes from 0 to TOP_HZ, the largest being 1."""
    size = max(frames.shape[-1], round(points * fs_hz / TOP_HZ))
    tapered = (frames - frames.mean(axis=-1, keepdims=True)) * np.hanning(frames.shape[-1])
    magnitude = np.abs(np.fft.rfft(tapered, size))[..., : round(size * TOP_HZ / fs_hz) + 1]
    return magnitude / max(magnitude.max(), 1e-12)


def _recorded(axes: Axes, signal: np.ndarray, fs_hz: float, window: pd.Series, colour: str) -> None:
    samples = np.arange(round(window["start_s"] * fs_hz), round(window["end_s"] * fs_hz))
    samples = samples[samples < len(signal)][:: len(samples) // MAX_POINTS + 1]
    axes.plot(samples / fs_hz - window["start_s"], signal[samples], color=colour, lw=0.8)


def _outcome(axes: Axes, prediction: Prediction, row: int) -> None:
    windows, recording = prediction.windows, prediction.recording
    window = windows.iloc[row]
    if not window["accepted"]:
        _recorded(axes, recording.ppg, recording.fs, window, GREY)
        axes.set(title="no estimate; the unfiltered PPG", yticks=[])
        return
    if recording.abp is not None:
        _recorded(axes, recording.abp, recording.fs, window, INK)
    if prediction._waves is None:
        axes.hlines(window[["sbp", "dbp"]], 0, window["end_s"] - window["start_s"], color=RED)
    else:
        wave = prediction._waves[int(windows["accepted"].iloc[:row].sum())]
        axes.plot(np.arange(len(wave)) / prediction._signals.fs_hz, wave, color=RED)
    axes.set_title(f"estimated ABP: {window['sbp']:.0f}/{window['dbp']:.0f} mmHg")
    axes.yaxis.set_major_locator(MaxNLocator(3))


@styled
def window_figure(prediction: Prediction, rows: list[int]) -> Figure:
    """A row a window: filtered PPG, FFT, spectrogram and estimated ABP."""
    # Fixed margins: an automatic layout of twenty panels takes longer than drawing them.
    height_in = FOOT_IN + ROW_IN * len(rows)
    figure = Figure(figsize=(WIDTH_IN, height_in))
    margins = {"left": 0.015, "right": 0.99, "wspace": 0.18, "hspace": 0.45}
    margins |= {"bottom": FOOT_IN / height_in, "top": 1 - 0.3 / height_in}
    grid = figure.subplots(
        len(rows), 4, squeeze=False, width_ratios=[4, 2.2, 2.8, 4], gridspec_kw=margins
    )
    fs_hz = prediction._signals.fs_hz
    for panels, row in zip(grid, rows, strict=True):
        wave, fft, stft, outcome = panels
        window = prediction.windows.iloc[row]
        length_s = window["end_s"] - window["start_s"]
        ppg = prediction._signals.ppg[row][: round(length_s * fs_hz)]
        colour = GREEN if window["accepted"] else AMBER
        verdict = "accepted" if window["accepted"] else f"rejected: {window['reason']}"
        wave.plot(np.arange(len(ppg)) / fs_hz, ppg, color=colour)
        wave.set(title=f"PPG at {window['start_s']:.0f} s, {verdict}", yticks=[])
        spectrum = _spectrum(ppg, fs_hz, 256)
        fft.plot(np.linspace(0, TOP_HZ, len(spectrum)), spectrum, color=colour)
        rate = f"; pulse {window['hr_bpm']:.0f} bpm" if pd.notna(window["hr_bpm"]) else ""
        fft.set(title=f"FFT{rate}", yticks=[])
        frame = round(FRAME_S * fs_hz)
        power = _spectrum(sliding_window_view(ppg, frame)[:: frame // 10], fs_hz, 32).T
        extent = (FRAME_S / 2, length_s - FRAME_S / 2, 0, TOP_HZ)
        stft.imshow(
            power, "magma", origin="lower", aspect="auto", extent=extent, interpolation="none"
        )
        stft.set(title="spectrogram (Hz)", yticks=[0, TOP_HZ / 2, TOP_HZ])
        _outcome(outcome, prediction, row)
        for axes in panels:
            axes.set_xlim(0, TOP_HZ if axes is fft else length_s)
            if row == rows[-1]:
                axes.xaxis.set_major_locator(MaxNLocator(5))
                axes.set_xlabel("Hz" if axes is fft else "s")
            else:
                axes.set_xticks([])
    return figure
