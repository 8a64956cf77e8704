"""PulseDB (Wang et al.): 10 s segments at 125 Hz, in a file a subject or a file a subset."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers import matlab
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.matlab import Cells
from ppg2abp.recording import Recording
from ppg2abp.tables.demographics import demographics

FS_HZ = 125.0
SEGMENT_S = 10.0
_BLOCK_SEGMENTS = 512
_ABOUT = ("Age", "Gender", "Height", "Weight")
UNTIMED = (
    "The segments have no times and are laid end to end, so the time since a calibration "
    "means nothing here."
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


def _rows_by_subject(names: Cells) -> dict[str, Sequence[int]]:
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
    """The listing looked at few rows; another person's must never pass as this subject's."""
    for row in rows:
        if names.text(row) != subject:
            raise UserError(
                f"{path}: row {row + 1} is {names.text(row)}, amid the rows of {subject}. "
                "Keep each subject's rows together, as published."
            )


def list_subjects(path: Path) -> dict[str, tuple[Sequence[int], dict[str, float]]]:
    """Each subject's rows and demographics, in a subset file or an info file."""
    with matlab.open_hdf5(path) as file:
        field, prefix = ("Subject", "") if "Subset" in file else ("Subj_Name", "Subj_")
        struct = _struct(path, file, field)
        return {
            subject: (rows, _about(struct, rows[0], prefix))
            for subject, rows in _rows_by_subject(Cells(struct[field])).items()
        }


def segment_demographics(path: Path) -> dict[str, float]:
    with matlab.open_hdf5(path) as file:
        return _about(_struct(path, file, "PPG_F"), 0)


def _piece(name: str, ppg: np.ndarray, abp: np.ndarray, timed: bool) -> Recording:
    notes = [] if timed else [UNTIMED]
    return Recording(ppg.ravel(), FS_HZ, abp.ravel(), name=name, format="pulsedb", notes=notes)


def read_subset(path: Path, subject: str, rows: Sequence[int]) -> Pieces:
    with matlab.open_hdf5(path) as file:
        struct = _struct(path, file, "Signals")
        _check_rows(path, Cells(struct["Subject"]), subject, rows)
        signals = struct["Signals"]
        if signals.shape[1] != 3:
            raise UserError(f"{path}: Signals is not ECG, PPG and ABP. Use the published file.")
        # Neighbouring rows share compressed chunks, so they are fetched together.
        for _, group in groupby(
            enumerate(rows), lambda at: (at[1] - at[0], at[0] // _BLOCK_SEGMENTS)
        ):
            run = list(group)
            span = slice(run[0][1], run[-1][1] + 1)
            # HDF5 reverses MATLAB's axes.
            block = signals[:, 1:, span].T.astype(np.float32, order="C")
            for (number, row), (ppg, abp) in zip(run, block, strict=True):
                yield number * SEGMENT_S, _piece(f"{path.name}#{row}", ppg, abp, timed=False)


def read_segments(path: Path, indices: Sequence[int] | None = None) -> Pieces:
    """A subject's segments: all of them, or those at these positions from 0."""
    with matlab.open_hdf5(path) as file:
        struct = _struct(path, file, "PPG_F")
        ppg, abp = Cells(struct["PPG_F"]), Cells(struct["ABP_Raw"])
        indices = range(len(ppg)) if indices is None else sorted(set(indices))
        timed = "T" in struct
        if timed:
            times = Cells(struct["T"])
            starts_s = np.array([times[index].flat[0] for index in indices])
            timed = bool(np.all(np.diff(starts_s) > SEGMENT_S - 0.1))  # not so across two stays
        if not timed:
            starts_s = SEGMENT_S * np.arange(len(indices))
        for index, start_s in zip(indices, starts_s, strict=True):
            yield float(start_s), _piece(f"{path.name}#{index}", ppg[index], abp[index], timed)


def read_listed(path: Path, info: Path, subject: str, rows: Sequence[int]) -> Pieces:
    """The segments of a subject's file that these rows of an info file name."""
    with matlab.open_hdf5(info) as file:
        struct = _struct(info, file, "Subj_SegIDX")
        _check_rows(info, Cells(struct["Subj_Name"]), subject, rows)
        numbers = Cells(struct["Subj_SegIDX"])
        indices = [int(numbers[row].flat[0]) - 1 for row in rows]
    return read_segments(path, indices)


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
        pieces = read_subset(path, cells.text(row), [row]) if subset else read_segments(path, [row])
        ((_, recording),) = pieces
    recording.notes.clear()
    return recording


READER = Reader("pulsedb", _detect, _read, "bedside")
