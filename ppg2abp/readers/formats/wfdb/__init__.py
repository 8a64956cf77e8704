"""WFDB records with a PPG channel: MIMIC, BIDMC, the CinC challenges and their like."""

import math
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.formats.wfdb.segments import Location, Plan, Segment, SegmentError, plan_record
from ppg2abp.readers.formats.wfdb.tree import master_headers
from ppg2abp.readers.signals.assembly import stretched
from ppg2abp.recording import Channel, Recording, check_extent

__all__ = ["READER", "header_of", "master_headers", "read_pieces"]

MAX_PIECE_S = 3600.0


def header_of(path: Path) -> Path | None:
    """A record is named by its header, by its signal file, or with no suffix at all."""
    if path.suffix == ".hea":
        return path
    stem = path.stem if path.suffix.lower() in (".dat", ".mat") else path.name
    header = path.parent / f"{stem}.hea"
    return header if header.is_file() and (stem != path.name or not path.exists()) else None


def _cuts(start: int, stop: int, frame_hz: float) -> Iterator[tuple[int, int]]:
    """Equal parts, so that no scrap is left at the end."""
    count = math.ceil((stop - start) / (MAX_PIECE_S * frame_hz))
    return pairwise(start + (stop - start) * i // count for i in range(count + 1))


def _place(whole: np.ndarray | None, part: np.ndarray, at: range, frames: int) -> np.ndarray:
    """`whole`, which is made on first use, with `part` at these of its `frames`."""
    if whole is None:
        whole = np.full(frames * (part.size // len(at)), np.nan, np.float32)
    per_frame = whole.size // frames
    whole[at.start * per_frame : at.stop * per_frame] = stretched(part, len(at) * per_frame)
    return whole


def _read_span(plan: Plan, segments: list[Segment], start: int, stop: int) -> Recording | None:
    """The frames from `start` to `stop`, NaN where no segment has them; None if none has any."""
    frames = stop - start
    check_extent(f"{plan.location.path}.hea", frames * segments[0].per_frame, plan.fs_hz)
    ppg = abp = None
    further: dict[str, np.ndarray] = {}
    for segment in segments:
        if segment.stop <= start or segment.start >= stop:
            continue
        try:
            for a, b in _cuts(max(start, segment.start), min(stop, segment.stop), plan.frame_hz):
                ppg_part, abp_part, parts = segment.read(a, b)
                at = range(a - start, b - start)
                ppg = _place(ppg, ppg_part, at, frames)
                if abp_part is not None:
                    abp = _place(abp, abp_part, at, frames)
                for name, part in parts.items():
                    further[name] = _place(further.get(name), part, at, frames)
        except SegmentError as fault:
            plan.skip(segment.location, fault)
    if ppg is None:
        return None
    began = plan.start_time and plan.start_time + timedelta(seconds=start / plan.frame_hz)
    recording = Recording(ppg, plan.fs_hz, abp, began, plan.location.path.name, "wfdb")
    recording.person, recording.population = dict(plan.person), READER.population
    for name, values in further.items():
        recording.channels[name] = Channel(values, plan.frame_hz * (values.size // frames))
    return recording


def _runs(segments: list[Segment]) -> Iterator[list[Segment]]:
    """Segments that follow each other without a gap."""
    run: list[Segment] = []
    for segment in segments:
        if run and segment.start != run[-1].stop:
            yield run
            run = []
        run.append(segment)
    yield run


def read_pieces(
    location: Location, channels: Sequence[str] = ()
) -> Iterator[tuple[float, Recording]]:
    """The stretches with both PPG and ABP, as (start in seconds, at most an hour of signal)."""
    plan = plan_record(location, paired=True, channels=channels)
    held = None
    if plan.segments:
        check_extent(f"{location.path}.hea", 0, plan.fs_hz)
        for run in _runs(plan.segments):
            for start, stop in _cuts(run[0].start, run[-1].stop, plan.frame_hz):
                if (piece := _read_span(plan, run, start, stop)) is not None:
                    if held:
                        yield held
                    piece.notes = plan.skipped()
                    held = start / plan.frame_hz, piece
    if held is None:
        raise plan.lacks("PLETH and ABP (in mmHg) are never there together", "Leave it out.")
    # The last piece was held back to count what failed after it too.
    held[1].notes = plan.skipped()
    yield held


def _read(path: Path, options: Options) -> Recording:
    location = Location((header_of(path) or path).with_suffix(""))
    plan = plan_record(location, options.column, channels=options.channels)
    recording = None
    if plan.segments:
        recording = _read_span(plan, plan.segments, 0, plan.segments[-1].stop)
    if recording is None:
        wanted = "PLETH" if options.column is None else f"'{options.column}'"
        raise plan.lacks(f"no {wanted} signal to read", "Name the PPG channel with column=.")
    recording.notes += plan.skipped()
    return recording


READER = Reader("wfdb", lambda path: header_of(path) is not None, _read, "bedside")
