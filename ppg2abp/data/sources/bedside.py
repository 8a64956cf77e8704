"""Trees of WFDB records with PLETH and ABP, on disk or on PhysioNet."""

import hashlib
import json
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from ppg2abp.data.sources import layout
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.subjects import SubjectTable, data_folder
from ppg2abp.errors import UserError
from ppg2abp.files import cache_root, write_json
from ppg2abp.readers.formats.wfdb import read_pieces
from ppg2abp.readers.formats.wfdb.remote import Server, ServerError, remote_records
from ppg2abp.readers.formats.wfdb.segments import Location, stated_person
from ppg2abp.readers.formats.wfdb.tree import Outline, outline, walk_records
from ppg2abp.recording import Recording


def _segment_digest(record: Outline, by_stem: dict[str, list[str]]) -> str:
    """Stands in for the segments' paths, of which full MIMIC-III has millions."""
    digest = hashlib.sha256()
    for name in sorted({name for part in record.parts for name in by_stem.get(part, ())}):
        if (file := record.path.parent / name).exists():
            status = file.stat()
            digest.update(f"{name} {status.st_size} {status.st_mtime_ns}\n".encode())
    return digest.hexdigest()[:16]


@dataclass(frozen=True, slots=True)
class _LocalRecord:
    """An entry's `load` and `files`. Paths kept for each record would double a listing's memory."""

    root: Path
    record: str

    def __call__(self, channels: Sequence[str] = ()) -> Iterable[tuple[float, Recording]]:
        return read_pieces(Location(self.root / self.record), channels)

    def __iter__(self) -> Iterator[Path]:
        yield (header := self.root / f"{self.record}.hea")
        if not (found := outline(header)).segmented:  # `version` stands for a record's segments
            yield from (file for part in found.parts if (file := header.parent / part).exists())


def _numerics_note(folders: list[str]) -> list[str]:
    shown = ", ".join(folders[:3]) + ", ..." * (len(folders) > 3)
    note = f"{len(folders)} folder(s) hold only numerics, no waveforms, and were left out: {shown}."
    return [note] if folders else []


def local_records(root: Path) -> Listing:
    """The subject is empty where no patient id is found."""
    entries, numerics = [], []
    nothing: dict[str, Any] = {}  # shared, as even an empty one counts in a large tree
    for names, records in walk_records(root):
        by_stem = defaultdict(list)
        for name in names:
            stem = name.partition(".")[0]
            by_stem[stem].append(name)
            by_stem[stem[:-1]].append(name)  # MIMIC-IV adds a letter to a segment's signal files
        for record in records:
            path = record.path.with_suffix("")
            if record.is_numerics:
                numerics.append(path.parent.relative_to(root.parent).as_posix())
                continue
            patient = layout.mimic_patient(PurePosixPath(path), record.comments)
            local = _LocalRecord(root, path.relative_to(root).as_posix())
            entries.append(
                Entry(
                    local.record,
                    patient or "",
                    local,
                    files=local,
                    version=_segment_digest(record, by_stem) if record.segmented else "",
                    demographics=stated_person(record.comments) or nothing,
                    columns=nothing,
                    aliases=(patient,) if patient else (),
                )
            )
    return Listing(sorted(entries, key=lambda entry: entry.record), _numerics_note(numerics))


def _remote_names(server: Server, pn_dir: str, max_records: int | None) -> list[str]:
    """The last answer is kept, so that a complete store opens while the server is down."""
    key = hashlib.sha256(f"{server.url} {pn_dir} {max_records}".encode()).hexdigest()[:16]
    path, kept = cache_root() / "listings" / f"{key}.json", None
    with suppress(OSError, ValueError, KeyError, TypeError):
        kept = list(json.loads(path.read_text(encoding="utf-8"))["records"])
    names, count = [], 0
    try:
        for name in remote_records(replace(server, retry=kept is None), pn_dir):
            names.append(name)
            if (count := count + (not name.endswith("/"))) == max_records:
                break
    except ServerError:
        if kept is None:
            raise
        return kept
    with suppress(OSError):  # a read-only home must not stop the listing
        write_json(path, {"format_version": 1, "records": names})
    return names


def _remote_records(server: Server, pn_dir: str, max_records: int | None) -> Listing:
    entries, numerics = [], []
    for name in _remote_names(server, pn_dir, max_records):
        path = PurePosixPath(pn_dir, name)
        if name.endswith("/"):
            numerics.append(str(path))
            continue
        load, version = partial(read_pieces, Location(path, server)), f"{server.url} {path}"
        patient = layout.mimic_patient(path, "")
        aliases = (patient,) if patient else ()
        entries.append(Entry(name, patient or "", load, version=version, aliases=aliases))
    return Listing(entries, _numerics_note(numerics))


def with_stand_ins(entries: list[Entry]) -> Listing:
    """Give a subject to each that has none, in place: they may be too many to copy."""
    notes = []
    for place, entry in enumerate(entries):
        name = "" if entry.subject else entry.record.rpartition("/")[2]
        if found := layout.UCI_NAME.fullmatch(name):
            block = layout.uci_block(f"part{int(found[1])}", int(found[2]))
            entries[place] = replace(entry, subject=sys.intern(block))
        elif found := re.fullmatch(r"(3\d{6})(_\d{4})?", name):
            entries[place], notes = replace(entry, subject=found[1]), [layout.UNMATCHED_NOTE]
    others, caveat = layout.subjects_by_layout([e.record for e in entries if not e.subject])
    for place, entry in enumerate(entries):
        entries[place] = entry if entry.subject else replace(entry, subject=others[entry.record])
    return Listing(entries, notes + caveat)


def check_count(max_records: int | None) -> None:
    if max_records is not None and not (isinstance(max_records, int) and max_records > 0):
        raise UserError(f"data.max_records={max_records} is not a count. Give 1 or more, or null.")


def finished(listing: Listing, max_records: int | None, further_notes: list[str]) -> Listing:
    entries, notes = listing.entries[:max_records], listing.notes + further_notes
    if len(entries) == max_records:
        notes.append(f"Only the first {max_records} records are used (data.max_records).")
    if any(layout.UCI_NAME.fullmatch(entry.record.rpartition("/")[2]) for entry in entries):
        notes.insert(0, layout.UCI_NOTE)
    return Listing(entries, notes, "bedside")


def list_wfdb(
    root: str | Path | None = None,
    max_records: int | None = None,
    pn_dir: str | None = None,
    pn_url: str = "https://physionet.org/files/",
    timeout_s: float = 30.0,
) -> Listing:
    """With `pn_dir` the records come from the server, and `root` may hold a subjects.csv."""
    check_count(max_records)
    # First, so that a fault in it is told before a long listing, which then reuses its memory.
    table = None if root is None else SubjectTable.of(data_folder(root))
    if pn_dir:
        if not (isinstance(timeout_s, int | float) and timeout_s > 0):
            raise UserError(f"data.timeout_s={timeout_s} is not a time. Give seconds above 0.")
        found = _remote_records(Server(pn_url, timeout_s), str(pn_dir).strip("/"), max_records)
        fault = f"{pn_dir}: its RECORDS lists no waveform record.", "Check data.pn_dir."
    else:
        found = local_records(folder := data_folder(root))
        fault = f"{folder}: holds no WFDB waveform record (*.hea).", "Check data.root."
    if not found.entries:
        raise UserError(" ".join([fault[0], *found.notes, fault[1]]))
    listing = with_stand_ins(found.entries)
    return finished(table.applied(listing) if table else listing, max_records, found.notes)
