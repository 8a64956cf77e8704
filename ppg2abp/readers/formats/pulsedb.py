"""PulseDB (Wang et al.): 10 s segments at 125 Hz, in a file a subject or a file a subset."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.formats import matlab
from ppg2abp.readers.formats.matlab import Cells
from ppg2abp.recording import Channel, Readings, Recording
from ppg2abp.tables.demographics import demographics

FS_HZ = 125.0
SEGMENT_S = 10.0
_BLOCK_SEGMENTS = 512
_ABOUT = ("Age", "Gender", "Height", "Weight")
UNTIMED = (
    "The segments have no times and are laid end to end, so the time since a calibration "
    "means nothing here, and a subject's stays may be joined."
)
Pieces = Iterator[tuple[float, Recording]]


def _struct(path: Path, file: Any, field: str) -> Any:
    """Return the file's MATLAB struct that has this field, and refuse a file with none."""
    for name in matlab.variables(file):
        if hasattr(file[name], "keys") and field in file[name]:
            return file[name]
    raise UserError(f"{path}: has no PulseDB field '{field}'. Use the published file.")


def _demographics_at(struct: Any, row: int, prefix: str = "") -> dict[str, float]:
    """Return the age, sex, height and weight in one row of a struct, as far as it has them."""
    found = {}
    for name in _ABOUT:
        if (dataset := struct.get(prefix + name)) is None:
            continue
        if name == "Gender":
            found[name] = Cells(dataset).text(row)
        elif dataset.dtype == object:
            found[name] = str(Cells(dataset)[row].flat[0])
        else:
            found[name] = str(dataset[np.unravel_index(row, dataset.shape)])
    return demographics(list(found), list(found.values()))


def _run_end(names: Cells, start: int) -> int:
    """Return the first row after `start` with another name, in a column that is grouped by name.

    This finds where a subject's or a hospital stay's rows end. The step is doubled and then halved,
    so that few of the names are read from the file.
    """
    name, inside, step = names.text(start), start, 1
    while inside + step < len(names) and names.text(inside + step) == name:
        inside, step = inside + step, 2 * step
    while (step := step // 2) > 0:
        if inside + step < len(names) and names.text(inside + step) == name:
            inside += step
    return inside + 1


def _rows_by_name(names: Cells) -> dict[str, Sequence[int]]:
    """Return the rows of each subject or hospital stay, from a PulseDB file's column of `names`.

    Each name costs a seek, and there are a million. Where each name's rows are together, as
    published, a few seeks a name will do. Otherwise all rows are read.
    """
    runs: dict[str, Sequence[int]] = {}
    start = 0
    while start < len(names) and (name := names.text(start)) not in runs:
        stop = _run_end(names, start)
        runs[name], start = range(start, stop), stop
    if start == len(names):
        return runs
    scattered: dict[str, list[int]] = {}
    for row in range(len(names)):
        scattered.setdefault(names.text(row), []).append(row)
    return dict(scattered)


def _check_rows(path: Path, names: Cells, subject: str, rows: Sequence[int]) -> None:
    """Refuse a PulseDB file unless `names` gives `subject` on every one of these rows.

    The rows were found from a few of their names, assuming that each subject's are together.
    Another person's or hospital stay's segment must never pass as this one's.
    """
    for row in rows:
        if names.text(row) != subject:
            raise UserError(
                f"{path}: row {row + 1} is {names.text(row)}, amid the rows of {subject}. "
                "Keep those rows together, as published."
            )


def list_subjects(path: Path) -> dict[str, tuple[Sequence[int], dict[str, float]]]:
    """Return each subject's rows and demographics in a PulseDB file of many subjects.

    That is a subset file, which holds their segments, or an info file, which only lists them.
    """
    with matlab.open_hdf5(path) as file:
        field, prefix = ("Subject", "") if "Subset" in file else ("Subj_Name", "Subj_")
        struct = _struct(path, file, field)
        return {
            subject: (rows, _demographics_at(struct, rows[0], prefix))
            for subject, rows in _rows_by_name(Cells(struct[field])).items()
        }


def segment_demographics(path: Path) -> dict[str, float]:
    """Return the age, sex, height and weight in PulseDB's file of one subject, where given."""
    with matlab.open_hdf5(path) as file:
        return _demographics_at(_struct(path, file, "PPG_F"), 0)


def list_stays(path: Path) -> dict[str, Sequence[int]]:
    """Return the positions of each hospital stay's segments in a subject's PulseDB file."""
    with matlab.open_hdf5(path) as file:
        struct = _struct(path, file, "PPG_F")
        return _rows_by_name(Cells(struct["CaseID"])) if "CaseID" in struct else {}


def listed_segments(info: Path, subject: str, rows: Sequence[int]) -> list[int]:
    """Return which segments of a subject's PulseDB file are listed on these `rows` of `info`.

    An info file lists the segments of a published subset, one a row. The positions count from 0.
    """
    with matlab.open_hdf5(info) as file:
        struct = _struct(info, file, "Subj_SegIDX")
        _check_rows(info, Cells(struct["Subj_Name"]), subject, rows)
        numbers = Cells(struct["Subj_SegIDX"])
        return [int(numbers[row].flat[0]) - 1 for row in rows]


def _piece(
    name: str,
    signals: Sequence[np.ndarray],
    labels: Sequence[float],
    person: dict[str, float],
    timed: bool,
) -> Recording:
    """Make a recording of one 10 s segment of the PulseDB data set.

    `signals` are the PPG, the ABP and perhaps the ECG. `labels` are the SBP and DBP, or nothing.
    Unless the segment's true time is known (`timed`), a note says that it is not.
    """
    ppg, abp, *ecg = (values.ravel() for values in signals)
    recording = Recording(ppg, FS_HZ, abp, None, name, "pulsedb", population="bedside")
    recording.person, recording.notes = dict(person), [] if timed else [UNTIMED]
    recording.channels = {"ecg": Channel(ecg[0], FS_HZ)} if ecg else {}
    if labels:  # repeated as beats, so that every window of the segment gets them
        time_s = np.arange(0, SEGMENT_S, 0.25)
        sbp, dbp, mean = (np.full(time_s.size, value) for value in (*labels, abp.mean()))
        recording.readings = Readings(time_s, sbp, dbp, mean, "beats")
    return recording


def _consecutive(rows: Sequence[int]) -> Iterator[range]:
    """Group rows that follow each other, into runs that are short enough to load at once."""
    run = range(0)
    for row in rows:
        if run and (row != run.stop or len(run) == _BLOCK_SEGMENTS):
            yield run
            run = range(0)
        run = range(run.start if run else row, row + 1)
    if run:
        yield run


def read_subset(
    path: Path,
    subject: str,
    rows: Sequence[int],
    channels: Sequence[str] = (),
    published: bool = False,
) -> Pieces:
    """Yield a subject's 10 s segments in a PulseDB subset file, as (start in seconds, recording).

    The file has no times, so the segments are laid end to end. With `published`, each has PulseDB's
    own SBP and DBP as its readings.
    """
    with matlab.open_hdf5(path) as file:
        struct = _struct(path, file, "Signals")
        _check_rows(path, Cells(struct["Subject"]), subject, rows)
        signals, person = struct["Signals"], _demographics_at(struct, rows[0])
        if signals.shape[1] != 3:
            raise UserError(f"{path}: Signals is not ECG, PPG and ABP. Use the published file.")
        label_fields = ("SBP", "DBP") if published else ()
        pressures = [_struct(path, file, field)[field] for field in label_fields]
        first_signal = 0 if "ecg" in channels else 1  # the order is ECG, PPG, ABP
        start_s = 0.0
        # Neighbouring rows share compressed chunks, so they are fetched together.
        for run in _consecutive(rows):
            block = signals[:, first_signal:, run.start : run.stop]
            block = block.T.astype(np.float32, order="C")  # HDF5 reverses MATLAB's axes
            for row, (*ecg, ppg, abp) in zip(run, block, strict=True):
                labels = [each[np.unravel_index(row, each.shape)] for each in pressures]
                name = f"{path.name}#{row}"
                yield start_s, _piece(name, [ppg, abp, *ecg], labels, person, timed=False)
                start_s += SEGMENT_S


def _true_starts_s(struct: Any, indices: Sequence[int]) -> np.ndarray | None:
    """Return when the PulseDB segments at `indices` start; None if absent or overlapping."""
    if "T" not in struct:
        return None
    times = Cells(struct["T"])
    starts_s = np.array([times[index].flat[0] for index in indices])
    return starts_s if np.all(np.diff(starts_s) > SEGMENT_S - 0.1) else None


def read_segments(
    path: Path,
    indices: Sequence[int] | None = None,
    channels: Sequence[str] = (),
    published: bool = False,
) -> Pieces:
    """Yield the 10 s segments in a subject's PulseDB file, as (start in seconds, recording).

    These are all of them, or those at `indices`, and must be from one hospital stay. With
    `published`, each has PulseDB's own SBP and DBP as its readings.
    """
    with matlab.open_hdf5(path) as file:
        struct = _struct(path, file, "PPG_F")
        signals = [Cells(struct["PPG_F"]), Cells(struct["ABP_Raw"])]
        if "ecg" in channels and "ECG_F" in struct:
            signals.append(Cells(struct["ECG_F"]))
        label_fields = ("SegSBP", "SegDBP") if published else ()
        pressures = [Cells(_struct(path, file, field)[field]) for field in label_fields]
        indices = range(len(signals[0])) if indices is None else sorted(set(indices))
        if "CaseID" in struct:
            stays = Cells(struct["CaseID"])
            _check_rows(path, stays, stays.text(indices[0]), indices)
        person, starts_s = _demographics_at(struct, indices[0]), _true_starts_s(struct, indices)
        timed = starts_s is not None
        if starts_s is None:
            starts_s = SEGMENT_S * np.arange(len(indices))
        for index, start_s in zip(indices, starts_s, strict=True):
            values = [cells[index] for cells in signals]
            labels = [cells[index].flat[0] for cells in pressures]
            yield float(start_s), _piece(f"{path.name}#{index}", values, labels, person, timed)


def read_listed(
    path: Path,
    info: Path,
    subject: str,
    rows: Sequence[int],
    channels: Sequence[str] = (),
    published: bool = False,
) -> Pieces:
    """Yield a subject's PulseDB segments in a published subset, as (start in seconds, recording).

    `path` is the subject's file. `info` lists the subset's segments, and these `rows` of it are the
    subject's. With `published`, each segment has PulseDB's own SBP and DBP as its readings.
    """
    return read_segments(path, listed_segments(info, subject, rows), channels, published)


def _detect(path: Path) -> bool:
    """Tell whether a version 7.3 file holds PulseDB's segments or one of its subsets."""
    if matlab.version(path) != "7.3":
        return False
    try:
        with matlab.open_hdf5(path) as file:
            return "Subj_Wins" in file or "Subset" in file
    except UserError:
        return True  # reading names the fault, without ending a search of its folder


def _read(path: Path, options: Options) -> Recording:
    """Read one 10 s segment of a PulseDB file: the one at the position that `column=` gives."""
    with matlab.open_hdf5(path) as file:
        subset = "Subset" in file
        cells = Cells(file["Subset/Subject" if subset else "Subj_Wins/PPG_F"])
        row = matlab.chosen_record(path, len(cells), options.column, "separate 10 s segments")
        if subset:
            ((_, recording),) = read_subset(path, cells.text(row), [row], options.channels)
        else:
            ((_, recording),) = read_segments(path, [row], options.channels)
    recording.notes.clear()  # they are about segments laid end to end
    return recording


READER = Reader("pulsedb", _detect, _read, "bedside")
