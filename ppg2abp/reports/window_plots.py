"""Sample windows, as the gate and the model saw them.

They are bare traces, which the browser draws: as Matplotlib axes they took longer than the rest of
a short recording's work.
"""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

from ppg2abp.dsp.wear import NO_SAMPLES
from ppg2abp.inference.prediction import Prediction
from ppg2abp.reports.page import AMBER, GREEN, GREY, INK, RED

ACCEPTED_SHOWN, REASONS_SHOWN = 2, 3
TOP_HZ = 8.0
FRAME_S = 0.5  # short enough to show each beat as a burst
MAX_POINTS = 1024
SHADES = np.array([(0, 0, 5), (80, 20, 125), (180, 55, 120), (250, 135, 95), (250, 250, 190)])
SIZE = 1000  # of a panel, in the units of its paths


class Panel(NamedTuple):
    """One small plot. `lines` are colours with SVG paths, and `end` labels the x axis's end."""

    title: str
    end: str
    lines: Sequence[tuple[str, str]] = ()
    scale: str = ""
    image: str = ""


def choose_windows(windows: pd.DataFrame) -> list[int]:
    """Choose the rows of the windows that a report shows, by their place and not by their looks.

    They are the middle one of the early and of the late accepted windows, and the middle one of
    those rejected for each of the commonest reasons.
    """
    groups = np.array_split(np.flatnonzero(windows["accepted"]), ACCEPTED_SHOWN)
    reasons = windows["reason"].value_counts().drop(["", *NO_SAMPLES], errors="ignore")
    groups += [np.flatnonzero(windows["reason"] == why) for why in reasons.index[:REASONS_SHOWN]]
    return [int(rows[len(rows) // 2]) for rows in groups if len(rows)]


def _spectrum(frames: np.ndarray, fs_hz: float, points: int) -> np.ndarray:
    """Return each frame's spectrum from 0 to TOP_HZ in at least `points` bins, peaking at 1."""
    padded_length = max(frames.shape[-1], round(points * fs_hz / TOP_HZ))
    tapered = (frames - frames.mean(axis=-1, keepdims=True)) * np.hanning(frames.shape[-1])
    top_bin = round(padded_length * TOP_HZ / fs_hz)
    magnitude = np.abs(np.fft.rfft(tapered, padded_length))[..., : top_bin + 1]
    return magnitude / max(magnitude.max(), 1e-12)


def _svg_path(heights: np.ndarray) -> str:
    """Write heights from 0 to 1 as an SVG path across a panel. NaN leaves a gap."""
    heights = heights[:: len(heights) // MAX_POINTS + 1]
    known = np.flatnonzero(np.isfinite(heights))
    xs = SIZE * known / max(len(heights) - 1, 1)
    ys = SIZE * (1 - heights[known])  # SVG counts from the top
    follows_gap = np.diff(known, prepend=-2) > 1
    commands = np.where(follows_gap, "M", "L")  # move, or draw a line
    points = zip(commands.tolist(), xs.tolist(), ys.tolist(), strict=True)
    return "".join(f"{command}{x:.1f} {y:.0f}" for command, x, y in points)


def _lines(*traces: tuple[str, np.ndarray]) -> list[tuple[str, str]]:
    """Turn (colour, signal) pairs into (colour, SVG path) pairs that fill a panel on one scale."""
    values = np.concatenate([signal[np.isfinite(signal)] for _, signal in traces])
    low, span = (values.min(), np.ptp(values) or 1) if len(values) else (0, 1)
    return [(colour, _svg_path((signal - low) / span)) for colour, signal in traces]


def _png_address(values: np.ndarray) -> str:
    """Encode values from 0 to 1 as a PNG data address, in SHADES and with row 0 at the bottom."""
    image = Image.fromarray(np.rint(255 * values[::-1]).astype(np.uint8))
    stops = np.linspace(0, 255, len(SHADES))
    palette = np.column_stack([np.interp(np.arange(256), stops, channel) for channel in SHADES.T])
    image.putpalette(palette.astype(np.uint8).tobytes())
    file = io.BytesIO()
    image.save(file, "png")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _estimate_panel(prediction: Prediction, row: int) -> Panel:
    """Plot a window's estimated ABP over any reference; or, if it was rejected, its raw PPG.

    A model that gives no wave is drawn as two level lines, at its SBP and DBP.
    """
    windows, recording = prediction.windows, prediction.recording
    window = windows.iloc[row]
    length_s = window["end_s"] - window["start_s"]
    samples = slice(round(window["start_s"] * recording.fs), round(window["end_s"] * recording.fs))
    if not window["accepted"]:
        raw_ppg = _lines((GREY, recording.ppg[samples]))
        return Panel("no estimate; the unfiltered PPG", f"{length_s:.1f} s", raw_ppg)
    traces = [] if recording.abp is None else [(INK, recording.abp[samples])]
    kind, colour = ("estimated", RED) if window["calibrated"] else ("uncalibrated", GREY)
    if prediction._waves is None:
        traces += [(colour, np.full(2, window[target])) for target in ("sbp", "dbp")]
    else:
        accepted_before = int(windows["accepted"].iloc[:row].sum())  # only those have a wave
        wave = prediction._waves[accepted_before]
        traces.append((colour, wave[: round(length_s * prediction._signals.fs_hz)]))
    values = np.concatenate([signal for _, signal in traces])
    scale = f"height: {np.nanmin(values):.0f} to {np.nanmax(values):.0f} mmHg"
    title = f"{kind} ABP: {window['sbp']:.0f}/{window['dbp']:.0f} mmHg"
    return Panel(title, f"{length_s:.1f} s", _lines(*traces), scale)


def window_panels(prediction: Prediction, row: int) -> list[Panel]:
    """Plot one window in four panels: its filtered PPG, FFT, spectrogram and estimated ABP."""
    window, fs_hz = prediction.windows.iloc[row], prediction._signals.fs_hz
    length_s = window["end_s"] - window["start_s"]
    ppg, end = prediction._signals.ppg[row][: round(length_s * fs_hz)], f"{length_s:.1f} s"
    colour = GREEN if window["accepted"] else AMBER
    quality = "accepted" if window["accepted"] else f"rejected: {window['reason']}"
    if window["accepted"] and window["partial"]:
        quality += ", with copied beats"
    rate = f"; pulse {window['hr_bpm']:.0f} bpm" if pd.notna(window["hr_bpm"]) else ""
    frame_samples = round(FRAME_S * fs_hz)
    frames = sliding_window_view(ppg, frame_samples)[:: frame_samples // 10]
    spectrogram = _png_address(_spectrum(frames, fs_hz, points=32).T)
    return [
        Panel(f"PPG at {window['start_s']:.0f} s, {quality}", end, _lines((colour, ppg))),
        Panel(f"FFT{rate}", f"{TOP_HZ:g} Hz", _lines((colour, _spectrum(ppg, fs_hz, points=256)))),
        Panel("spectrogram", end, scale=f"height: 0 to {TOP_HZ:g} Hz", image=spectrogram),
        _estimate_panel(prediction, row),
    ]
