"""The UCI cuff-less set (Kachuee et al.): PPG, ABP and ECG at 125 Hz, in .mat parts or as CSV."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import io

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader, refuse_column
from ppg2abp.readers.formats import matlab
from ppg2abp.readers.limits import decoding
from ppg2abp.recording import Channel, Recording
from ppg2abp.tables.text import read_table

FS_HZ = 125.0
_VARIABLE = re.compile(r"p|part_?\d+", re.IGNORECASE)


def count_records(path: Path) -> int:
    """Return the number of records in a .mat file of the UCI cuff-less data set, or else 0."""
    version = matlab.version(path)
    if version == "7.3":
        with matlab.open_hdf5(path) as file:
            name = next(filter(_VARIABLE.fullmatch, file), None)
            return file[name].size if name and getattr(file[name], "dtype", None) == "O" else 0
    if version == "5":
        with decoding(path, "MATLAB"):
            for name, shape, kind in io.whosmat(path, appendmat=False):
                if kind == "cell" and _VARIABLE.fullmatch(name):
                    return int(np.prod(shape))
    return 0


@lru_cache(maxsize=1)
def _whole_part(path: Path, modified_ns: int) -> np.ndarray:
    """Load all records in a version 5 .mat file of the UCI cuff-less data set.

    They cannot be read singly, so the last file is cached to spare loading it for each record.
    `modified_ns` is only there to renew the cache when the file changes.
    """
    content = io.loadmat(path, appendmat=False)
    return content[next(filter(_VARIABLE.fullmatch, content))].ravel()


def _recording(name: str, rows: Sequence[np.ndarray], channels: Sequence[str]) -> Recording:
    """Make a recording of a UCI cuff-less record's three `rows`: PPG, ABP and ECG.

    The ECG is kept only if `channels` asks for it.
    """
    ppg, abp, ecg = (row.copy() for row in rows)
    further = {"ecg": Channel(ecg, FS_HZ)} if "ecg" in channels else {}
    return Recording(ppg, FS_HZ, abp, None, name, "uci", channels=further, population="bedside")


def read_record(path: Path, index: int, channels: Sequence[str] = ()) -> Recording:
    """Read the record at `index` in a .mat file of the UCI cuff-less data set."""
    if matlab.version(path) == "5":
        with decoding(path, "MATLAB"):
            rows = np.asarray(_whole_part(path, path.stat().st_mtime_ns)[index], float)
    else:
        with matlab.open_hdf5(path) as file:
            cells = matlab.Cells(file[next(filter(_VARIABLE.fullmatch, file))])
            rows = np.asarray(cells[index], float).T
    name = f"{path.name}#{index:04d}"
    if rows.ndim != 2 or len(rows) != 3:
        raise UserError(
            f"{path.parent / name}: has shape {rows.shape}, not the three rows PPG, ABP and ECG. "
            "Use the published file."
        )
    return _recording(name, list(rows), channels)


def read_csv(path: Path, channels: Sequence[str] = ()) -> Recording:
    """Read a UCI cuff-less record saved as CSV, and refuse rows unlike PPG, ABP and ECG."""
    table = read_table(path)
    if not table.transposed or len(table.columns) != 3:
        raise UserError(
            f"{path}: is not three long rows of PPG, ABP and ECG. For another table, use "
            "data=manifest."
        )
    ppg, abp, ecg = (table.numbers(row) for row in range(3))
    # Three rows could as well be R, G and B; only these have one row far above the other two.
    levels = [np.median(np.abs(np.nan_to_num(row))) for row in (ppg, abp, ecg)]
    if not (levels[0] < 10 and 20 < levels[1] < 300 and levels[2] < 10):
        raise UserError(
            f"{path}: its rows lie near {levels[0]:.3g}, {levels[1]:.3g} and {levels[2]:.3g}, "
            "unlike PPG, ABP in mmHg and ECG. Keep the rows in that order."
        )
    if np.all(np.diff(ecg) >= 0) and np.ptp(ecg) > 0:
        raise UserError(f"{path}: its third row only rises, as times do. Use data=manifest.")
    return _recording(path.stem, [ppg, abp, ecg], channels)


def _detect(path: Path) -> bool:
    """Tell whether a file is of the UCI cuff-less data set: a .mat, or a CSV of three long rows."""
    if matlab.version(path):
        try:
            return count_records(path) > 0
        except UserError:
            return True  # reading names the fault, without ending a search of its folder
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if max(map(len, file.read(8000).splitlines()), default=0) < 1000:
            return False
    try:
        read_csv(path)
    except UserError:
        return False
    return True


def _read(path: Path, options: Options) -> Recording:
    """Read one UCI cuff-less record: a CSV, or the one in a .mat file that `column=` numbers."""
    if matlab.version(path):
        index = matlab.chosen_record(path, count_records(path), options.column, "records")
        return read_record(path, index, options.channels)
    refuse_column(path, options, "the first row")
    return read_csv(path, options.channels)


READER = Reader("uci", _detect, _read, "bedside")
