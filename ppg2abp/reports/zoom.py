"""signal.html: one offline page on which a whole recording can be zoomed, down to a single beat.

A wave is stored as one byte a point, scaled to each window's own range. The page draws only what
is in view, so that Plotly never has more than a few thousand points.
"""

import base64
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import UserError, require
from ppg2abp.inference.prediction import Prediction
from ppg2abp.recording import Recording
from ppg2abp.reports import tracks
from ppg2abp.reports.clock import HOUR_S
from ppg2abp.reports.page import GREEN, GREY, INK, RED, write_page

MAX_DURATION_S = 30 * HOUR_S
MAX_POINTS = 3_200_000  # of each wave: 37 Hz for a day, in a page of under 25 MB
BLOCK_WINDOWS = 1000
MISSING = 255  # the byte of a point with no value
MISSING_OFFSET_MS = -32768  # of a landmark that was not found


def check_zoomable(recording: Recording) -> None:
    """Refuse a recording whose page would be too large for a browser."""
    if recording.duration_s > MAX_DURATION_S:
        raise UserError(
            f"{recording.name}: lasts {recording.duration_s / HOUR_S:.0f} h, and zoom=true takes "
            f"up to {MAX_DURATION_S / HOUR_S:.0f} h. Split it into days, or look at a stretch "
            "with result.plot(start, end) in Python."
        )


def _encoded(values: Any, dtype: str) -> str:
    """Write numbers in base64, as the bytes of a typed array."""
    return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()


def _raw(result: Prediction, rows: np.ndarray) -> np.ndarray:
    """Return the recording's own PPG at the times of some consecutive windows' samples."""
    recording = result.recording
    places = tracks.times_s(result, rows) * recording.fs
    first = int(places[0, 0])
    ppg = recording.ppg[first : int(places[-1, -1]) + 2]
    return np.interp(places - first, np.arange(len(ppg)), ppg, right=np.nan)


def _packed_wave(
    wave_of: Callable[[Prediction, np.ndarray], np.ndarray], result: Prediction, points: int
) -> dict[str, str]:
    """Reduce a wave to `points` bytes a window, with each window's `low` value and `step` size."""
    count, lows, steps, levels = len(result.windows), [], [], []
    for first in range(0, count, BLOCK_WINDOWS):
        wave = wave_of(result, np.arange(first, min(first + BLOCK_WINDOWS, count)))
        samples, places = np.arange(wave.shape[1]), np.arange(points) * wave.shape[1] / points
        wave = np.array([np.interp(places, samples, window) for window in wave])
        low, high = np.fmin.reduce(wave, axis=1), np.fmax.reduce(wave, axis=1)
        step = np.where(high > low, (high - low) / (MISSING - 1), 1.0)
        level = np.rint((wave - low[:, None]) / step[:, None])
        levels.append(np.where(np.isfinite(level), level, MISSING).astype(np.uint8))
        lows.append(low)
        steps.append(step)
    return {
        "levels": _encoded(np.concatenate(levels), "u1"),
        "low": _encoded(np.concatenate(lows), "<f8"),
        "step": _encoded(np.concatenate(steps), "<f8"),
    }


def _packed_beats(result: Prediction) -> dict[str, Any]:
    """Pack each beat's upstroke, interval and normality, and its landmarks from its upstroke."""
    beats = tracks.beats_between(result, 0, result.recording.duration_s)
    landmarks = []
    for column, landmark in tracks.LANDMARKS.items():
        offsets_ms = (1000 * (beats[column] - beats["upstroke_s"])).round()
        packed = _encoded(offsets_ms.fillna(MISSING_OFFSET_MS), "<i2")
        landmarks.append(landmark._asdict() | {"offsets_ms": packed})
    return {
        "upstroke_ms": _encoded((1000 * beats["upstroke_s"]).round(), "<i4"),
        "interval_ms": _encoded(beats["interval_ms"].round(), "<i2"),
        "normal": _encoded(beats["normal"], "u1"),
        "landmarks": landmarks,
    }


def write_zoom_page(result: Prediction, path: Path) -> None:
    """Write the page, with Plotly's script inside it."""
    recording, signals = result.recording, result._signals
    check_zoomable(recording)
    points = min(signals.ppg[:0].shape[1], MAX_POINTS // len(result.windows))
    waves = ((_raw, GREY), (tracks.filtered, INK), (tracks.estimated, RED))
    data = {
        "duration_s": recording.duration_s,
        "points": points,
        "fs_hz": points / signals.window_s,
        "titles": tracks.titles(result),
        "waves": [_packed_wave(of, result, points) | {"colour": colour} for of, colour in waves],
        "beats": _packed_beats(result),
        "interval_colours": {"normal": GREEN, "not normal": RED},
        "rejected": tracks.rejected_stretches(result.windows).to_numpy().tolist(),
        "events": tracks.events(result),
        "missing": MISSING,
        "missing_offset_ms": MISSING_OFFSET_MS,
    }
    plotly = require("plotly.offline", "zoom", "zoom=true").get_plotlyjs()
    write_page(path, "zoom.html", recording=recording, data=data, plotly=plotly)
