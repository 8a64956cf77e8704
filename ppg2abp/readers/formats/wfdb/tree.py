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
    """A header's first column: the signal files of a plain record, or else its segments."""

    path: Path
    parts: tuple[str, ...] = ()
    segmented: bool = False
    is_waveform: bool = True
    comments: str = ""
    is_numerics: bool = False


def outline(path: Path) -> Outline:
    """Never fails: a broken header counts as a record, so that reading it names the fault."""
    try:
        with path.open("rb") as file:
            text = file.read(MAX_HEADER_BYTES).decode("ascii", errors="ignore")
    except OSError:
        return Outline(path)
    lines = [line.strip() for line in text.splitlines()]
    comments = " ".join(line for line in lines if line.startswith("#"))
    rows = [line.split() for line in lines if line and not line.startswith("#")]
    if not rows:
        return Outline(path)
    parts = tuple(dict.fromkeys(row[0] for row in rows[1:]))
    rate = re.match(r"\d*\.?\d+", rows[0][2]) if len(rows[0]) > 2 else None
    per_frame = [re.match(r"\d+x(\d+)", row[1]) for row in rows[1:] if len(row) > 1]
    fastest = max((int(found[1]) for found in per_frame if found), default=1)
    numerics = rate is not None and 0 < float(rate[0]) * fastest < MIN_FS_HZ
    layout = parts == ("~",)
    return Outline(path, parts, "/" in rows[0][0], not (numerics or layout), comments, numerics)


def walk(folder: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder of a tree once, through links too, with its files' names; nothing hidden."""
    seen: set[str] = set()
    for here, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(here)
        folders[:] = [] if real in seen else sorted(name for name in folders if name[0] != ".")
        if real not in seen:
            seen.add(real)
            yield Path(here), sorted(name for name in names if name[0] != ".")


def walk_records(folder: Path) -> Iterator[tuple[list[str], list[Outline]]]:
    """For each folder of the tree: its file names, and its waveform records.

    A folder with nothing but numerics has the first of those, so that the user can be told.
    """
    for here, names in walk(folder):
        stems = [name[:-4] for name in names if name.endswith(".hea")]
        # Masters first: MIMIC-III's millions of segment headers are then never opened.
        stems.sort(key=lambda stem: (bool(SEGMENT_NAME.search(stem)), stem))
        records: list[Outline] = []
        segments: set[str] = set()
        for stem in stems:
            if stem not in segments:
                records.append(outline(here / f"{stem}.hea"))
                if records[-1].segmented:
                    segments.update(set(records[-1].parts) - {stem})
        records = [record for record in records if record.path.stem not in segments]
        waves = [record for record in records if record.is_waveform]
        yield names, waves or [record for record in records if record.is_numerics][:1]


def master_headers(folder: Path) -> list[Path]:
    """The header of each record under `folder`, without its segments and layouts."""
    return sorted(record.path for _, records in walk_records(folder) for record in records)
