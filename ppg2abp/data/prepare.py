"""Turning a data set's records into a store: parallel, resumable, safe to run twice at once."""

import hashlib
import json
import multiprocessing
import os
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from ppg2abp.data import store
from ppg2abp.data.labels import label
from ppg2abp.data.sources.entry import Entry
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import TransientError, UserError
from ppg2abp.recording import Recording

REVISION = 1  # raise it when the same records and settings would give other windows or labels
PART_RECORDS = 64
PART_BYTES = 4_000_000
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Recipe:
    """The settings that decide what a store holds."""

    preprocess: Preprocess
    quality: Mapping[str, Any]
    max_windows_per_record: int | None = None

    def check(self) -> None:
        """Fail on a bad setting at once; later it would pass for a fault of every record."""
        fs_hz = self.preprocess.fs_hz
        time_s = np.arange(2 * self.preprocess.window_samples) / fs_hz
        make_windows(Recording(np.sin(7 * time_s), fs_hz), self.preprocess, self.quality)


def _stamps(entry: Entry) -> list[tuple[int, int]]:
    found = [file.stat() for file in map(Path, entry.files) if file.exists()]
    return [(stat.st_size, stat.st_mtime_ns) for stat in found]


def _plan(entries: Sequence[Entry], recipe: Recipe) -> tuple[str, list[list[Entry]]]:
    """The store's key, and its records in parts of a few seconds' work."""
    key = hashlib.sha256(json.dumps([REVISION, asdict(recipe)], sort_keys=True).encode())
    parts: list[list[Entry]] = []
    size = float("inf")
    for entry in entries:
        stamps = _stamps(entry)
        key.update(json.dumps([entry.record, entry.version, stamps]).encode())
        if size >= PART_BYTES or len(parts[-1]) >= PART_RECORDS:
            parts.append([])
            size = 0
        parts[-1].append(entry)
        size += sum(length for length, _ in stamps) or PART_BYTES / 16
    return key.hexdigest()[:16], parts


def _pieces(entry: Entry, recipe: Recipe, notes: list[str]) -> Iterator[Windows]:
    room = recipe.max_windows_per_record
    found, fault = False, None
    for offset_s, recording in entry.load():
        notes += [note for note in recording.notes if note not in notes]
        try:
            windows = label(recording, recipe.preprocess, recipe.quality)
        except UserError as error:  # a flat or tiny piece; the record's others may be sound
            fault = error
            continue
        found = True
        windows.table[["start_s", "end_s"]] += offset_s
        windows.table["record"] = entry.record
        yield windows if room is None else windows.take(np.arange(min(room, len(windows))))
        if room is not None and (room := room - len(windows)) <= 0:
            return
    if not found:
        raise fault or UserError(f"{entry.record}: has no stretch with the signals needed.")


def _write_part(folder: Path, recipe: Recipe, job: tuple[int, list[Entry]]) -> None:
    number, entries = job
    part = folder / "parts" / f"{number:06d}"
    with FileLock(folder / "locks" / f"{number:06d}"):
        # In this order: parts are removed only after the store is complete.
        if store.is_complete(part) or store.is_complete(folder):
            return
        shutil.rmtree(part, ignore_errors=True)
        part.mkdir(parents=True)
        tables: list[pd.DataFrame] = []
        skipped, record_notes = {}, {}
        for entry in entries:
            notes: list[str] = []
            pieces, before = _pieces(entry, recipe, notes), len(tables)
            while True:
                try:
                    windows = next(pieces)
                except StopIteration:
                    break
                except TransientError:
                    raise
                except Exception as error:  # whatever a broken file raises must not end the run
                    cause = str(error) if isinstance(error, UserError) else repr(error)
                    if len(tables) == before:
                        skipped[entry.record] = cause
                    else:
                        notes.append(f"Read only in part: {cause}")
                    break
                store.append_signals(part, windows)
                tables.append(windows.table)
            if notes:
                record_notes[entry.record] = notes
        store.finish(part, tables, {"skipped": skipped, "record_notes": record_notes})


def die_with_parent() -> None:
    """In a child process: end when the parent does, even if that was killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run(work: Callable[[Any], None], jobs: list[Any], workers: int) -> Iterator[None]:
    if workers < 2 or len(jobs) < 4:  # starting workers takes seconds
        yield from map(work, jobs)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), die_with_parent)
    try:
        yield from pool.map(work, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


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
    key, parts = _plan(entries, recipe)
    folder = cache_dir / f"{name}-{key}"
    if store.is_complete(folder):
        shutil.rmtree(folder / "parts", ignore_errors=True)  # left if the last run was killed
        return folder
    recipe.check()
    (folder / "locks").mkdir(parents=True, exist_ok=True)
    paths = [folder / "parts" / f"{number:06d}" for number in range(len(parts))]
    mine = list(enumerate(parts))[shard[0] :: shard[1]]
    jobs = [job for job in mine if not store.is_complete(paths[job[0]])]
    done = len(mine) - len(jobs)
    for _ in _run(partial(_write_part, folder, recipe), jobs, workers):
        done += 1
        if progress:
            progress(done, len(mine))
    with FileLock(folder / "locks" / "merge"):
        if not store.is_complete(folder) and all(map(store.is_complete, paths)):
            subjects = {entry.record: entry.subject for entry in entries}
            store.merge(paths, folder, {"name": name, **asdict(recipe), "subjects": subjects})
            shutil.rmtree(folder / "parts", ignore_errors=True)
    return folder
