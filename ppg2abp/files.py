"""Writing files so that a crash leaves the old content or the new, never half of one."""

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
    """`configs` or `checkpoints`: inside the package when installed, beside it in a checkout."""
    here = Path(__file__).resolve().parent
    return here / folder if (here / folder).is_dir() else here.parent / folder


def user_path(path: str | Path) -> Path:
    """With `~` expanded. Path's own method fails on a name such as Excel's `~$study.xlsx`."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def stamps(files: Iterable[str | Path]) -> list[tuple[int, int]]:
    """The sizes and times of the files that exist, which show whether they have changed."""
    found = [file.stat() for file in map(Path, files) if file.exists()]
    return [(stat.st_size, stat.st_mtime_ns) for stat in found]


def cache_root() -> Path:
    """Where prepared data is kept unless `cache_dir` says otherwise."""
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
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, readable(text).encode(errors="replace"))


def plain(value: Any) -> Any:
    """`value` in JSON's types; NaN and infinity become None."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path | str) else value


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n")


def _as_text(cell: Any) -> Any:
    # Spreadsheets run a cell that starts like a formula; an apostrophe keeps it text.
    formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if formula else cell


def _written(column: "pd.Series", decimals: int) -> Any:
    if column.dtype.kind == "f":
        return column.round(decimals).array
    return column.array if column.dtype.kind in "iubm" else [*map(_as_text, column)]


def write_csv(
    path: Path, table: "pd.DataFrame | Iterable[pd.DataFrame]", decimals: int = 3
) -> None:
    """A table, or the pieces of one that is too large to hold."""
    pieces: Any = [table] if hasattr(table, "columns") else table
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for number, piece in enumerate(pieces):
            safe = type(piece)(dict(enumerate(_written(x, decimals) for _, x in piece.items())))
            safe.columns = piece.rename(columns=_as_text).columns
            safe.to_csv(file, index=False, header=not number)
