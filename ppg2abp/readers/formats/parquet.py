"""A table in a Parquet file. A column is read only when it is asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.formats import table
from ppg2abp.readers.formats.table.other_content import other_content
from ppg2abp.readers.limits import check_samples, check_size, decoding
from ppg2abp.readers.signals import columns
from ppg2abp.recording import Recording
from ppg2abp.tables.arrays import HEAD_ROWS, ArrayTable
from ppg2abp.tables.decoding import first_bytes
from ppg2abp.tables.zones import find_zone

MAX_FILE_BYTES = 4 * 2**30
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def _values(column: Any) -> np.ndarray:
    """Return an Arrow column's numbers as floats, its times as seconds, and all else as text."""
    import pyarrow as pa

    kind = column.type
    if hasattr(kind, "unit"):  # a moment, a duration or a time of day
        counts = column.cast(f"int{kind.bit_width}").to_numpy(zero_copy_only=False)
        return counts / _PER_SECOND[kind.unit]
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return column.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    return np.array(["" if cell is None else str(cell) for cell in column.to_pylist()], object)


def _column(file: Any, name: str) -> np.ndarray:
    """Read one whole column of a Parquet file."""
    return _values(file.read([name], use_threads=False).column(0))


def _label(field: Any) -> str:
    """Return a field's column name. Times gain their unit, and pandas' index of them is `time`."""
    if not hasattr(field.type, "unit"):
        return field.name
    return "time (s)" if field.name.startswith("__index") else f"{field.name} (s)"


@contextmanager
def _opened(path: Path) -> Iterator[tuple[ArrayTable, dict[str, Any]]]:
    """Open a Parquet file as a table whose columns load on demand.

    Yields the table, and the Arrow type of each column of times by its name.
    """
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    check_size(path, MAX_FILE_BYTES)
    # Given a name, pyarrow would take it for the address of a file system.
    with decoding(path, "Parquet"), path.open("rb") as stream:
        file = ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
        check_samples(path, file.metadata.num_rows)
        fields = {
            _label(field): field
            for field in file.schema_arrow
            if not pa.types.is_nested(field.type) and not _label(field).startswith("__index")
        }
        lists = [field.name for field in file.schema_arrow if pa.types.is_nested(field.type)]
        has_flat_ppg = any(word in name.lower() for name in fields for word in columns.PPG)
        if lists and not has_flat_ppg:
            raise UserError(
                f"{path}: '{lists[0]}' holds a list in each row. Save one sample a row."
            )
        if not fields or not file.metadata.num_rows:
            raise UserError(f"{path}: has no rows of samples. Export it again.")
        names = [field.name for field in fields.values()]
        first = next(file.iter_batches(HEAD_ROWS, columns=names, use_threads=False))
        head = {label: _values(first.column(field.name)) for label, field in fields.items()}
        loads = {label: partial(_column, file, field.name) for label, field in fields.items()}
        times = {label: f.type for label, f in fields.items() if hasattr(f.type, "unit")}
        yield ArrayTable(str(path), head, file.metadata.num_rows, loads), times


def holds_signal(path: Path) -> bool:
    """Tell whether a Parquet file may hold a PPG, and not results or labels."""
    with _opened(path) as (found, _):
        return other_content(found, path) is None


def _read(path: Path, options: Options) -> Recording:
    """Read a Parquet file as any table, with its first column of times as the clock."""
    with _opened(path) as (found, times):
        if times and options.time_column is None:
            options = replace(options, time_column=next(iter(times)))
        recording = table.from_table(found, path, options)
        clock_type = times.get(found.find(str(options.time_column)) or "")
    recording.format = "parquet"
    if recording.start_time and clock_type is not None:
        # Arrow counts from UTC where a column has a zone, and on the wall clock where it has none.
        zone = find_zone(clock_type.tz) if getattr(clock_type, "tz", None) else None
        start = recording.start_time
        recording.start_time = start.astimezone(zone) if zone else start.replace(tzinfo=None)
    return recording


READER = Reader("parquet", lambda path: first_bytes(path, 4) == b"PAR1", _read)
