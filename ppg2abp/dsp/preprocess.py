"""From a recording to filtered, scaled and gated windows: the one path for every use."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.batches import WindowGrid, window_batches
from ppg2abp.dsp.gated import GAP_ROW, GatedWindows, WindowCollector
from ppg2abp.dsp.marks import join_marks, marks_of
from ppg2abp.dsp.quality.gate import Gate
from ppg2abp.dsp.resample import BLOCK_SAMPLES, bridge_gaps
from ppg2abp.dsp.settings import MIN_DURATION_S, Preprocess
from ppg2abp.errors import UserError
from ppg2abp.recording import COLOURS, Recording

__all__ = ["GAP_ROW", "Preprocess", "check_signal", "find_marks", "gate_windows", "make_windows"]

CAMERA_FORMATS = ("video", "but_ppg")


def check_signal(recording: Recording) -> None:
    """Refuse a recording that is too short, or holds no signal at all."""
    if recording.duration_s < MIN_DURATION_S - 1e-9:
        raise UserError(
            f"{recording.name}: lasts {recording.duration_s:.3g} s at {recording.fs:g} Hz, and at "
            f"least {MIN_DURATION_S:g} s are needed. Check fs=, or record for longer."
        )
    first_value = None
    # Block by block, so that a long recording is passed as soon as it is seen to vary.
    for low in range(0, len(recording.ppg), BLOCK_SAMPLES):
        block = recording.ppg[low : low + BLOCK_SAMPLES]
        block = block[np.isfinite(block)]
        if first_value is None and block.size:
            first_value = block[0]
        if (block != first_value).any():
            return
    cause = "holds no finite value" if first_value is None else f"is flat (always {first_value:g})"
    raise UserError(f"{recording.name}: the PPG {cause}. Check the sensor and the column.")


def make_windows(
    recording: Recording, preprocess: Preprocess, quality: Mapping[str, Any], origin: float = 0.0
) -> GatedWindows:
    """Cut a recording into filtered windows, and judge each by the gate that `quality` sets.

    Returns every whole window from time 0, accepted or not; or one short window for a short clip.
    Time 0 is at sample `origin`, which lets a stream's buffer start between two samples.
    """
    return gate_windows(recording, preprocess, Gate(quality, _is_from_camera(recording)), origin)


def gate_windows(
    recording: Recording, preprocess: Preprocess, gate: Gate, origin: float = 0.0
) -> GatedWindows:
    """Cut a recording into filtered windows, and have the quality `gate` accept or reject each.

    Returns all of them, the first starting at sample `origin`. If the gate judges single beats, a
    rejected window is tried again in each other light colour that the sensor recorded.
    """
    check_signal(recording)
    grid = WindowGrid.of(recording, preprocess, origin)
    collector = WindowCollector(grid, gate)
    for batch in window_batches(_in_colour(recording, 0), grid):
        collector.add(batch)
    if gate.judges_beats:
        for colour in _other_colours(recording):
            if collector.worth_retrying.any():
                for batch in window_batches(_in_colour(recording, colour), grid):
                    collector.retry(batch, colour)
    return collector.windows(recording.duration_s)


def find_marks(windows: GatedWindows, recording: Recording, preprocess: Preprocess) -> pd.DataFrame:
    """Return a table of the beats in a recording's windows, each with its time, length and quality.

    The quality gate has usually found them already. If it looked for none, they are detected now,
    and every beat counts as clean.
    """
    if windows.marks is not None:
        return windows.marks
    grid, networks = WindowGrid.of(recording, preprocess), Gate({}).networks
    parts = []
    for batch in window_batches(_in_colour(recording, 0), grid):
        found = batch.detect(networks)
        parts.append(marks_of(found, batch.rows, clean=np.ones(len(found.beats), bool)))
    return join_marks(parts, colours=np.zeros(grid.count, int))


def _in_colour(recording: Recording, colour: int) -> Recording:
    """Return the recording with one colour as its PPG, and that colour's tiny gaps bridged.

    Colour 0 is the recording's own PPG, and the others count from 1 in `COLOURS`.
    """
    ppg = recording.channels[COLOURS[colour - 1]].values if colour else recording.ppg
    return replace(recording, ppg=bridge_gaps(ppg, recording.fs))


def _is_from_camera(recording: Recording) -> bool:
    """Tell whether a camera made the recording: by its format, or by its two further colours."""
    others = recording.channels.keys() & {"red", "green", "blue"}
    return len(others) >= 2 or recording.format in CAMERA_FORMATS


def _other_colours(recording: Recording) -> list[int]:
    """List the further light colours in which a rejected window could be tried again.

    Each is a channel with the PPG's rate and length but other values, and is given as its place in
    `COLOURS`, counted from 1.
    """
    numbers = []
    for number, name in enumerate(COLOURS, 1):
        channel = recording.channels.get(name)
        if not channel or (channel.fs_hz, len(channel.values)) != (
            recording.fs,
            len(recording.ppg),
        ):
            continue
        if not np.array_equal(channel.values, recording.ppg, equal_nan=True):
            numbers.append(number)
    return numbers
