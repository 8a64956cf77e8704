"""PulseDB with its subject ids and published splits, from subset files or segment files."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ppg2abp.data.sources import subject_names
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.subjects import data_root, files_under, with_subjects
from ppg2abp.errors import UserError, unknown
from ppg2abp.readers.formats import pulsedb

_TESTS = {"calfree": "CalFree_Test", "calbased": "CalBased_Test", "aami": "AAMI_Test"}
_ORIGINS = {"all": "", "mimic": "_0", "vitaldb": "_1"}  # how a subject's name ends
_LABELS = ("abp", "published")
_NOTE = (
    "PulseDB keeps only segments whose PPG and ABP correlate at 0.9 or more, which flatters "
    "waveform scores and coverage."
)
_PUBLISHED_NOTE = "SBP and DBP are PulseDB's own labels, each of a whole 10 s segment."
SHARED_SUBJECTS = (
    "PulseDB's calibration-based test set shares its subjects with the training set. Its figures "
    "say nothing about unseen people."
)


def _published(files: list[Path], subset: str, kind: str) -> Path | None:
    """Find a file such as Train_Subset.mat, or else the supplementary one with VitalDB alone."""
    by_name = {file.stem.lower(): file for file in files}
    name = f"{subset}_{kind}".lower()
    return by_name.get(name) or by_name.get(f"vitaldb_{name}")


def _segment_files(files: list[Path]) -> dict[str, Path]:
    """Return each subject's file of segments, under PulseDB's name for them, such as p000003_0.

    MIMIC and VitalDB each have a p000003.mat, and only the folder tells the two apart.
    """
    found: dict[str, Path] = {}
    for file in files:
        if re.fullmatch(r"p\d{6}", file.stem):
            folder = file.parent.name.lower()
            if "mimic" not in folder and "vital" not in folder:
                raise UserError(
                    f"{file}: its source is unknown. Keep segment files in folders named "
                    "PulseDB_MIMIC and PulseDB_Vital."
                )
            origin = "mimic" if "mimic" in folder else "vitaldb"
            found.setdefault(file.stem + _ORIGINS[origin], file)
    return found


def _aliases(subject: str) -> tuple[str, ...]:
    """Return a PulseDB subject's name in data=mimic3 or data=vitaldb, for the leak audit."""
    if not (found := re.fullmatch(r"p(\d{6})\D*([01])", subject)):
        return ()
    digits, origin = found.groups()
    return (f"p{digits}" if origin == "0" else subject_names.vitaldb_patient(int(digits)),)


def _entry(
    record: str,
    subject: str,
    load: Callable[..., Any],
    files: tuple[Path, ...],
    demographics: dict[str, float],
    split: str | None = None,
) -> Entry:
    """Return a PulseDB subject's record, with their name in MIMIC or VitalDB as an alias."""
    aliases = _aliases(subject)
    return Entry(record, subject, load, split, files, demographics=demographics, aliases=aliases)


def _by_stay(entry: Entry, path: Path, chosen: Callable[[], Sequence[int]] | None) -> list[Entry]:
    """Split a subject's record into one for each hospital stay, as times count within a stay.

    `chosen` gives the segments in the file `path` that the record has; without it, all count.
    """
    try:
        stays = pulsedb.list_stays(path)
        wanted = set(chosen()) if chosen and len(stays) > 1 else None
    except UserError:
        return [entry]  # loading the record names the fault
    if len(stays) < 2:
        return [entry]
    if wanted is not None:
        stays = {case: [row for row in rows if row in wanted] for case, rows in stays.items()}
    return [
        replace(
            entry,
            record=f"{entry.record}#{case}",
            load=partial(pulsedb.read_segments, path, rows),
        )
        for case, rows in stays.items()
        if rows
    ]


def _from_subset(path: Path, record: str, split: str) -> list[Entry]:
    """List a record for each subject in a subset file, which holds their signals itself."""
    entries = []
    for subject, (rows, body) in pulsedb.list_subjects(path).items():
        load = partial(pulsedb.read_subset, path, subject, rows)
        entries.append(_entry(f"{record}#{subject}", subject, load, (path,), body, split))
    return entries


def _from_info(info: Path, segments: dict[str, Path], root: Path, split: str) -> Listing:
    """List the subjects of an info file, which picks their signals from the `segments` files."""
    subjects = pulsedb.list_subjects(info)
    entries, absent = [], 0
    for subject, (rows, body) in subjects.items():
        if (path := segments.get(subject)) is None:
            absent += 1
            continue
        record = f"{path.relative_to(root).as_posix()}#{info.stem}"
        load = partial(pulsedb.read_listed, path, info, subject, rows)
        entry = _entry(record, subject, load, (path, info), body, split)
        entries += _by_stay(entry, path, partial(pulsedb.listed_segments, info, subject, rows))
    note = f"{info.name}: {absent} of {len(subjects)} subjects have no segment file in use."
    return Listing(entries, [note] if absent else [])


def _unsplit(segments: dict[str, Path], root: Path) -> Listing:
    """List every subject's file of segments, for a root that lacks the published splits."""
    entries = []
    for subject, path in segments.items():
        try:
            body = pulsedb.segment_demographics(path)
        except UserError:
            body = {}  # loading the record names the fault
        load = partial(pulsedb.read_segments, path)
        entries.append(_entry(path.relative_to(root).as_posix(), subject, load, (path,), body))
    listing = with_subjects(root, Listing(entries))  # it names files, not stays
    stays = []
    for entry in listing.entries:  # one that subjects.csv lists in vain has no file
        stays += _by_stay(entry, Path(*entry.files), None) if entry.files else [entry]
    note = "No subset or info file was found, so these are not the published splits."
    return Listing(stays, [*listing.notes, note])


def _published_splits(files: list[Path], root: Path, test: str, origin: str) -> Listing:
    """List the published training set and the set `test`, of subjects from this `origin`.

    Each comes from its subset file, or else from its info file and the segment files. Without
    either set, the segment files are listed unsplit.
    """
    ending = _ORIGINS[origin]
    segments = {s: file for s, file in _segment_files(files).items() if s.endswith(ending)}
    entries, notes, lacking = [], [], []
    for split, subset in (("train", "Train"), ("test", _TESTS[test])):
        if file := _published(files, subset, "Subset"):
            found = _from_subset(file, file.relative_to(root).as_posix(), split)
            entries += [entry for entry in found if entry.subject.endswith(ending)]
        elif segments and (file := _published(files, subset, "Info")):
            listing = _from_info(file, segments, root, split)
            entries += listing.entries
            notes += listing.notes
        else:
            lacking.append(subset)
    if len(lacking) == 2 and segments:
        return _unsplit(segments, root)
    if lacking:
        notes.append(f"PulseDB's {lacking[0]} set is not here.")
    if test == "calbased" and _TESTS[test] not in lacking:
        notes.insert(0, SHARED_SUBJECTS)
    return Listing(entries, notes)


def list_pulsedb(
    root: str | Path, test: str = "calfree", origin: str = "all", labels: str = "abp"
) -> Listing:
    """List PulseDB's subjects with its published splits, where its files give those.

    `test` picks the test set, and `origin` MIMIC's or VitalDB's subjects. `labels` says whether
    SBP and DBP come from each window's ABP or are the `published` ones.
    """
    if test not in _TESTS:
        raise unknown("data.test", test, _TESTS)
    if origin not in _ORIGINS:
        raise unknown("data.origin", origin, _ORIGINS)
    if labels not in _LABELS:
        raise unknown("data.labels", labels, _LABELS)
    path = data_root(root)
    folder, files = (path, files_under(path, ".mat")) if path.is_dir() else (path.parent, [path])
    listing = _published_splits(files, folder, test, origin)
    entries, notes = listing.entries, listing.notes
    if not entries:
        raise UserError(
            f"{path}: holds no Train_Subset.mat, {_TESTS[test]}_Subset.mat or segment file with "
            f"subjects of origin '{origin}'. Check data.root, data.test and data.origin."
        )
    if labels == "published":
        notes.append(_PUBLISHED_NOTE)
        entries = [
            replace(e, load=partial(e.load, published=True), version=labels) if e.files else e
            for e in entries
        ]
    return Listing(entries, [*notes, _NOTE], "bedside")
