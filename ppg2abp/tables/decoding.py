"""Opening a file as text, whatever its encoding; a workbook's sheets come out as text too."""

import codecs
import csv
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import IO, Any

from ppg2abp.errors import NotFoundError, UserError

MAX_WORKBOOK_BYTES = 256 * 2**20
# zipfile raises RuntimeError for a password or a method that it lacks.
READ_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    UnicodeError,
    csv.Error,
    zipfile.BadZipFile,
    zlib.error,
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# A table may be a member of a zip, and is then streamed from it.
Source = Path | zipfile.Path
Opener = Callable[[], IO[str]]


def first_bytes(path: Source, count: int = 65_536) -> bytes:
    """The start of a file; nothing for a folder or a path that is not there."""
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(count)


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that starts with `head`; None if it is not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > 0.4 * len(head) and head[1 - start :: 2].count(0) < 4:
            return encoding
    # A serial line gives a few stray bytes, above all as it opens.
    text = head.strip(b"\0")
    stray = len(re.findall(rb"[\x00-\x08\x0e-\x19]", text))
    if stray and (stray > 0.005 * len(text) or text.count(b"\n") < 20 + stray):
        return None
    # Western text often decodes as Japanese too, but seldom has three high bytes in a row.
    for encoding in ("utf-8", "cp932") if re.search(rb"[\x80-\xff]{3}", head) else ("utf-8",):
        try:
            codecs.getincrementaldecoder(encoding)().decode(head)
        except UnicodeDecodeError:
            continue
        return encoding
    return "cp1252"


def check_unpacked(name: object, members: Iterable[zipfile.ZipInfo], limit: int) -> None:
    """Refuse an archive by its declared size; `zipfile` never yields more than is declared."""
    if (size := sum(member.file_size for member in members)) > limit:
        raise UserError(
            f"{name}: unpacks to {size / 2**20:,.0f} MiB, past the limit of {limit / 2**20:,.0f}. "
            "Split it into shorter recordings."
        )


def is_workbook(path: Source) -> bool:
    if not isinstance(path, Path) or first_bytes(path, 2) != b"PK":
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except READ_ERRORS:
        return False


def as_text(rows: Iterable[Iterable[Any]]) -> Opener:
    """Rows as tab-separated text."""
    buffer = io.StringIO()
    csv.writer(buffer, delimiter="\t", lineterminator="\n").writerows(rows)
    text = buffer.getvalue()
    return lambda: io.StringIO(text)


def _cell(value: Any) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).split())


def _sheets(path: Source) -> Iterator[tuple[str | None, Opener]]:
    import openpyxl

    with path.open("rb") as stream:
        check_unpacked(path, zipfile.ZipFile(stream).infolist(), MAX_WORKBOOK_BYTES)
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
                sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                texts = []
                for sheet in sheets:
                    sheet.reset_dimensions()  # some writers declare a wrong size
                    rows = ([_cell(value) for value in row] for row in sheet.values)
                    texts.append(as_text(row if any(row) else [] for row in rows))
        except Exception as error:  # openpyxl has no error type of its own for damage
            raise UserError(f"{path}: damaged workbook ({error}). Save it as CSV.") from error
    for sheet, text in zip(sheets, texts, strict=True):
        yield (sheet.title if len(sheets) > 1 else None), text


def open_text(path: Source) -> list[tuple[str | None, Opener]]:
    """The texts in a file: one, or a workbook's sheets, which are named if there are several."""
    if not path.exists():
        raise NotFoundError(f"{path}: no such file. Check the path.")
    if not path.is_file():
        raise UserError(f"{path}: not a regular file. Name a CSV or xlsx file.")
    if is_workbook(path):
        return list(_sheets(path))
    encoding = encoding_of(first_bytes(path))
    if encoding is None:
        raise UserError(f"{path}: not a text table or an xlsx workbook. Save it as CSV.")
    return [(None, lambda: io.TextIOWrapper(path.open("rb"), encoding, errors="replace"))]
