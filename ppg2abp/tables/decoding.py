"""Opening a file as text, whatever its encoding; a workbook's sheets come out as text too."""

import csv
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable
from datetime import timedelta
from pathlib import Path
from typing import IO, Any, NamedTuple

import chardet

from ppg2abp.errors import NotFoundError, UserError

MAX_WORKBOOK_BYTES = 256 * 2**20
_HEAD_BYTES = 65_536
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
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Western, Japanese, Chinese, Korean and Cyrillic: the languages whose headings we know.
_CODE_PAGES = ("cp1252", "cp932", "gb18030", "euc-kr", "cp1251")
# Only the start of a file is looked at, and rarer letters may come later.
_SUPERSETS = {"ascii": "utf-8", "euc_kr": "cp949"}
# Printable ASCII from one space, digit or punctuation mark to another. \x1a ends a DOS file.
_ASCII_WORDS = re.compile(rb"(?:^|[\t-\r -?])[\t-\r\x1a -~]*(?:[\t-\r -?]|$)")

# A table may be a member of a zip, and is then streamed from it.
Source = Path | zipfile.Path
Opener = Callable[[], IO[str]]


class Text(NamedTuple):
    """A text file, or one sheet of a workbook. `open` gives a new stream each time."""

    name: str
    open: Opener
    guessed_code_page: str | None = None


def first_bytes(path: Source, count: int = _HEAD_BYTES) -> bytes:
    """Return the start of a file; nothing for a folder or a path that is not there."""
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(count)


def _encoding_sample(head: bytes) -> bytes:
    """Return the start of a file without its ASCII words, padded to its length with spaces.

    Rows of digits say nothing of the encoding, and would outweigh the few words that do. The
    length is kept, so that a serial line's stray bytes stay too rare to make the file binary.
    """
    if len(head) == _HEAD_BYTES:  # it may end in the middle of a letter
        head = head.rstrip(bytes(range(128, 256)))
    # A logger may pad its file with zeros. The first three can be part of a UTF-32 letter.
    head = head[: len(head.rstrip(b"\0")) + 3]
    # One Western word is added, or the accent in a lone José would pass for a Cyrillic letter.
    return (_ASCII_WORDS.sub(b",", head) + b" es ").ljust(len(head))[: len(head)]


def text_encoding(path: Source) -> str | None:
    """Return the likeliest encoding of a text file, or None if the file is not text."""
    return chardet.detect(
        _encoding_sample(first_bytes(path)),
        include_encodings=[*_UNICODE, *_CODE_PAGES],
        compat_names=False,
    )["encoding"]


def is_encoding(name: str) -> bool:
    """Return whether Python knows a text encoding of this name."""
    try:
        return bool("a".encode(name))
    except (LookupError, ValueError):
        return False


def check_encoding(name: str | None) -> None:
    """Refuse a value of `encoding=` that names no encoding."""
    if name is not None and not is_encoding(str(name)):
        raise UserError(
            f"encoding={name} is not known. Give a name such as cp1252, cp1251, gbk or shift_jis."
        )


def check_unpacked(name: object, members: Iterable[zipfile.ZipInfo], limit: int) -> None:
    """Refuse an archive that declares over `limit` bytes. `zipfile` never yields more than that."""
    if (size := sum(member.file_size for member in members)) > limit:
        raise UserError(
            f"{name}: unpacks to {size / 2**20:,.0f} MiB, past the limit of {limit / 2**20:,.0f}. "
            "Split it into shorter recordings."
        )


def is_workbook(path: Source) -> bool:
    """Return whether a file is an xlsx workbook, whatever its suffix."""
    if not isinstance(path, Path) or first_bytes(path, 2) != b"PK":
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except READ_ERRORS:
        return False


def as_text(rows: Iterable[Iterable[Any]]) -> Opener:
    """Return a function that opens these rows as tab-separated text."""
    buffer = io.StringIO()
    csv.writer(buffer, delimiter="\t", lineterminator="\n").writerows(rows)
    text = buffer.getvalue()
    return lambda: io.StringIO(text)


def _cell_text(value: Any) -> str:
    """Return a workbook's cell as one line of text, with a duration as h:mm:ss."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).split())


def _sheet_text(sheet: Any) -> Opener:
    """Return an openpyxl sheet as tab-separated text, with a blank line for each empty row."""
    sheet.reset_dimensions()  # some writers declare a wrong size
    rows = ([_cell_text(value) for value in row] for row in sheet.values)
    return as_text(row if any(row) else [] for row in rows)


def _workbook_texts(path: Source) -> list[Text]:
    """Return the visible sheets of an xlsx workbook. Several are named by their titles."""
    import openpyxl

    with path.open("rb") as stream:
        check_unpacked(path, zipfile.ZipFile(stream).infolist(), MAX_WORKBOOK_BYTES)
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
                sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                if len(sheets) == 1:
                    return [Text(str(path), _sheet_text(sheets[0]))]
                return [Text(f"{path} (sheet '{s.title}')", _sheet_text(s)) for s in sheets]
        except Exception as error:  # openpyxl has no error type of its own for damage
            raise UserError(f"{path}: damaged workbook ({error}). Save it as CSV.") from error


def open_text(path: Source, encoding: str | None = None) -> list[Text]:
    """Return the texts in a file: its own, or a workbook's sheets.

    `encoding` replaces the guess for text that is not Unicode. Unicode is told for certain, so
    one setting serves a study whose manifest is in UTF-8 and whose cuff sheet is not.
    """
    check_encoding(encoding)
    if not path.exists():
        raise NotFoundError(f"{path}: no such file. Check the path.")
    if not path.is_file():
        raise UserError(f"{path}: not a regular file. Name a CSV or xlsx file.")
    if is_workbook(path):
        return _workbook_texts(path)
    if (found := text_encoding(path)) is None:
        raise UserError(f"{path}: not a text table or an xlsx workbook. Save it as CSV.")
    if found.startswith("utf"):
        codec = found
    elif encoding and "a".encode(str(encoding)) == b"a":  # UTF-16 would have been found
        codec = str(encoding)
    else:
        codec = _SUPERSETS.get(found, found)
    guessed = None if encoding or found in _UNICODE else codec

    def opener() -> IO[str]:
        """Open the file as text, with a mark in place of bytes that its encoding lacks."""
        return io.TextIOWrapper(path.open("rb"), codec, errors="replace")

    return [Text(str(path), opener, guessed)]
