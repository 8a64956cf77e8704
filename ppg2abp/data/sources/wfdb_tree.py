"""Listing a tree of WFDB records on disk, as MIMIC-III's and converted copies of other sets."""

import hashlib
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from ppg2abp.data.sources import subject_names
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.errors import UserError
from ppg2abp.readers.formats.wfdb import read_pieces
from ppg2abp.readers.formats.wfdb.segments import Location, stated_person
from ppg2abp.readers.formats.wfdb.tree import Outline, outline, walk_records
from ppg2abp.recording import Recording

_UNMATCHED_MIMIC_NAME = re.compile(r"(3\d{6})(_\d{4})?")  # a record, or one of its segments
_EMPTY: dict[str, Any] = {}  # shared by all entries, as even empty dicts add up in a large tree


@dataclass(frozen=True, slots=True)
class _LocalRecord:
    """An entry's `load` and `files`. Paths kept for each record would double a listing's memory."""

    root: Path
    record: str

    def __call__(self, channels: Sequence[str] = ()) -> Iterable[tuple[float, Recording]]:
        """Read the record's stretches that have both PPG and ABP."""
        return read_pieces(Location(self.root / self.record), channels)

    def __iter__(self) -> Iterator[Path]:
        """Yield the record's header and signal files. Segments count in the entry's `version`."""
        header = self.root / f"{self.record}.hea"
        yield header
        if not (found := outline(header)).segmented:
            yield from (file for part in found.parts if (file := header.parent / part).exists())


def _names_by_segment(file_names: Iterable[str]) -> dict[str, list[str]]:
    """Return a folder's file names, by the name of each segment that they may belong to."""
    by_segment = defaultdict(list)
    for name in file_names:
        stem = name.partition(".")[0]
        by_segment[stem].append(name)
        by_segment[stem[:-1]].append(name)  # MIMIC-IV adds a letter to a segment's signal files
    return by_segment


def _segments_digest(record: Outline, names_by_segment: dict[str, list[str]]) -> str:
    """Return a digest of the sizes and times of a record's segment files.

    It stands in for their paths, of which the full MIMIC-III has too many millions to keep.
    """
    names = {name for segment in record.parts for name in names_by_segment.get(segment, ())}
    digest = hashlib.sha256()
    for name in sorted(names):
        if (file := record.path.parent / name).exists():
            status = file.stat()
            digest.update(f"{name} {status.st_size} {status.st_mtime_ns}\n".encode())
    return digest.hexdigest()[:16]


def numerics_notes(folders: list[str]) -> list[str]:
    """Return a note on the folders that were left out for holding no waveforms, if any were."""
    if not folders:
        return []
    shown = ", ".join(folders if len(folders) <= 3 else [*folders[:3], "..."])
    return [
        f"{len(folders)} folder(s) hold only numerics, no waveforms, and were left out: {shown}."
    ]


def local_records(root: Path) -> Listing:
    """List the waveform records under `root`. The subject is "" where no patient id is found."""
    entries, numerics_folders = [], []
    for file_names, records in walk_records(root):
        names_by_segment = _names_by_segment(file_names)
        for record in records:
            path = record.path.with_suffix("")
            if record.is_numerics:
                numerics_folders.append(path.parent.relative_to(root.parent).as_posix())
                continue
            patient = subject_names.mimic_patient(PurePosixPath(path), record.comments)
            local = _LocalRecord(root, path.relative_to(root).as_posix())
            entries.append(
                Entry(
                    local.record,
                    patient or "",
                    load=local,
                    files=local,
                    version=_segments_digest(record, names_by_segment) if record.segmented else "",
                    demographics=stated_person(record.comments) or _EMPTY,
                    columns=_EMPTY,
                    aliases=(patient,) if patient else (),
                )
            )
    entries.sort(key=lambda entry: entry.record)
    return Listing(entries, numerics_notes(numerics_folders))


def with_stand_in_subjects(entries: list[Entry]) -> Listing:
    """Give each entry without a patient id a subject from its name, and list the caveats.

    The list is changed in place, since its entries may be too many to copy.
    """
    notes = []
    for place, entry in enumerate(entries):
        if entry.subject:
            continue
        name = PurePosixPath(entry.record).name
        if found := subject_names.UCI_NAME.fullmatch(name):
            block = subject_names.uci_block(f"part{int(found[1])}", int(found[2]))
            entries[place] = replace(entry, subject=sys.intern(block))
        elif found := _UNMATCHED_MIMIC_NAME.fullmatch(name):
            entries[place] = replace(entry, subject=found[1])
            notes = [subject_names.UNMATCHED_NOTE]
    guessed, caveats = subject_names.guess_subjects([e.record for e in entries if not e.subject])
    for place, entry in enumerate(entries):
        if not entry.subject:
            entries[place] = replace(entry, subject=guessed[entry.record])
    return Listing(entries, notes + caveats)


def check_max_records(max_records: int | None) -> None:
    """Refuse a `data.max_records` that is neither null nor a positive whole number."""
    if max_records is not None and not (isinstance(max_records, int) and max_records > 0):
        raise UserError(f"data.max_records={max_records} is not a count. Give 1 or more, or null.")


def bedside_listing(listing: Listing, max_records: int | None, further_notes: list[str]) -> Listing:
    """Return the first `max_records` of a listing as bedside patients, with all their caveats."""
    entries, notes = listing.entries[:max_records], listing.notes + further_notes
    if len(entries) == max_records:
        notes.append(f"Only the first {max_records} records are used (data.max_records).")
    if any(subject_names.UCI_NAME.fullmatch(PurePosixPath(e.record).name) for e in entries):
        notes.insert(0, subject_names.UCI_NOTE)
    return Listing(entries, notes, "bedside")
