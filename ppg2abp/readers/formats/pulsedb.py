"""PulseDB (Wang et al.): 10 s segments at 125 Hz, in a file a subject or a file a subset."""

from collections.abc import Iterator, Sequence
from itertools import groupby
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
    for name in matlab.variables(file):
        if hasattr(file[name], "keys") and field in file[name]:
            return file[name]
    raise UserError(f"{path}: has no PulseDB field '{field}'. Use the published file.")


def _about(struct: Any, row: int, prefix: str = "") -> dict[str, float]:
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
    """Where the subject of row `start` ends, by doubling the step and then halving it."""
    name, inside, step = names.text(start), start, 1
    while inside + step < len(names) and names.text(inside + step) == name:
        inside, step = inside + step, 2 * step
    while (step := step // 2) > 0:
        if inside + step < len(names) and names.text(inside + step) == name:
            inside += step
    return inside + 1


def _rows_by_name(names: Cells) -> dict[str, Sequence[int]]:
    """Each name costs a seek, and there are a million. In order, a few a subject will do."""
    runs: dict[str, Sequence[int]] = {}
    start = 0
    while start < len(names):
        if (name := names.text(start)) in runs:
            scattered: dict[str, list[int]] = {}
            for row in range(len(names)):
                scattered.setdefault(names.text(row), []).append(row)
            return dict(scattered)
        runs[name] = range(start, start := _run_end(names, start))
    return runs


def _check_rows(path: Path, names: Cells, subject: str, rows: Sequence[int]) -> None:
    """The listing looked at few rows; another person's or stay's must never pass as this one's."""
    for row in rows:
        if names.text(row) != subject:
            raise UserError(
                f"{path}: row {row + 1} is {names.text(row)}, amid the rows of {subject}. "
                "Keep those rows together, as published."
            )


def list_subjects(path: Path) -> dict[str, tuple[Sequence[int], dict[str, float]]]:
    """Each subject's rows and demographics, in a subset file or an info file."""
    with matlab.open_hdf5(path) as file:
        field, prefix = ("Subject", "") if "Subset" in file else ("Subj_Name", "Subj_")
        struct = _struct(path, file, field)
        return {
            subject: (rows, _about(struct, rows[0], prefix))
            for subject, rows in _rows_by_name(Cells(struct[field])).items()
        }


def segment_demographics(path: Path) -> dict[str, float]:
    with matlab.open_hdf5(path) as file:
        return _about(_struct(path, file, "PPG_F"), 0)


def list_stays(path: Path) -> dict[str, Sequence[int]]:
    """The positions of each stay's segments in a subject's file, by CaseID."""
    with matlab.open_hdf5(path) as file:
        struct = _struct(path, file, "PPG_F")
        return _rows_by_name(Cells(struct["CaseID"])) if "CaseID" in struct else {}


def listed_segments(info: Path, subject: str, rows: Sequence[int]) -> list[int]:
    """The positions in a subject's file that these rows of an info file name."""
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
    """`signals` are the PPG, the ABP and perhaps the ECG; `labels` the SBP and DBP, or nothing."""
    ppg, abp, *ecg = (values.ravel() for values in signals)
    recording = Recording(ppg, FS_HZ, abp, None, name, "pulsedb", population="bedside")
    recording.person, recording.notes = dict(person), [] if timed else [UNTIMED]
    recording.channels = {"ecg": Channel(ecg[0], FS_HZ)} if ecg else {}
    if labels:  # repeated as beats, so that every window of the segment gets them
        time_s = np.arange(0, SEGMENT_S, 0.25)
        sbp, dbp, mean = (np.full(time_s.size, value) for value in (*labels, abp.mean()))
        recording.readings = Readings(time_s, sbp, dbp, mean, "beats")
    return recording


def read_subset(
    path: Path,
    subject: str,
    rows: Sequence[int],
    channels: Sequence[str] = (),
    published: bool = False,
) -> Pieces:
    """With `published`, each segment has PulseDB's own SBP and DBP as its readings."""
    with matlab.open_hdf5(path) as file:
        struct = _struct(path, file, "Signals")
        _check_rows(path, Cells(struct["Subject"]), subject, rows)
        signals, person = struct["Signals"], _about(struct, rows[0])
        if signals.shape[1] != 3:
            raise UserError(f"{path}: Signals is not ECG, PPG and ABP. Use the published file.")
        pressures = [_struct(path, file, name)[name] for name in ("SBP", "DBP") * published]
        # Neighbouring rows share compressed chunks, so they are fetched together.
        for _, group in groupby(
            enumerate(rows), lambda at: (at[1] - at[0], at[0] // _BLOCK_SEGMENTS)
        ):
            run = list(group)
            span = slice(run[0][1], run[-1][1] + 1)
            # HDF5 reverses MATLAB's axes.
            block = signals[:, int("ecg" not in channels) :, span].T.astype(np.float32, order="C")
            for (number, row), (*ecg, ppg, abp) in zip(run, block, strict=True):
                labels = [each[np.unravel_index(row, each.shape)] for each in pressures]
                piece = _piece(f"{path.name}#{row}", [ppg, abp, *ecg], labels, person, timed=False)
                yield number * SEGMENT_S, piece


def read_segments(
    path: Path,
    indices: Sequence[int] | None = None,
    channels: Sequence[str] = (),
    published: bool = False,
) -> Pieces:
    """The segments of one stay: all in the file, or those at these positions from 0."""
    with matlab.open_hdf5(path) as file:
        struct = _struct(path, file, "PPG_F")
        fields = ["PPG_F", "ABP_Raw"] + ["ECG_F"] * ("ecg" in channels and "ECG_F" in struct)
        signals = [Cells(struct[field]) for field in fields]
        pressures = [
            Cells(_struct(path, file, field)[field]) for field in ("SegSBP", "SegDBP") * published
        ]
        indices = range(len(signals[0])) if indices is None else sorted(set(indices))
        if "CaseID" in struct:
            _check_rows(path, stays := Cells(struct["CaseID"]), stays.text(indices[0]), indices)
        timed, person = "T" in struct, _about(struct, indices[0])
        if timed:
            times = Cells(struct["T"])
            starts_s = np.array([times[index].flat[0] for index in indices])
            timed = bool(np.all(np.diff(starts_s) > SEGMENT_S - 0.1))
        if not timed:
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
    return read_segments(path, listed_segments(info, subject, rows), channels, published)


def _detect(path: Path) -> bool:
    if matlab.version(path) != "7.3":
        return False
    try:
        with matlab.open_hdf5(path) as file:
            return "Subj_Wins" in file or "Subset" in file
    except UserError:
        return True  # as for a broken UCI part


def _read(path: Path, options: Options) -> Recording:
    with matlab.open_hdf5(path) as file:
        subset = "Subset" in file
        cells = Cells(file["Subset/Subject" if subset else "Subj_Wins/PPG_F"])
        row = matlab.chosen_record(path, len(cells), options.column, "separate 10 s segments")
        if subset:
            ((_, recording),) = read_subset(path, cells.text(row), [row], options.channels)
        else:
            ((_, recording),) = read_segments(path, [row], options.channels)
    recording.notes.clear()
    return recording


READER = Reader("pulsedb", _detect, _read, "bedside")
