"""MIMIC-III's waveforms, or any tree of WFDB records with PLETH and ABP, on disk or PhysioNet."""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from ppg2abp.data.sources import subject_names, wfdb_tree
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.subjects import SubjectTable, data_folder
from ppg2abp.errors import UserError
from ppg2abp.files import cache_root, write_json
from ppg2abp.readers.formats.wfdb import read_pieces
from ppg2abp.readers.formats.wfdb.remote import Server, ServerError, remote_records
from ppg2abp.readers.formats.wfdb.segments import Location


def _ask_for_names(server: Server, pn_dir: str, max_records: int | None) -> list[str]:
    """Return the names of a database's first records. A folder without waveforms ends in "/"."""
    names, record_count = [], 0
    for name in remote_records(server, pn_dir):
        names.append(name)
        if not name.endswith("/"):
            record_count += 1
        if record_count == max_records:
            break
    return names


def _remote_names(server: Server, pn_dir: str, max_records: int | None) -> list[str]:
    """Return the names of a database's records, from its server or else from the last answer.

    That answer is kept on disk, so that a complete store still opens while the server is down.
    """
    key = hashlib.sha256(f"{server.url} {pn_dir} {max_records}".encode()).hexdigest()[:16]
    path, last_answer = cache_root() / "listings" / f"{key}.json", None
    with suppress(OSError, ValueError, KeyError, TypeError):  # none was kept, or it is damaged
        last_answer = list(json.loads(path.read_text(encoding="utf-8"))["records"])
    try:
        names = _ask_for_names(replace(server, retry=last_answer is None), pn_dir, max_records)
    except ServerError:
        if last_answer is None:
            raise
        return last_answer
    with suppress(OSError):  # a read-only home must not stop the listing
        write_json(path, {"format_version": 1, "records": names})
    return names


def _remote_listing(server: Server, pn_dir: str, max_records: int | None) -> Listing:
    """List a database's records on a server. The subject is "" where no patient id is found."""
    entries, numerics_folders = [], []
    for name in _remote_names(server, pn_dir, max_records):
        path = PurePosixPath(pn_dir, name)
        if name.endswith("/"):
            numerics_folders.append(str(path))
            continue
        load, version = partial(read_pieces, Location(path, server)), f"{server.url} {path}"
        patient = subject_names.mimic_patient(path, "")
        aliases = (patient,) if patient else ()
        entries.append(Entry(name, patient or "", load, version=version, aliases=aliases))
    return Listing(entries, wfdb_tree.numerics_notes(numerics_folders))


def list_mimic3(
    root: str | Path | None = None,
    max_records: int | None = None,
    pn_dir: str | None = None,
    pn_url: str = "https://physionet.org/files/",
    timeout_s: float = 30.0,
) -> Listing:
    """List the WFDB records under `root`, or those of the database `pn_dir` on PhysioNet.

    In either case `root` may hold a subjects.csv.
    """
    wfdb_tree.check_max_records(max_records)
    # First, so that a fault in it is told before a long listing, which then reuses its memory.
    table = None if root is None else SubjectTable.of(data_folder(root))
    if pn_dir:
        if not (isinstance(timeout_s, int | float) and timeout_s > 0):
            raise UserError(f"data.timeout_s={timeout_s} is not a time. Give seconds above 0.")
        found = _remote_listing(Server(pn_url, timeout_s), str(pn_dir).strip("/"), max_records)
        cause, remedy = f"{pn_dir}: its RECORDS lists no waveform record.", "Check data.pn_dir."
    else:
        found = wfdb_tree.local_records(folder := data_folder(root))
        cause, remedy = f"{folder}: holds no WFDB waveform record (*.hea).", "Check data.root."
    if not found.entries:
        raise UserError(" ".join([cause, *found.notes, remedy]))
    listing = wfdb_tree.with_stand_in_subjects(found.entries)
    if table:
        listing = table.applied(listing)
    return wfdb_tree.bedside_listing(listing, max_records, found.notes)
