"""Turning a data set's records into a store: parallel, resumable, safe to run twice at once."""

import errno
import hashlib
import inspect
import itertools
import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from ppg2abp.calibration.schedules import READING_SPAN_S
from ppg2abp.data import store
from ppg2abp.data.days import zone_of
from ppg2abp.data.labels import label, reading_table
from ppg2abp.data.sources.entry import Entry
from ppg2abp.dsp.channels import with_channels
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.dsp.windows import CHANNELS, Windows
from ppg2abp.errors import TransientError, UserError, codes, readable, unknown
from ppg2abp.files import stamps
from ppg2abp.readers.registry import carry_registered
from ppg2abp.recording import Recording
from ppg2abp.workers import in_workers

REVISION = 5  # raise it when the same records and settings would give other windows or labels
PART_RECORDS = 64
PART_BYTES = 4_000_000
RETRIED_RECORDS = 50
PASSING_ERRNOS = {errno.EIO, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.ENOSPC, errno.ESTALE}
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
        for name in self.channels:
            if name not in CHANNELS:
                raise unknown("channel", name, CHANNELS)

    def check(self) -> None:
        """Fail on a bad setting at once; later it would pass for a fault of every record."""
        fs_hz = self.preprocess.fs_hz
        time_s = np.arange(2 * self.preprocess.window_samples) / fs_hz
        make_windows(Recording(np.sin(7 * time_s), fs_hz), self.preprocess, self.quality)


def _plan(entries: Sequence[Entry], recipe: Recipe) -> tuple[list[str], list[list[Entry]]]:
    """The store's key today and in release 1.0.0, and its records in parts of seconds' work."""
    settings = asdict(recipe)
    if recipe.reading_span_s == READING_SPAN_S:  # as release 1.0.0 had it, without the setting
        del settings["reading_span_s"]
    if not recipe.channels:
        del settings["channels"]
    starts = (json.dumps([revision, settings], sort_keys=True) for revision in (REVISION, 1))
    keys = [hashlib.sha256(start.encode()) for start in starts]
    parts: list[list[Entry]] = []
    size = float("inf")
    for entry in entries:
        found = stamps(entry.files)
        for key in keys:
            key.update(json.dumps([entry.record, entry.version, found]).encode())
        if size >= PART_BYTES or len(parts[-1]) >= PART_RECORDS:
            parts.append([])
            size = 0
        parts[-1].append(entry)
        size += sum(length for length, _ in found) or PART_BYTES / 16
    return [key.hexdigest()[:16] for key in keys], parts


def _in_record(
    rows: pd.DataFrame, record: str, offset_s: float, before: int, kept: int
) -> pd.DataFrame:
    """A piece's readings on its record's axis. `before` windows precede its `kept` ones."""
    time_s, cut = rows["time_s"] + offset_s, rows["window"] >= kept
    return rows.assign(
        record=record,
        time_s=time_s,
        window=np.where(cut | (rows["window"] < 0), -1, rows["window"] + before),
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
    asks = recipe.channels and "channels" in inspect.signature(entry.load).parameters
    for offset_s, recording in entry.load(channels=recipe.channels) if asks else entry.load():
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
        windows.table["start_unix_s"], windows.table["zone"] = start_unix_s, zone_of(recording)
        yield windows if kept == len(windows) else windows.take(np.arange(kept))
        if (count := count + kept) >= room:
            return
    if not found:
        raise fault or UserError(f"{entry.record}: has no stretch with the signals needed.")


def _lasting_cause(entry: Entry, error: Exception) -> str:
    """Why a record cannot be used. A fault of the machine is raised, so that it is not stored."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, TransientError):
            raise cause
        passing = isinstance(cause, OSError) and cause.errno in PASSING_ERRNOS
        if passing or isinstance(cause, MemoryError | ImportError | TimeoutError | ConnectionError):
            raise TransientError(
                f"{entry.record}: could not be prepared just now ({cause!r}). Mend that, with "
                "fewer workers if memory is short, and run the same command to go on."
            ) from error
        cause = cause.__cause__
    return str(error) if isinstance(error, UserError) else repr(error)


def _recovered(folder: Path, entries: Sequence[Entry], recipe: Recipe) -> bool:
    """Whether a skipped file reads now, as after a reader was installed or access was granted."""
    names = store.open_store(folder).meta["skipped"]
    skipped = [entry for entry in entries if entry.files and readable(entry.record) in names]
    for entry in skipped[:: len(skipped) // RETRIED_RECORDS + 1]:
        with suppress(Exception):
            return next(_pieces(entry, recipe, [], [])) is not None
    return False


def _write_part(folder: Path, recipe: Recipe, job: tuple[int, list[Entry]]) -> None:
    number, entries = job
    part = folder / "parts" / f"{number:06d}"
    with FileLock(folder / "locks" / f"{number:06d}"):
        # In this order: parts are removed only after the store is complete.
        if store.is_sound(part) or store.is_complete(folder):
            return
        shutil.rmtree(part, ignore_errors=True)
        part.mkdir(parents=True)
        tables: list[pd.DataFrame] = []
        readings: list[pd.DataFrame] = []
        skipped, record_notes, note_codes = {}, {}, {}
        for entry in entries:
            notes: list[str] = []
            pieces, before = _pieces(entry, recipe, notes, readings), len(tables)
            while True:
                try:
                    windows = next(pieces)
                except StopIteration:
                    break
                except Exception as error:  # whatever a broken file raises must not end the run
                    cause = _lasting_cause(entry, error)
                    if len(tables) == before:
                        skipped[entry.record] = cause
                    else:
                        notes.append(f"Read only in part: {cause}")
                    break
                store.append_signals(part, windows)
                tables.append(windows.table)
            if notes:
                record_notes[entry.record], note_codes[entry.record] = notes, codes(notes)
        meta = {"skipped": skipped, "record_notes": record_notes, "note_codes": note_codes}
        store.finish(part, tables, meta | {"channels": recipe.channels}, readings)


def prepare(
    name: str,
    entries: Sequence[Entry],
    recipe: Recipe,
    cache_dir: Path,
    workers: int = 1,
    shard: tuple[int, int] = (0, 1),
    progress: Progress | None = None,
) -> Path:
    """The store's folder. With `shard=(i, n)` it is complete once all n jobs have ended."""
    (key, old_key), parts = _plan(entries, recipe)
    # A store is never replaced, since a run may be reading it: the next gets a number.
    folders = (cache_dir / f"{name}-{key}{f'-{n}' * (n > 1)}" for n in itertools.count(1))
    latest = cache_dir / f"{name}-{old_key}"
    while store.is_complete(folder := next(folders)):
        latest = folder
    if store.is_complete(latest) and not _recovered(latest, entries, recipe):
        shutil.rmtree(latest / "parts", ignore_errors=True)  # left if the last run was killed
        return latest
    recipe.check()
    (folder / "locks").mkdir(parents=True, exist_ok=True)
    paths = [folder / "parts" / f"{number:06d}" for number in range(len(parts))]
    mine = list(enumerate(parts))[shard[0] :: shard[1]]
    jobs = [job for job in mine if not store.is_sound(paths[job[0]])]
    done = len(mine) - len(jobs)
    write_part = partial(_write_part, folder, recipe)
    for _ in in_workers(write_part, jobs, workers, on_start=carry_registered()):
        done += 1
        if progress:
            progress(done, len(mine))
    with FileLock(folder / "locks" / "merge"):
        if not store.is_complete(folder) and all(map(store.is_sound, paths)):
            store.merge(paths, folder, {"name": name, **asdict(recipe)})
            shutil.rmtree(folder / "parts", ignore_errors=True)
    return folder
