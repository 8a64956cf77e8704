"""The raw signals of some of a data set's records, set aside to be changed and prepared again.

They are read once, as reading may be slow, and kept in a private temporary folder. No store that is
made of them enters the user's cache.
"""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset, load_dataset
from ppg2abp.data.prepare import Recipe, load_pieces
from ppg2abp.data.sources import Entry, Listing, list_entries
from ppg2abp.dsp.rows import evenly_spaced
from ppg2abp.errors import TransientError, UserError, readable
from ppg2abp.recording import Channel, Recording

LEAST_PERSON_S = 900.0  # rather than give each person less, fewer people are taken
# Kept after a record's last window, so that it is filtered as it was in the whole recording.
MARGIN_S = 120.0
SPARE_S = 1.0  # this keeps the last window whole, and is too short to make another


class Piece(NamedTuple):
    """A stretch of a record that starts `offset_s` into it. Its windows end at `record_end_s`."""

    record: str
    offset_s: float
    record_end_s: float
    recording: Recording


def windows_within(data: Dataset, most_s: float) -> pd.Series:
    """Choose how many of each record's first windows to use, so that all last `most_s` at most.

    Each person gives the same time, from their first record on. If that is not enough, evenly
    spaced people are taken. Records that give nothing are left out.
    """
    records, window_s = data.ordered("subject").records, data.recipe.preprocess.window_s
    windows, most = records.set_index("record")["windows"], most_s / window_s
    if windows.sum() <= most:
        return windows
    people = np.array(data.having("usable").subjects or data.subjects)
    allowance = max(int(most / len(people)), int(min(most, LEAST_PERSON_S / window_s)), 1)
    # In a split by session, a person's earlier sessions must not use up the later ones' time.
    before = records.groupby(["subject", "split"])["windows"].cumsum() - records["windows"]
    kept = np.clip(allowance - before, 0, records["windows"])
    by_person = kept.groupby(records["subject"]).sum()[people].to_numpy()
    for count in range(min(len(people), int(most) + 1), 0, -1):
        chosen = evenly_spaced(len(people), count)
        if by_person[chosen].sum() <= most:
            break
    return kept.set_axis(windows.index)[
        ((kept > 0) & records["subject"].isin(people[chosen])).array
    ]


def _first_part(recording: Recording, duration_s: float) -> Recording:
    """Return a recording's first seconds. Its readings stay, though some may now lie outside."""

    def cut(values: np.ndarray, fs_hz: float) -> np.ndarray:
        """Keep the samples of one signal that lie in those seconds."""
        return values[: round(duration_s * fs_hz)]

    part = copy(recording)
    part.ppg = cut(recording.ppg, recording.fs)
    if recording.abp is not None:
        part.abp = cut(recording.abp, recording.fs)
    part.channels = {
        name: Channel(cut(each.values, each.fs_hz), each.fs_hz)
        if isinstance(each, Channel)
        else Channel(cut(each, recording.fs), recording.fs)
        for name, each in recording.channels.items()
    }
    return part


def _entries(data: Dataset) -> Iterator[Entry]:
    """List the data's records again, under the names and the subjects that it gives them."""
    subject_of = data.records.set_index("record")["subject"]
    for source in data.records["source"].unique():
        prefix = f"{source}/" if len(data.origins) > 1 else ""
        for entry in list_entries(**data.origins[source]).entries:
            if (record := prefix + readable(entry.record)) in subject_of.index:
                yield replace(entry, record=record, subject=subject_of[record], aliases=())


def _pieces(entry: Entry, recipe: Recipe, end_s: float, margin_s: float) -> Iterator[Piece]:
    """Read a record as far as `end_s`, with as much of the margin as its last piece has."""
    for offset_s, recording in load_pieces(entry, recipe):
        part = _first_part(recording, end_s - offset_s + margin_s)
        yield Piece(entry.record, offset_s, end_s, part)
        if offset_s + recording.duration_s + SPARE_S >= end_s:
            return


def _saved(piece: Piece, folder: Path) -> Path:
    """Write a piece to a new file. Only this process reads it, so pickle is safe."""
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        pickle.dump(piece, file)
    return Path(file.name)


def _loaded(files: list[Path]) -> Iterator[Piece]:
    """Read saved pieces back, one at a time."""
    return (pickle.loads(file.read_bytes()) for file in files)


def _load(files: list[Path]) -> Iterator[tuple[float, Recording]]:
    """Yield a record's saved pieces as an Entry's `load` does."""
    return ((piece.offset_s, piece.recording) for piece in _loaded(files))


@dataclass
class Excerpt:
    """The records of `data`, each with the files in `folder` that hold its pieces."""

    data: Dataset
    folder: Path
    files: list[tuple[Entry, list[Path]]]

    @classmethod
    def of(cls, data: Dataset, windows: pd.Series, folder: Path) -> "Excerpt":
        """Save the signals of each record's first `windows`, which is a count by record."""
        data = data.where(data.records["record"].isin(windows.index))
        records, files = data.records.set_index("record"), []
        for entry in _entries(data):
            first, whole = records.loc[entry.record, ["first", "windows"]]
            kept = windows[entry.record]
            last = data.at(np.array([first + kept - 1])).read(["end_s"]).table
            margin_s = MARGIN_S if kept == whole else SPARE_S
            pieces = _pieces(entry, data.recipe, last["end_s"].item(), margin_s)
            files.append((entry, [_saved(piece, folder) for piece in pieces]))
        return cls(data, folder, files)

    @contextmanager
    def changed(self, change: Callable[[Piece], Recording]) -> Iterator["Excerpt"]:
        """Yield a copy with every piece changed. It and its stores are deleted after the block."""
        with tempfile.TemporaryDirectory(dir=self.folder, ignore_cleanup_errors=True) as name:
            folder, files = Path(name), []
            for entry, saved in self.files:
                pieces = (piece._replace(recording=change(piece)) for piece in _loaded(saved))
                files.append((entry, [_saved(piece, folder) for piece in pieces]))
            yield Excerpt(self.data, folder, files)

    def prepared(self, recipe: Recipe) -> Dataset | None:
        """Prepare the signals as any data set is, and give the records their splits again.

        Returns None if not one record is usable, as when all are flat.
        """
        entries = [
            replace(entry, load=partial(_load, saved), files=()) for entry, saved in self.files
        ]
        try:
            own = load_dataset({"name": "excerpt"}, recipe, self.folder, listed=Listing(entries))
        except TransientError:
            raise
        except UserError:
            return None
        about = self.data.records.set_index("record").loc[own.records["record"]]
        labels = {name: about[name].to_numpy() for name in ("source", "split", "population")}
        return replace(own, records=own.records.assign(**labels), by_session=self.data.by_session)
