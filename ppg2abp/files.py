"""Writing files so that a crash leaves the old content or the new, never half of one."""

import hashlib
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppg2abp.errors import readable

if TYPE_CHECKING:
    import pandas as pd


def packaged(folder: str) -> Path:
    """Return the path of `configs` or `checkpoints`: in the package, or beside it in a checkout."""
    here = Path(__file__).resolve().parent
    return here / folder if (here / folder).is_dir() else here.parent / folder


def user_path(path: str | Path) -> Path:
    """Return a path that a user typed, with `~` expanded.

    Path's own `expanduser` fails on a name such as Excel's `~$study.xlsx`.
    """
    return Path(os.path.expanduser(path))  # noqa: PTH111


def stamps(files: Iterable[str | Path]) -> list[tuple[int, int]]:
    """Return the size and time of each file that exists, which show whether it has changed."""
    found = [file.stat() for file in map(Path, files) if file.exists()]
    return [(stat.st_size, stat.st_mtime_ns) for stat in found]


def fingerprint(file: Path) -> str:
    """Return a short hash of a file's bytes, by which a calibration knows its checkpoint."""
    return hashlib.sha256(file.read_bytes()).hexdigest()[:16]


def cache_root() -> Path:
    """Return the folder in which prepared data is kept, unless `cache_dir` says otherwise."""
    if chosen := os.environ.get("PPG2ABP_CACHE"):
        return user_path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ppg2abp"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has succeeded."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        error.filename = str(path)  # a full disk names no file
        raise
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    """Write a file atomically, so that a crash leaves its old content or the new."""
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write text atomically as UTF-8, even if it holds a file's name that is not UTF-8."""
    write_bytes(path, readable(text).encode(errors="replace"))


def plain(value: Any) -> Any:
    """Convert a value, with all that it holds, to JSON's types. NaN and infinity become None."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):  # an array, a tensor or one of numpy's numbers
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path | str) else value


def write_json(path: Path, content: Any) -> None:
    """Write a value atomically as indented JSON. Arrays become lists, and NaN becomes null."""
    write_text(path, json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n")


def write_csv(
    path: Path, table: "pd.DataFrame | Iterable[pd.DataFrame]", decimals: int = 3
) -> None:
    """Write a table atomically as CSV, or the pieces of one that is too large to hold.

    Floats are rounded to `decimals`, and no text is left that a spreadsheet would run.
    """
    pieces: Any = [table] if hasattr(table, "columns") else table
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for number, piece in enumerate(pieces):
            # Not pyarrow's writer, though it is faster: it spells 120.0 as 120 and True as true,
            # so a column could read back as another type.
            _for_csv(piece, decimals).to_csv(file, index=False, header=number == 0)


def _for_csv(table: "pd.DataFrame", decimals: int) -> "pd.DataFrame":
    """Return a copy of a table with its floats rounded, and its text safe from spreadsheets."""
    import pandas as pd  # slow to import, and --help needs this module

    cells: dict[int, Any] = {}  # by position, as two columns may share a name
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "f":
            cells[position] = column.round(decimals).array
        elif column.dtype.kind in "iubm":  # integers, booleans and durations hold no text
            cells[position] = column.array
        else:
            cells[position] = [_without_formula(cell) for cell in column]
    return pd.DataFrame(cells).set_axis(table.rename(columns=_without_formula).columns, axis=1)


def _without_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula, to keep it text."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell


def write_parquet(path: Path, table: "pd.DataFrame") -> None:
    """Write a table atomically, in a form that reads back with the same types."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        table.to_parquet(file)
