"""Trees of WFDB records with PLETH and ABP, on disk or on PhysioNet."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath

from ppg2abp.data.sources import layout
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.subjects import data_folder, with_subjects
from ppg2abp.errors import UserError
from ppg2abp.readers.wfdb import read_pieces
from ppg2abp.readers.wfdb_remote import Server, remote_records
from ppg2abp.readers.wfdb_segments import Location
from ppg2abp.readers.wfdb_tree import Outline, walk_records
from ppg2abp.recording import Recording


def _segment_digest(record: Outline, by_stem: dict[str, list[str]]) -> str:
    """Stands in for the segments' paths, of which full MIMIC-III has millions."""
    digest = hashlib.sha256()
    for name in sorted({name for part in record.parts for name in by_stem.get(part, ())}):
        if (file := record.path.parent / name).exists():
            status = file.stat()
            digest.update(f"{name} {status.st_size} {status.st_mtime_ns}\n".encode())
    return digest.hexdigest()[:16]


def _read_local(header: str) -> Iterable[tuple[float, Recording]]:
    """A listing keeps its paths as text: as Path objects they were half of its memory."""
    return read_pieces(Location(Path(header).with_suffix("")))


def _local_entries(root: Path) -> list[Entry]:
    entries = []
    for names, records in walk_records(root):
        by_stem = defaultdict(list)
        for name in names:
            stem = name.partition(".")[0]
            by_stem[stem].append(name)
            by_stem[stem[:-1]].append(name)  # MIMIC-IV adds a letter to a segment's signal files
        present = set(names)
        for record in records:
            path = record.path.with_suffix("")
            signals = [path.parent / part for part in record.parts if part in present]
            entries.append(
                Entry(
                    path.relative_to(root).as_posix(),
                    layout.mimic_patient(PurePosixPath(path), record.comments) or "",
                    partial(_read_local, header := str(record.path)),
                    files=(header, *map(str, signals)),
                    version=_segment_digest(record, by_stem) if record.segmented else "",
                )
            )
    if not entries:
        raise UserError(f"{root}: holds no WFDB waveform record (*.hea). Check data.root.")
    return sorted(entries, key=lambda entry: entry.record)


def _remote_entries(server: Server, pn_dir: str, max_records: int | None) -> list[Entry]:
    entries = []
    for name in islice(remote_records(server, pn_dir), max_records):
        path = PurePosixPath(pn_dir, name)
        load = partial(read_pieces, Location(path, server))
        patient = layout.mimic_patient(path, "") or ""
        entries.append(Entry(name, patient, load, version=f"{server.url} {path}"))
    if not entries:
        raise UserError(f"{pn_dir}: its RECORDS lists no waveform record. Check data.pn_dir.")
    return entries


def _with_stand_ins(entries: list[Entry]) -> Listing:
    subjects, notes = {}, []
    for entry in entries:
        name = entry.record.rpartition("/")[2]
        if entry.subject:
            subjects[entry.record] = entry.subject
        elif found := layout.UCI_NAME.fullmatch(name):
            subjects[entry.record] = layout.uci_block(f"part{int(found[1])}", int(found[2]))
        elif found := re.fullmatch(r"(3\d{6})(_\d{4})?", name):
            subjects[entry.record] = found[1]
            notes = [layout.UNMATCHED_NOTE]
    others, caveat = layout.subjects_by_layout(
        [e.record for e in entries if e.record not in subjects]
    )
    subjects |= others
    return Listing([replace(e, subject=subjects[e.record]) for e in entries], notes + caveat)


def list_wfdb(
    root: str | Path | None = None,
    max_records: int | None = None,
    pn_dir: str | None = None,
    pn_url: str = "https://physionet.org/files/",
    timeout_s: float = 30.0,
) -> Listing:
    """With `pn_dir` the records come from the server, and `root` may hold a subjects.csv."""
    if max_records is not None and not (isinstance(max_records, int) and max_records > 0):
        raise UserError(f"data.max_records={max_records} is not a count. Give 1 or more, or null.")
    if pn_dir:
        if not (isinstance(timeout_s, int | float) and timeout_s > 0):
            raise UserError(f"data.timeout_s={timeout_s} is not a time. Give seconds above 0.")
        entries = _remote_entries(Server(pn_url, timeout_s), str(pn_dir).strip("/"), max_records)
        listing = _with_stand_ins(entries)
        if root is not None:
            listing = with_subjects(data_folder(root), listing)
    else:
        folder = data_folder(root)
        listing = with_subjects(folder, _with_stand_ins(_local_entries(folder)))
    if max_records is not None and len(listing.entries) >= max_records:
        listing.entries = listing.entries[:max_records]
        listing.notes.append(f"Only the first {max_records} records are used (data.max_records).")
    if any(layout.UCI_NAME.fullmatch(e.record.rpartition("/")[2]) for e in listing.entries):
        listing.notes.insert(0, layout.UCI_NOTE)
    return replace(listing, population="bedside")
