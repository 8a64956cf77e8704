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

from ppg2abp.inference.prediction import Prediction
from ppg2abp.reports.page import AMBER, GREEN, GREY, INK, RED

ACCEPTED_SHOWN, REASONS_SHOWN = 2, 3
TOP_HZ = 8.0
FRAME_S = 0.5  # short enough to show each beat as a burst
MAX_POINTS = 1024
SHADES = np.array([(0, 0, 5), (80, 20, 125), (180, 55, 120), (250, 135, 95), (250, 250, 190)])
SIZE = 1000  # of a panel, in the units of its paths


class Panel(NamedTuple):
    """`lines` are colours with SVG paths. `end` labels the right end of the x axis."""

    title: str
    end: str
    lines: Sequence[tuple[str, str]] = ()
    scale: str = ""
    image: str = ""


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


def _lines(*traces: tuple[str, np.ndarray]) -> list[tuple[str, str]]:
    """Traces over the same span, on one scale. NaN leaves a gap."""
    values = np.concatenate([own[np.isfinite(own)] for _, own in traces])
    low, span = (values.min(), np.ptp(values) or 1) if len(values) else (0, 1)
    lines = []
    for colour, own in traces:
        own = own[:: len(own) // MAX_POINTS + 1]
        known = np.flatnonzero(np.isfinite(own))
        x, y = SIZE * known / max(len(own) - 1, 1), SIZE * (1 - (own[known] - low) / span)
        moves = np.where(np.diff(known, prepend=-2) > 1, "M", "L")
        points = zip(moves.tolist(), x.tolist(), y.tolist(), strict=True)
        lines.append((colour, "".join(f"{move}{x:.1f} {y:.0f}" for move, x, y in points)))
    return lines


def _image(power: np.ndarray) -> str:
    """Values from 0 to 1 in the SHADES, with the first row at the bottom."""
    image = Image.fromarray(np.rint(255 * power[::-1]).astype(np.uint8))
    at = np.linspace(0, 255, len(SHADES))
    palette = np.column_stack([np.interp(np.arange(256), at, shade) for shade in SHADES.T])
    image.putpalette(palette.astype(np.uint8).tobytes())
    image.save(file := io.BytesIO(), "png")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _outcome(prediction: Prediction, row: int, end: str) -> Panel:
    windows, recording = prediction.windows, prediction.recording
    window, fs_hz = windows.iloc[row], prediction._signals.fs_hz
    samples = slice(*(round(window[edge] * recording.fs) for edge in ("start_s", "end_s")))
    if not window["accepted"]:
        return Panel("no estimate; the unfiltered PPG", end, _lines((GREY, recording.ppg[samples])))
    traces = [] if recording.abp is None else [(INK, recording.abp[samples])]
    kind, colour = ("estimated", RED) if window["calibrated"] else ("uncalibrated", GREY)
    if prediction._waves is None:
        traces += [(colour, np.full(2, window[target])) for target in ("sbp", "dbp")]
    else:
        wave = prediction._waves[int(windows["accepted"].iloc[:row].sum())]
        traces.append((colour, wave[: round((window["end_s"] - window["start_s"]) * fs_hz)]))
    values = np.concatenate([own for _, own in traces])
    scale = f"height: {np.nanmin(values):.0f} to {np.nanmax(values):.0f} mmHg"
    title = f"{kind} ABP: {window['sbp']:.0f}/{window['dbp']:.0f} mmHg"
    return Panel(title, end, _lines(*traces), scale)


def window_panels(prediction: Prediction, row: int) -> list[Panel]:
    """A window's filtered PPG, FFT, spectrogram and estimated ABP."""
    window, fs_hz = prediction.windows.iloc[row], prediction._signals.fs_hz
    length_s = window["end_s"] - window["start_s"]
    ppg, end = prediction._signals.ppg[row][: round(length_s * fs_hz)], f"{length_s:.1f} s"
    colour = GREEN if window["accepted"] else AMBER
    verdict = "accepted" if window["accepted"] else f"rejected: {window['reason']}"
    rate = f"; pulse {window['hr_bpm']:.0f} bpm" if pd.notna(window["hr_bpm"]) else ""
    frame = round(FRAME_S * fs_hz)
    power = _spectrum(sliding_window_view(ppg, frame)[:: frame // 10], fs_hz, 32).T
    return [
        Panel(f"PPG at {window['start_s']:.0f} s, {verdict}", end, _lines((colour, ppg))),
        Panel(f"FFT{rate}", f"{TOP_HZ:g} Hz", _lines((colour, _spectrum(ppg, fs_hz, 256)))),
        Panel("spectrogram", end, scale=f"height: 0 to {TOP_HZ:g} Hz", image=_image(power)),
        _outcome(prediction, row, end),
    ]
