"""Turning a data set's records into a store: parallel, resumable, safe to run twice at once."""

import hashlib
import inspect
import itertools
import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from ppg2abp.calibration.readings import NO_WINDOW, READING_SPAN_S
from ppg2abp.data import inputs, store
from ppg2abp.data.days import zone_of
from ppg2abp.data.interrupts import honouring_stop_signals, raise_if_stopped, raise_if_transient
from ppg2abp.data.labels import label, reading_table
from ppg2abp.data.sources.entry import Entry
from ppg2abp.dsp.channels import with_channels
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.dsp.windows import CHANNELS, Windows
from ppg2abp.errors import UserError, codes, readable, unknown
from ppg2abp.files import stamps
from ppg2abp.readers.registry import carry_registered
from ppg2abp.readers.watch import UsedPaths, watch_readers
from ppg2abp.recording import Recording
from ppg2abp.targets import nodes, resolve
from ppg2abp.workers import in_workers

REVISION = 6  # raise it when the same records and settings would give other windows or labels
PART_RECORDS = 64
PART_BYTES = 4_000_000
RETRIED_RECORDS = 50
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Recipe:
    """The settings that decide what a store holds."""

    preprocess: Preprocess
    quality: Mapping[str, Any]
    max_windows_per_record: int | None = None
    reading_span_s: float = READING_SPAN_S
    channels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Refuse a further channel that no store can hold."""
        for name in self.channels:
            if name not in CHANNELS:
                raise unknown("channel", name, CHANNELS)

    def check(self) -> None:
        """Try the settings on a sine wave, so that a bad one fails at once.

        Later it would pass for a fault of every record.
        """
        fs_hz = self.preprocess.fs_hz
        time_s = np.arange(2 * self.preprocess.window_samples) / fs_hz
        make_windows(Recording(np.sin(7 * time_s), fs_hz), self.preprocess, self.quality)


def _own_check_sources(recipe: Recipe) -> list[str]:
    """Return the source code of a user's own quality checks, so that an edit renews the store."""
    sources = []
    for node in nodes(recipe.quality):
        with suppress(OSError, TypeError):  # one that was typed at a prompt has no source
            sources.append(inspect.getsource(resolve(node["_target_"], "quality")))
    return sources


def _plan(entries: Sequence[Entry], recipe: Recipe) -> tuple[str, str, list[list[Entry]]]:
    """Return the store's key, its key in release 1.0.0, and its records in parts.

    The keys depend on the settings and on the sizes and times of the records' files. A part is
    some seconds' work. All come from one pass, as looking at a large data set's files is slow.
    """
    settings = asdict(recipe)
    # Settings that came after release 1.0.0 count only where they are used.
    if recipe.reading_span_s == READING_SPAN_S:
        del settings["reading_span_s"]
    if not recipe.channels:
        del settings["channels"]
    if own_checks := _own_check_sources(recipe):
        settings["own_checks"] = own_checks
    key = hashlib.sha256(json.dumps([REVISION, settings], sort_keys=True).encode())
    old_key = hashlib.sha256(json.dumps([1, settings], sort_keys=True).encode())
    parts: list[list[Entry]] = []
    part_bytes = 0
    for entry in entries:
        sizes_and_times = stamps(entry.files)
        description = json.dumps([entry.record, entry.version, sizes_and_times]).encode()
        key.update(description)
        old_key.update(description)
        if not parts or part_bytes >= PART_BYTES or len(parts[-1]) >= PART_RECORDS:
            parts.append([])
            part_bytes = 0
        parts[-1].append(entry)
        # A simulated or remote record has no files, so its size is a guess.
        part_bytes += sum(size for size, _ in sizes_and_times) or PART_BYTES // 16
    return key.hexdigest()[:16], old_key.hexdigest()[:16], parts


def load_pieces(entry: Entry, recipe: Recipe) -> Iterable[tuple[float, Recording]]:
    """Return a record's pieces, with the recipe's further channels if its `load` takes them."""
    if recipe.channels and "channels" in inspect.signature(entry.load).parameters:
        return entry.load(channels=recipe.channels)
    return entry.load()


def _in_record(
    rows: pd.DataFrame, record: str, offset_s: float, before: int, kept: int
) -> pd.DataFrame:
    """Move a piece's readings to its record's time and windows, in the store's columns.

    `before` windows precede the piece, and only the first `kept` of its own are stored.
    """
    time_s, cut = rows["time_s"] + offset_s, rows["row"] >= kept
    return rows.drop(columns=["row", "timed"]).assign(
        record=record,
        time_s=time_s,
        window=np.where(cut | (rows["row"] == NO_WINDOW), NO_WINDOW, rows["row"] + before),
        reason=rows["reason"].mask(cut, "max_windows"),
        where=[
            readable(place) or f"{record} at {s:.1f} s"
            for place, s in zip(rows["where"], time_s, strict=True)
        ],
    )


def _pieces(
    entry: Entry, recipe: Recipe, notes: list[str], readings: list[pd.DataFrame]
) -> Iterator[Windows]:
    room, count = recipe.max_windows_per_record or np.inf, 0
    found, fault, start_unix_s = False, None, None
    for offset_s, recording in load_pieces(entry, recipe):
        start_unix_s = start_unix_s or recording.start_unix_s - offset_s
        notes += [note for note in recording.notes if note not in notes]
        try:
            windows = label(recording, recipe.preprocess, recipe.quality, recipe.reading_span_s)
        except UserError as error:  # a flat or tiny piece; the record's others may be sound
            fault = error
            continue
        found, kept = True, int(min(room - count, len(windows)))
        if (rows := reading_table(recording, windows.table, recipe.reading_span_s)) is not None:
            readings.append(_in_record(rows, readable(entry.record), offset_s, count, kept))
        windows = with_channels(windows, recording, recipe.preprocess, recipe.channels)
        windows.table[["start_s", "end_s", "ref_time_s"]] += offset_s
        windows.table["record"] = readable(entry.record)
        windows.table["population"] = recording.population
        windows.table["start_unix_s"], windows.table["zone"] = start_unix_s, zone_of(recording)
        yield windows if kept == len(windows) else windows.take(np.arange(kept))
        if (count := count + kept) >= room:
            return
    if not found:
        raise fault or UserError(f"{entry.record}: has no stretch with the signals needed.")


def _lasting_cause(entry: Entry, error: Exception) -> str:
    """Return why a record cannot be used. A passing fault is raised, so that it is not stored."""
    raise_if_transient(error, entry.record)
    return str(error) if isinstance(error, UserError) else repr(error)


def _pieces_or_cause(
    entry: Entry, recipe: Recipe, notes: list[str], readings: list[pd.DataFrame]
) -> Iterator[Windows | str]:
    """Yield the windows of each piece of a record, and last why reading it failed, if it did."""
    try:
        yield from _pieces(entry, recipe, notes, readings)
    except Exception as error:  # whatever a broken file raises must not end the run
        yield _lasting_cause(entry, error)


def _is_readable(entry: Entry, recipe: Recipe) -> bool:
    """Return whether the first piece of a record gives windows. A passing fault counts as no."""
    with honouring_stop_signals():
        try:
            next(_pieces(entry, recipe, [], []))
        except Exception as error:
            raise_if_stopped(error)
            return False
    return True


def _skipped_file_reads_now(folder: Path, entries: Sequence[Entry], recipe: Recipe) -> bool:
    """Return whether a file that a store skipped can be read now, as after installing a reader.

    Where many were skipped, only an even sample of them is tried.
    """
    names = store.read_meta(folder)["skipped"]
    skipped = [entry for entry in entries if entry.files and readable(entry.record) in names]
    step = len(skipped) // RETRIED_RECORDS + 1
    return any(_is_readable(entry, recipe) for entry in skipped[::step])


def _files_used(recipe: Recipe, entry: Entry) -> UsedPaths:
    """Read a record, only to see which files and folders its reader uses."""
    with honouring_stop_signals(), watch_readers() as used:
        try:
            for _ in load_pieces(entry, recipe):
                pass
        except Exception as error:  # a broken record has used files too
            raise_if_transient(error, entry.record)
    return used


def _has_same_inputs(
    folder: Path, entries: Sequence[Entry], recipe: Recipe, workers: int = 1
) -> bool:
    """Return whether the records in a store or a part would still be read from the same files."""

    def read_again(doubtful: list[Entry]) -> list[UsedPaths]:
        """Read these records in workers, and return the paths that each one used."""
        work = partial(_files_used, recipe)
        return list(in_workers(work, doubtful, workers, on_start=carry_registered()))

    return inputs.are_unchanged(folder, entries, read_again)


@dataclass
class _PartWriter:
    """Writes the signals of a part's records as they come, and the rest at `finish`."""

    folder: Path
    recipe: Recipe
    tables: list[pd.DataFrame] = field(default_factory=list)
    readings: list[pd.DataFrame] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    record_notes: dict[str, list[str]] = field(default_factory=dict)

    def add(self, entry: Entry) -> None:
        """Add a record's windows. One that gives none is listed as skipped, with the cause."""
        notes: list[str] = []
        has_windows = False
        for piece in _pieces_or_cause(entry, self.recipe, notes, self.readings):
            if isinstance(piece, Windows):
                store.append_signals(self.folder, piece)
                self.tables.append(piece.table)
                has_windows = True
            elif has_windows:
                notes.append(f"Read only in part: {piece}")
            else:
                self.skipped[entry.record] = piece
        if notes:
            self.record_notes[entry.record] = notes

    def finish(self) -> None:
        """Write the part's tables, and then the meta.json that marks it as complete."""
        meta = {
            "skipped": self.skipped,
            "record_notes": self.record_notes,
            "note_codes": {record: codes(notes) for record, notes in self.record_notes.items()},
            "channels": self.recipe.channels,
        }
        store.finish(self.folder, self.tables, meta, self.readings)


def _part_folder(folder: Path, number: int) -> Path:
    """Return where a numbered part of the store in `folder` is kept until all are merged."""
    return folder / "parts" / f"{number:06d}"


def _is_done(part: Path, entries: Sequence[Entry], recipe: Recipe) -> bool:
    """Return whether an earlier or parallel run has left this part whole and up to date."""
    return store.is_intact(part) and _has_same_inputs(part, entries, recipe)


def _write_part(folder: Path, recipe: Recipe, job: tuple[int, list[Entry]]) -> None:
    """Prepare the records of one numbered part of the store in `folder`, unless that is done."""
    number, entries = job
    part = _part_folder(folder, number)
    with FileLock(folder / "locks" / part.name):
        # In this order: parts are removed only after the store is complete.
        if _is_done(part, entries, recipe) or store.is_complete(folder):
            return
        shutil.rmtree(part, ignore_errors=True)
        part.mkdir(parents=True)
        writer, surveyor, inputs_by_record = _PartWriter(part, recipe), inputs.Surveyor(), {}
        for entry in entries:
            with honouring_stop_signals(), watch_readers() as used:
                writer.add(entry)
            if used.files:
                described = surveyor.describe(used, inputs.home_of(entry))
                inputs_by_record[readable(entry.record)] = described
        inputs.write_inputs(part, inputs_by_record)
        writer.finish()


def _merge_if_ready(folder: Path, part_count: int, meta: dict[str, Any]) -> None:
    """Join a store's parts and remove them, if all are there and no other run has done so."""
    parts = [_part_folder(folder, number) for number in range(part_count)]
    with FileLock(folder / "locks" / "merge"):
        # The quick check comes first, since every shard but the last finds a part missing.
        if store.is_complete(folder) or not all(map(store.is_complete, parts)):
            return
        if all(map(store.is_intact, parts)):
            by_record = {k: v for part in parts for k, v in inputs.read_inputs(part).items()}
            inputs.write_inputs(folder, by_record)
            store.merge(parts, folder, meta)
            shutil.rmtree(folder / "parts", ignore_errors=True)


def _store_folders(cache_dir: Path, stem: str) -> tuple[Path | None, Path]:
    """Return the newest complete store of this name, if there is one, and the folder for the next.

    A store is never replaced, since a run may be reading it. The next one gets a number.
    """
    newest, following = None, cache_dir / stem
    numbers = itertools.count(2)
    while store.is_complete(following):
        newest, following = following, cache_dir / f"{stem}-{next(numbers)}"
    return newest, following


def prepare(
    name: str,
    entries: Sequence[Entry],
    recipe: Recipe,
    cache_dir: Path,
    workers: int = 1,
    shard: tuple[int, int] = (0, 1),
    progress: Progress | None = None,
) -> Path:
    """Return the folder of the store of these records, preparing whatever it still lacks.

    With `shard=(i, n)` this call does every n-th part, and the store is complete once all n
    calls have ended.
    """
    key, old_key, parts = _plan(entries, recipe)
    newest, folder = _store_folders(cache_dir, f"{name}-{key}")
    existing = newest or cache_dir / f"{name}-{old_key}"
    if (
        store.is_complete(existing)
        and _has_same_inputs(existing, entries, recipe, workers)
        and not _skipped_file_reads_now(existing, entries, recipe)
    ):
        shutil.rmtree(existing / "parts", ignore_errors=True)  # left if the last run was killed
        return existing
    recipe.check()
    (folder / "locks").mkdir(parents=True, exist_ok=True)
    shard_number, shard_count = shard
    own_parts = list(enumerate(parts))[shard_number::shard_count]
    jobs = [
        (n, part) for n, part in own_parts if not _is_done(_part_folder(folder, n), part, recipe)
    ]
    write_part = partial(_write_part, folder, recipe)
    finished = in_workers(write_part, jobs, workers, on_start=carry_registered())
    for done, _ in enumerate(finished, len(own_parts) - len(jobs) + 1):
        if progress:
            progress(done, len(own_parts))
    _merge_if_ready(folder, len(parts), {"name": name, **asdict(recipe)})
    return folder
