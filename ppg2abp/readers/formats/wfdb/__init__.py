"""WFDB records with a PPG channel: MIMIC, BIDMC, the CinC challenges and their like."""

import math
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from ppg2abp.errors import Note
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.formats.wfdb.segments import (
    Location,
    Segment,
    SegmentError,
    UsableSegments,
    plan_record,
)
from ppg2abp.readers.formats.wfdb.tree import master_headers
from ppg2abp.readers.signals.assembly import stretched
from ppg2abp.recording import Channel, Recording, check_extent

__all__ = ["READER", "header_of", "master_headers", "read_pieces"]

MAX_PIECE_S = 3600.0


def header_of(path: Path) -> Path | None:
    """Return the .hea file of the WFDB record that a path names, or None if it names none.

    A record is named by its header, by its signal file, or with no suffix at all.
    """
    if path.suffix == ".hea":
        return path
    is_signal_file = path.suffix.lower() in (".dat", ".mat")
    header = path.parent / f"{path.stem if is_signal_file else path.name}.hea"
    return header if header.is_file() and (is_signal_file or not path.exists()) else None


def _equal_pieces(start: int, stop: int, frame_hz: float) -> Iterator[tuple[int, int]]:
    """Cut a WFDB record's frames from `start` to `stop` into equal spans of at most an hour.

    Returns each span's start and stop. They are equal so that no short remainder is left.
    """
    count = math.ceil((stop - start) / (MAX_PIECE_S * frame_hz))
    return pairwise(start + (stop - start) * i // count for i in range(count + 1))


def _placed(whole: np.ndarray | None, part: np.ndarray, at: range, frames: int) -> np.ndarray:
    """Write the samples `part` into the `whole` signal of a WFDB record, and return that signal.

    Time is counted in frames, which each hold one or more samples: `part` covers the frames `at`,
    out of `frames` in all. If `whole` is None, it is made here, all NaN and at the rate of `part`.
    """
    if whole is None:
        whole = np.full(frames * (part.size // len(at)), np.nan, np.float32)
    per_frame = whole.size // frames
    whole[at.start * per_frame : at.stop * per_frame] = stretched(part, len(at) * per_frame)
    return whole


def _read_span(
    plan: UsableSegments, segments: list[Segment], start: int, stop: int
) -> Recording | None:
    """Read a WFDB record from frame `start` to frame `stop` as one recording.

    The samples come from its `segments`, with NaN where none has them. An unreadable segment is
    skipped, and its fault kept in `plan`. Returns None if no PPG could be read.
    """
    frames = stop - start
    check_extent(f"{plan.location.path}.hea", frames * segments[0].per_frame, plan.fs_hz)
    ppg = abp = None
    channels: dict[str, np.ndarray] = {}
    for segment in segments:
        overlap = range(max(start, segment.start), min(stop, segment.stop))
        if not overlap:
            continue
        try:
            # In pieces, since wfdb needs several times the memory of what it returns.
            for first, end in _equal_pieces(overlap.start, overlap.stop, plan.frame_hz):
                ppg_part, abp_part, channel_parts = segment.read(first, end)
                at = range(first - start, end - start)
                ppg = _placed(ppg, ppg_part, at, frames)
                if abp_part is not None:
                    abp = _placed(abp, abp_part, at, frames)
                for name, part in channel_parts.items():
                    channels[name] = _placed(channels.get(name), part, at, frames)
        except SegmentError as fault:
            plan.skip(segment.location, fault)
    if ppg is None:
        return None
    return Recording(
        ppg,
        plan.fs_hz,
        abp,
        start_time=plan.start_time and plan.start_time + timedelta(seconds=start / plan.frame_hz),
        name=plan.location.path.name,
        format="wfdb",
        channels={
            name: Channel(values, plan.frame_hz * (values.size // frames))
            for name, values in channels.items()
        },
        person=dict(plan.person),
        population="bedside" if plan.from_monitor else "awake",
    )


def _unbroken_runs(segments: list[Segment]) -> Iterator[list[Segment]]:
    """Group the segments that follow each other without a gap."""
    run: list[Segment] = []
    for segment in segments:
        if run and segment.start != run[-1].stop:
            yield run
            run = []
        run.append(segment)
    yield run


def _pieces(plan: UsableSegments) -> Iterator[tuple[float, Recording]]:
    """Yield a WFDB record as recordings of at most an hour, as (start in seconds, recording).

    `plan` lists its usable segments. A gap between two of them starts a new recording.
    """
    if not plan.segments:
        return
    check_extent(f"{plan.location.path}.hea", 0, plan.fs_hz)
    for run in _unbroken_runs(plan.segments):
        for start, stop in _equal_pieces(run[0].start, run[-1].stop, plan.frame_hz):
            if piece := _read_span(plan, run, start, stop):
                yield start / plan.frame_hz, piece


def read_pieces(
    location: Location, channels: Sequence[str] = ()
) -> Iterator[tuple[float, Recording]]:
    """Yield the parts of a WFDB record with both PPG and ABP, as (start in seconds, recording).

    Each lasts at most an hour, so that a record of days is never in memory whole. `channels` names
    further signals to read. A record with no such part is refused.
    """
    plan = plan_record(location, paired=True, channels=channels)
    pieces = _pieces(plan)
    current = next(pieces, None)
    if current is None:
        raise plan.refusal("PLETH and ABP (in mmHg) are never there together", "Leave it out.")
    while current:
        # One piece is read ahead, so that the last one's notes count what failed after it too.
        following = next(pieces, None)
        _, piece = current
        piece.notes = plan.skipped_notes()
        yield current
        current = following


def _read(path: Path, options: Options) -> Recording:
    """Read a whole WFDB record, from its first frame to the end of its last segment with PPG."""
    location = Location((header_of(path) or path).with_suffix(""))
    plan = plan_record(location, options.column, channels=options.channels)
    recording = None
    if plan.segments:
        recording = _read_span(plan, plan.segments, 0, plan.segments[-1].stop)
    if recording is None:
        wanted = "PLETH" if options.column is None else f"'{options.column}'"
        raise plan.refusal(f"no {wanted} signal to read", "Name the PPG channel with column=.")
    recording.notes += plan.skipped_notes()
    if not plan.from_monitor:
        text = (
            "The record shows no sign of a patient monitor, so it does not count as a patient's "
            "unless population=bedside is given."
        )
        recording.notes.append(Note("no_monitor", text))
    return recording


READER = Reader("wfdb", lambda path: header_of(path) is not None, _read)
