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
from ppg2abp.readers.formats.wfdb.remote import Server, ServerError
from ppg2abp.readers.signals import names
from ppg2abp.readers.signals.assembly import best_abp, stretched
from ppg2abp.recording import MIN_FS_HZ
from ppg2abp.tables.demographics import demographics
from ppg2abp.tables.units import MMHG_PER_UNIT

_PPG_NAME = re.compile(r"(pleth|ppg|bvp)([ _-]?\w{1,5})?")
_ABP_NAME = re.compile(r"(abp|art|bp)[ _-]?\d?")


class SegmentError(UserError):
    """`kind` groups the faults of a record's many segments in one note."""

    def __init__(self, message: str, kind: str = "unreadable") -> None:
        super().__init__(message)
        self.kind = kind


@dataclass(frozen=True)
class Location:
    """A header's path without `.hea`: on disk, or under `server`."""

    path: Path | PurePosixPath
    server: Server | None = None

    def beside(self, name: str) -> "Location":
        return Location(self.path.parent / name, self.server)

    def call(self, function: Callable[..., Any], **settings: Any) -> Any:
        """Run one of wfdb's readers, which signal a bad file with any exception at all."""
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
    location: Location
    start: int  # frames from the record's start
    frames: int
    ppg_channel: int
    abp_channels: dict[int, float]  # each with its mmHg per unit
    further: dict[str, int]  # the other channels that are wanted, by name
    per_frame: int
    length_stated: bool  # wfdb takes an end only where the header gives the length

    @property
    def stop(self) -> int:
        return self.start + self.frames

    def _signals(self, channels: list[int], start: int, stop: int) -> dict[int, np.ndarray]:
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
        """PPG, ABP at the PPG's rate, and further channels, between two of the record's frames."""
        needed = [self.ppg_channel, *self.abp_channels]
        try:
            signals = self._signals([*needed, *self.further.values()], start, stop)
        except SegmentError:
            if not self.further:
                raise
            signals = self._signals(needed, start, stop)  # an ECG can have a file of its own
        ppg = signals[self.ppg_channel]
        lines = [stretched(signals[i], ppg.size) * to for i, to in self.abp_channels.items()]
        further = {name: signals[i] for name, i in self.further.items() if i in signals}
        return ppg, lines[best_abp(lines)] if lines else None, further


@dataclass
class Plan:
    """A record's segments that hold PPG, in time order, and what was wrong with the others."""

    location: Location
    frame_hz: float
    start_time: datetime | None
    segmented: bool
    wanted: Sequence[str]
    person: dict[str, float]
    segments: list[Segment] = field(default_factory=list)
    channels: dict[str, None] = field(default_factory=dict)
    faults: dict[str, SegmentError] = field(default_factory=dict)

    @property
    def fs_hz(self) -> float:
        return self.frame_hz * self.segments[0].per_frame

    def skip(self, segment: Location, fault: SegmentError) -> None:
        if not self.segmented:
            raise fault
        self.faults[segment.path.name] = fault

    def skipped(self) -> list[str]:
        if not self.faults:
            return []
        kinds = Counter(fault.kind for fault in self.faults.values())
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        return [f"Segments skipped: {counts} (the first is {next(iter(self.faults))})."]

    def lacks(self, what: str, remedy: str) -> UserError:
        if self.frame_hz < MIN_FS_HZ and not self.segments:
            what = f"holds numerics at {self.frame_hz:.2g} Hz, and {what}"
            remedy = "Use the waveform record, if one was made."
        found = f"Channels: {', '.join(self.channels) or 'none'}."
        return UserError(
            " ".join([f"{self.location.path}.hea: {what}.", found, *self.skipped(), remedy])
        )


def _channel_name(name: str | None) -> str:
    # BIDMC writes "PLETH,"; VitalDB puts the device first, as in "SNUADC/ART".
    return (name or "").strip(" ,").rpartition("/")[2].lower()


def _ppg_channel(header: Any, column: str | int | None) -> int | None:
    labels = [_channel_name(name) for name in header.sig_name or []]
    if column is None:
        found = [i for i, name in enumerate(labels) if _PPG_NAME.fullmatch(name)]
        return min(found, key=lambda i: len(labels[i]), default=None)
    if _channel_name(str(column)) in labels:
        return labels.index(_channel_name(str(column)))
    return int(column) if str(column).isdecimal() and int(column) < len(labels) else None


def _abp_channels(header: Any) -> dict[int, float]:
    return {
        i: MMHG_PER_UNIT[header.units[i].lower()]
        for i, name in enumerate(header.sig_name or [])
        if _ABP_NAME.fullmatch(_channel_name(name)) and header.units[i].lower() in MMHG_PER_UNIT
    }


def _frames_on_disk(location: Location, header: Any, channel: int) -> int | None:
    """None where a file's size does not tell: on a server, or compressed."""
    from wfdb.io._signal import BYTES_PER_SAMPLE

    if location.server:
        return None
    name = header.file_name[channel]
    file = Path(location.path.parent, name)
    if not file.is_file():
        raise SegmentError(f"{file}: the signal file is missing. Download it too.", "missing")
    if not (width := BYTES_PER_SAMPLE.get(header.fmt[channel])):
        return None
    per_frame = sum(
        n
        for other, n in zip(header.file_name, header.samps_per_frame, strict=True)
        if other == name
    )
    size = file.stat().st_size - (header.byte_offset[channel] or 0)
    frames = max(0, int(size / (width * max(per_frame, 1)) + 1e-6))
    if frames < (header.sig_len or 0):
        raise SegmentError(
            f"{file}: truncated, with {frames} of the {header.sig_len} samples that its header "
            "promises. Download it again.",
            "truncated",
        )
    return frames


def _add_segment(
    plan: Plan, location: Location, header: Any, span: range | None, column: str | int | None
) -> None:
    if not hasattr(header, "file_name") or len(header.file_name or []) != header.n_sig:
        raise SegmentError(
            f"{location.path}.hea: the header does not list its {header.n_sig} signals. "
            "Download it again."
        )
    _note_channels(plan, header)
    if (ppg := _ppg_channel(header, column)) is None:
        return
    abp = {i: scale for i, scale in _abp_channels(header).items() if i != ppg}
    on_disk = [_frames_on_disk(location, header, channel) for channel in (ppg, *abp)]
    frames = header.sig_len or on_disk[0] or 0
    if span is not None:
        frames = min(frames, len(span))
    per_frame = header.samps_per_frame[ppg]
    if plan.segments and not np.isclose(header.fs * per_frame, plan.fs_hz, rtol=1e-4):
        raise SegmentError(f"{location.path}.hea: the rate changes.", "at another rate")
    if frames:
        start, stated = span.start if span else 0, header.sig_len is not None
        further = names.wanted_channels([name or "" for name in header.sig_name], plan.wanted)
        plan.segments.append(Segment(location, start, frames, ppg, abp, further, per_frame, stated))


def _note_channels(plan: Plan, header: Any) -> None:
    for name, unit in zip(header.sig_name or [], header.units or [], strict=True):
        plan.channels[f"{(name or 'unnamed').strip(' ,')} ({unit})"] = None


def stated_person(comments: str) -> dict[str, float]:
    """From comments such as `<age>: 64 <sex>: F`, or `Age: 81`."""
    found = re.findall(r"(?i)\b(age|sex|gender)>?: *([^\s<,;]+)", comments)
    return demographics([name for name, _ in found], [value for _, value in found])


def plan_record(
    location: Location,
    column: str | int | None = None,
    paired: bool = False,
    channels: Sequence[str] = (),
) -> Plan:
    """Read a record's headers. With `paired`, keep only the segments that have ABP too."""
    import wfdb

    if not location.server and not Path(f"{location.path}.hea").is_file():
        raise NotFoundError(f"{location.path}.hea: no such file. Check the record's name.")
    header = location.call(wfdb.rdheader)
    segmented = isinstance(header, wfdb.MultiRecord)
    person = stated_person(" ".join(header.comments or []))
    plan = Plan(location, float(header.fs), header.base_datetime, segmented, channels, person)
    if not segmented:
        if set(header.file_name or []) == {"~"}:
            raise UserError(
                f"{location.path}.hea: a layout has no samples. Give its record's header."
            )
        _add_segment(plan, location, header, None, column)
    start = 0
    for name, frames in zip(header.seg_name, header.seg_len, strict=True) if segmented else ():
        span, start = range(start, start + frames), start + frames
        if name == "~":
            continue
        segment = location.beside(name)
        try:
            part = segment.call(wfdb.rdheader)
            if frames:
                _add_segment(plan, segment, part, span, column)
            elif span.start == 0 and isinstance(part, wfdb.Record):
                # The layout names every channel that occurs, which can save a long search.
                ppg = _ppg_channel(part, column)
                if ppg is None or (paired and not _abp_channels(part)):
                    _note_channels(plan, part)
                    break
                if column is not None:
                    column = part.sig_name[ppg]  # a channel's number differs by segment
        except SegmentError as fault:
            if frames:
                plan.skip(segment, fault)
    if paired:
        plan.segments = [segment for segment in plan.segments if segment.abp_channels]
    return plan
