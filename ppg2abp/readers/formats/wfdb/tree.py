"""Finding the records in a tree of WFDB files, from a glance at their headers."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ppg2abp.recording import MIN_FS_HZ

MAX_HEADER_BYTES = 4_000_000
SEGMENT_NAME = re.compile(r"_(\d{4}|layout)$")


@dataclass(frozen=True)
class Outline:
    """What a glance at a header shows. `parts` are its signal files, or else its segments.

    Numerics are too slow to be waveforms, and a layout header is neither.
    """

    path: Path
    parts: tuple[str, ...] = ()
    segmented: bool = False
    is_waveform: bool = True
    comments: str = ""
    is_numerics: bool = False


def _is_numerics(record_line: list[str], signal_lines: list[list[str]]) -> bool:
    """Tell from a header's split lines whether even its fastest signal is too slow for a PPG."""
    frame_hz = re.match(r"\d*\.?\d+", record_line[2]) if len(record_line) > 2 else None
    # A format such as 16x4 says that the signal has four samples a frame.
    formats = [re.match(r"\d+x(\d+)", line[1]) for line in signal_lines if len(line) > 1]
    most_per_frame = max((int(found[1]) for found in formats if found), default=1)
    return frame_hz is not None and 0 < float(frame_hz[0]) * most_per_frame < MIN_FS_HZ


def outline(path: Path) -> Outline:
    """Summarise a WFDB header cheaply: its files or segments, and whether it has waveforms.

    A broken header counts as a record, so that reading it later names the fault.
    """
    try:
        with path.open("rb") as file:
            text = file.read(MAX_HEADER_BYTES).decode("ascii", errors="ignore")
    except OSError:
        return Outline(path)
    lines = [line.strip() for line in text.splitlines()]
    rows = [line.split() for line in lines if line and not line.startswith("#")]
    if not rows:
        return Outline(path)
    record_line, *part_lines = rows
    parts = tuple(dict.fromkeys(line[0] for line in part_lines))
    is_numerics, is_layout = _is_numerics(record_line, part_lines), parts == ("~",)
    return Outline(
        path,
        parts,
        segmented="/" in record_line[0],
        is_waveform=not (is_numerics or is_layout),
        comments=" ".join(line for line in lines if line.startswith("#")),
        is_numerics=is_numerics,
    )


def walk(folder: Path) -> Iterator[tuple[Path, list[str]]]:
    """Yield each folder of a tree once, through links too, with its files' names; none hidden."""
    seen: set[str] = set()
    for here, folders, names in os.walk(folder, followlinks=True):
        if os.path.realpath(here) in seen:
            folders.clear()
            continue
        seen.add(os.path.realpath(here))
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield Path(here), sorted(name for name in names if not name.startswith("."))


def _records_in(folder: Path, names: list[str]) -> list[Outline]:
    """Return a summary of each WFDB record whose header is among a folder's file `names`.

    The headers of a multi-segment record's segments are left out, being no records of their own.
    """
    stems = [name.removesuffix(".hea") for name in names if name.endswith(".hea")]
    # Masters first: MIMIC-III's millions of segment headers are then never opened.
    stems.sort(key=lambda stem: (bool(SEGMENT_NAME.search(stem)), stem))
    records: list[Outline] = []
    segments: set[str] = set()
    for stem in stems:
        if stem not in segments:
            record = outline(folder / f"{stem}.hea")
            records.append(record)
            if record.segmented:
                segments |= set(record.parts) - {stem}
    return [record for record in records if record.path.stem not in segments]


def walk_records(folder: Path) -> Iterator[tuple[list[str], list[Outline]]]:
    """Yield the file names and the WFDB waveform records of each folder in a tree.

    A folder whose records hold only a monitor's slow numbers gives the first of those instead, so
    that the user can be told why it is of no use.
    """
    for here, names in walk(folder):
        records = _records_in(here, names)
        waveforms = [record for record in records if record.is_waveform]
        numerics = [record for record in records if record.is_numerics]
        yield names, waveforms or numerics[:1]


def master_headers(folder: Path) -> list[Path]:
    """Return the header of each record under `folder`, without its segments and layouts."""
    return sorted(record.path for _, records in walk_records(folder) for record in records)
