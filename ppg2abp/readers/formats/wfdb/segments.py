"""Which segments of a WFDB record hold PPG and ABP, and their samples.

Segments are read one at a time, since wfdb's own join fails on a single missing file.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.readers.formats.wfdb.header import (
    abp_channels,
    described_channels,
    is_from_monitor,
    ppg_channel,
)
from ppg2abp.readers.formats.wfdb.remote import Server, ServerError
from ppg2abp.readers.signals import names
from ppg2abp.readers.signals.assembly import best_abp, stretched
from ppg2abp.recording import MIN_FS_HZ
from ppg2abp.tables.demographics import demographics


class SegmentError(UserError):
    """A segment that cannot be read. `kind` groups the faults of many segments in one note."""

    def __init__(self, message: str, kind: str = "unreadable") -> None:
        """Keep the message, and the word by which a note counts faults like this one."""
        super().__init__(message)
        self.kind = kind


@dataclass(frozen=True)
class Location:
    """A header's path without `.hea`: on disk, or under `server`."""

    path: Path | PurePosixPath
    server: Server | None = None

    def beside(self, name: str) -> "Location":
        """Return the location of another header in the same folder."""
        return Location(self.path.parent / name, self.server)

    def call(self, function: Callable[..., Any], **settings: Any) -> Any:
        """Run one of wfdb's readers on this record, and turn its errors into a SegmentError.

        wfdb signals a bad file with any exception at all.
        """
        name = self.path.name if self.server else str(self.path)
        pn_dir = str(self.path.parent) if self.server else None
        try:
            with self.server.connection() if self.server else nullcontext():
                return function(name, pn_dir=pn_dir, **settings)
        except (ServerError, MemoryError):
            raise
        except FileNotFoundError as error:
            missing = Path(error.filename or getattr(error, "url", "") or "a file").name
            raise SegmentError(
                f"{self.path}.hea: {missing} is missing. Download the whole record.", "missing"
            ) from error
        except Exception as error:
            raise SegmentError(
                f"{self.path}.hea: the header or its signal file is truncated or damaged "
                f"({str(error)[:120] or type(error).__name__}). Download the record again."
            ) from error


@dataclass(frozen=True)
class Segment:
    """A part of a record that holds PPG. Times are in frames of `per_frame` PPG samples."""

    location: Location
    start: int  # frames from the record's start
    frames: int
    ppg_channel: int
    abp_channels: dict[int, float]  # each with its mmHg per unit
    wanted_channels: dict[str, int]
    per_frame: int
    length_stated: bool  # wfdb takes an end only where the header gives the length

    @property
    def stop(self) -> int:
        """The frame of the record that follows this segment's last."""
        return self.start + self.frames

    def _signals(self, channels: list[int], start: int, stop: int) -> dict[int, np.ndarray]:
        """Return these channels between two of the record's frames, each at its own rate."""
        import wfdb

        channels = list(dict.fromkeys(channels))
        record = self.location.call(
            wfdb.rdrecord,
            sampfrom=start - self.start,
            sampto=stop - self.start if self.length_stated else None,
            channels=channels,
            smooth_frames=False,
        )
        signals = zip(channels, record.e_p_signal, record.samps_per_frame, strict=True)
        return {i: values[: (stop - start) * per_frame] for i, values, per_frame in signals}

    def read(
        self, start: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray]]:
        """Return the PPG, the ABP at its rate, and the wanted channels, between two frames."""
        needed = [self.ppg_channel, *self.abp_channels]
        try:
            signals = self._signals([*needed, *self.wanted_channels.values()], start, stop)
        except SegmentError:
            if not self.wanted_channels:
                raise
            signals = self._signals(needed, start, stop)  # an ECG can have a file of its own
        ppg = signals[self.ppg_channel]
        pressures = [
            stretched(signals[index], ppg.size) * mmhg_per_unit
            for index, mmhg_per_unit in self.abp_channels.items()
        ]
        abp = pressures[best_abp(pressures)] if pressures else None
        wanted = {name: signals[i] for name, i in self.wanted_channels.items() if i in signals}
        return ppg, abp, wanted


@dataclass
class UsableSegments:
    """A record's segments that hold PPG, in time order, and what was wrong with the others."""

    location: Location
    frame_hz: float
    start_time: datetime | None
    segmented: bool
    wanted: Sequence[str]
    person: dict[str, float]
    segments: list[Segment] = field(default_factory=list)
    channels: dict[str, None] = field(default_factory=dict)  # as a set that keeps its order
    faults: dict[str, SegmentError] = field(default_factory=dict)
    from_monitor: bool = False

    @property
    def fs_hz(self) -> float:
        """The PPG's sampling rate."""
        return self.frame_hz * self.segments[0].per_frame

    def take_note_of(self, header: Any) -> None:
        """Remember which channels a header lists, and whether they are a patient monitor's."""
        self.channels |= dict.fromkeys(described_channels(header))
        self.from_monitor = self.from_monitor or is_from_monitor(header)

    def skip(self, segment: Location, fault: SegmentError) -> None:
        """Keep a segment's fault for the notes, or raise it if that segment is the whole record."""
        if not self.segmented:
            raise fault
        self.faults[segment.path.name] = fault

    def skipped_notes(self) -> list[str]:
        """Return a note that counts the skipped segments by their fault, if there are any."""
        if not self.faults:
            return []
        kinds = Counter(fault.kind for fault in self.faults.values())
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        return [f"Segments skipped: {counts} (the first is {next(iter(self.faults))})."]

    def refusal(self, cause: str, remedy: str) -> UserError:
        """Return the error for a record that lacks what is needed, with the channels it has."""
        if self.frame_hz < MIN_FS_HZ and not self.segments:
            cause = f"holds numerics at {self.frame_hz:.2g} Hz, and {cause}"
            remedy = "Use the waveform record, if one was made."
        found = f"Channels: {', '.join(self.channels) or 'none'}."
        return UserError(
            " ".join([f"{self.location.path}.hea: {cause}.", found, *self.skipped_notes(), remedy])
        )


def _frames_on_disk(location: Location, header: Any, channel: int) -> int | None:
    """Return how many frames a channel's file holds, and refuse one that is missing or short.

    Returns None where a file's size does not tell: on a server, or compressed.
    """
    from wfdb.io._signal import BYTES_PER_SAMPLE

    if location.server:
        return None
    name = header.file_name[channel]
    file = Path(location.path.parent, name)
    if not file.is_file():
        raise SegmentError(f"{file}: the signal file is missing. Download it too.", "missing")
    if not (sample_bytes := BYTES_PER_SAMPLE.get(header.fmt[channel])):
        return None
    channels = zip(header.file_name, header.samps_per_frame, strict=True)
    frame_samples = sum(per_frame for file_name, per_frame in channels if file_name == name)
    data_bytes = file.stat().st_size - (header.byte_offset[channel] or 0)
    frames = max(0, int(data_bytes / (sample_bytes * max(frame_samples, 1)) + 1e-6))
    if frames < (header.sig_len or 0):
        raise SegmentError(
            f"{file}: truncated, with {frames} of the {header.sig_len} samples that its header "
            "promises. Download it again.",
            "truncated",
        )
    return frames


def _add_segment(
    plan: UsableSegments,
    location: Location,
    header: Any,
    span: range | None,
    column: str | int | None,
) -> None:
    """Add a WFDB segment to `plan`, a record's list of what to read, if its header has a PPG.

    `span` is its frames within a larger record, or None if it is the whole record. `column` is the
    user's choice of PPG. A broken segment, or one at another rate, raises a SegmentError.
    """
    if not hasattr(header, "file_name") or len(header.file_name or []) != header.n_sig:
        raise SegmentError(
            f"{location.path}.hea: the header does not list its {header.n_sig} signals. "
            "Download it again."
        )
    plan.take_note_of(header)
    if (ppg := ppg_channel(header, column)) is None:
        return
    abp = {index: scale for index, scale in abp_channels(header).items() if index != ppg}
    ppg_frames, *_ = [_frames_on_disk(location, header, channel) for channel in (ppg, *abp)]
    frames = header.sig_len or ppg_frames or 0
    if span is not None:
        frames = min(frames, len(span))
    per_frame = header.samps_per_frame[ppg]
    if plan.segments and not np.isclose(header.fs * per_frame, plan.fs_hz, rtol=1e-4):
        raise SegmentError(f"{location.path}.hea: the rate changes.", "at another rate")
    if frames:
        start = span.start if span else 0
        wanted = names.wanted_channels([name or "" for name in header.sig_name], plan.wanted)
        length_stated = header.sig_len is not None
        plan.segments.append(
            Segment(location, start, frames, ppg, abp, wanted, per_frame, length_stated)
        )


def _layout_header(location: Location, master: Any) -> Any:
    """Return the header that lists every channel of a record, if it has one that can be read."""
    import wfdb

    if not master.seg_len or master.seg_len[0] or master.seg_name[0] == "~":
        return None
    try:
        layout = location.beside(master.seg_name[0]).call(wfdb.rdheader)
    except SegmentError:
        return None
    return layout if isinstance(layout, wfdb.Record) else None


def _add_segments(
    plan: UsableSegments, master: Any, column: str | int | None, paired: bool
) -> None:
    """Add the segments with PPG in a multi-segment WFDB record to `plan`, its list of what to read.

    `master` is the record's main header, and `column` the user's choice of PPG. No segment is
    opened if the record's list of channels has no PPG, or has no ABP when `paired` asks for both.
    """
    import wfdb

    if layout := _layout_header(plan.location, master):
        ppg = ppg_channel(layout, column)
        plan.from_monitor = is_from_monitor(layout)
        if ppg is None or (paired and not abp_channels(layout)):
            plan.take_note_of(layout)
            return
        if column is not None:
            column = layout.sig_name[ppg]  # a channel's number differs by segment
    start = 0
    for name, frames in zip(master.seg_name, master.seg_len, strict=True):
        if frames and name != "~":  # which marks a gap
            segment = plan.location.beside(name)
            try:
                span = range(start, start + frames)
                _add_segment(plan, segment, segment.call(wfdb.rdheader), span, column)
            except SegmentError as fault:
                plan.skip(segment, fault)
        start += frames


def stated_person(comments: str) -> dict[str, float]:
    """Return the age and sex in a header's comments, such as `<age>: 64 <sex>: F`, or `Age: 81`."""
    found = re.findall(r"(?i)\b(age|sex|gender)>?: *([^\s<,;]+)", comments)
    return demographics([name for name, _ in found], [value for _, value in found])


def plan_record(
    location: Location,
    column: str | int | None = None,
    paired: bool = False,
    channels: Sequence[str] = (),
) -> UsableSegments:
    """Find from a WFDB record's headers which of its segments hold PPG, without reading samples.

    `column` is the user's choice of PPG, and `channels` names further signals to read. With
    `paired`, only the segments that have arterial pressure (ABP) too are kept.
    """
    import wfdb

    if not location.server and not Path(f"{location.path}.hea").is_file():
        raise NotFoundError(f"{location.path}.hea: no such file. Check the record's name.")
    header = location.call(wfdb.rdheader)
    segmented = isinstance(header, wfdb.MultiRecord)
    person = stated_person(" ".join(header.comments or []))
    plan = UsableSegments(
        location, float(header.fs), header.base_datetime, segmented, channels, person
    )
    if segmented:
        _add_segments(plan, header, column, paired)
    elif set(header.file_name or []) == {"~"}:
        raise UserError(f"{location.path}.hea: a layout has no samples. Give its record's header.")
    else:
        _add_segment(plan, location, header, None, column)
    if paired:
        plan.segments = [segment for segment in plan.segments if segment.abp_channels]
    return plan
