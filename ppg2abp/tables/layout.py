"""Finding a table's separator, header and first row from its opening lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

from ppg2abp.errors import UserError
from ppg2abp.tables.cells import MISSING, decimal_mark, is_value, keys, unit, words

SPACES = " "
ONE_COLUMN = "\x1f"  # a separator that text does not hold
# LabChart writes these lines above each block of rows.
CHART_SETTING = re.compile(
    r'^"?(?:Interval|ExcelDateTime|TimeFormat|DateFormat|ChannelTitle|Range|UnitName|TopValue'
    r'|BottomValue)="?(?:[\t,;|].*)?$',
    re.MULTILINE,
)
# The lines that are no rows. A spreadsheet's #N/A and #DIV/0! are cells, and so is #1.
COMMENT = re.compile(
    rf'^[ \t]*"?(?:#(?!\d|[A-Z/0]+[!?]|N/A)|// |% |```).*|{CHART_SETTING.pattern}', re.MULTILINE
)
COMMENT_MARKS = "#%/`="  # text without any of these holds no comment
_UNIT = re.compile(
    r"[(\[].*[)\]]|a\.?u\.?|-|%|counts?|no[ _]?units?|none|n/a|adc|lsb|[mµμu]?(?:v|volts?|secs?)"
    r"|[km]?ohms?|[µμu]siemens|°?[cf]|deg.*|local.*|.*/\(?(?:s|sec|min)\b.*|.*mm:ss.*"
)
_SAMPLE_ROWS, _SAMPLE_CELLS = 40, 64
_NO_SEPARATOR = (-1e9, 0)  # the score of a character that separates nothing


@dataclass(frozen=True)
class Row:
    """The cells of a file's `line`, which counts from 1."""

    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells, without empty ones at the end."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count


@dataclass(frozen=True)
class Layout:
    """How a table is written. `above` are the rows before the data, with the header, and `body`
    are the first rows of data. `decimal` is None where those do not show the decimal mark.
    """

    separator: str
    decimal: str | None
    header: list[str] | None
    above: list[Row]
    body: list[Row]


def split(line: str, separator: str) -> list[str]:
    """Return a line's cells, without their quotes and the spaces around them."""
    if '"' not in line:
        cells = line.split(None if separator == SPACES else separator)
    else:
        line = line.strip().replace("\t", " ") if separator == SPACES else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _separator_score(lines: list[str], separator: str) -> tuple[float, int]:
    """Rate a separator by the values that it sets free, then by how many rows it gives one width.

    A cell of digits that is no value, such as `1,2,3`, was split badly and counts against it.
    """
    rows = [split(line, separator)[:_SAMPLE_CELLS] for line in lines]
    split_rows = [row for row in rows if len(row) > 1]
    if not split_rows:
        return _NO_SEPARATOR
    cells = [cell for row in split_rows for cell in row]
    no_values = [cell for cell in cells if not is_value(cell)]
    is_prose = 2 * len(no_values) > len(cells) or 2 * len(split_rows) < len(rows)
    if separator == SPACES and is_prose:
        return _NO_SEPARATOR
    badly_split = [cell for cell in no_values if re.fullmatch(r"[-+\d.,;|\s]+", cell)]
    rows_by_width = Counter(map(len, split_rows))
    return len(cells) - len(no_values) - len(badly_split) / 2, max(rows_by_width.values())


def _commas_separate(lines: list[str], name: str) -> bool:
    """Tell whether lines such as 36,25 are two columns, not one with a decimal comma.

    Where nothing shows which, the file `name` is refused.
    """
    start = next(i for i, line in enumerate(lines) if is_value(line.strip('"')))
    rows = [split(line, ",") for line in lines[start:]]
    header = split(lines[start - 1], ",") if start else []
    if all(len(row) == 1 for row in rows[-_SAMPLE_ROWS:]):
        return False
    if any(row[0] == "-0" or re.match(r"0\d", "".join(row[1:])) for row in rows):
        return False  # -0,5 and 3,05 can only be decimals
    if len(header) > 1 or not any(cell for row in rows for cell in row[1:]):
        return True
    widths = {len(row) for row in rows}
    if widths != {2}:
        return len(widths) == 1
    firsts = [int(row[0]) for row in rows if row[0].isdecimal()]
    times_not_rising = sum(before >= after for before, after in pairwise(firsts))
    if len(firsts) == len(rows) and times_not_rising <= len(rows) // 20:
        return True  # a time or a counter comes first
    if header:
        return False
    raise UserError(
        f"{name}: '{lines[start]}' is ambiguous: one number with a comma, or two columns. "
        "Add a first line that names the column or columns."
    )


def _find_separator(lines: list[str], name: str) -> str:
    """Return the character between cells, judging by the last of a file's opening `lines`."""
    sample = [line[:2000] for line in lines[-_SAMPLE_ROWS:]]
    lone_values = [line for line in sample if is_value(line.strip().strip('"'))]
    # `12 345` is one number with grouped thousands, but not if every line is like it.
    all_spaced = all(re.fullmatch(r"[\d ]+ \d+", line.strip()) for line in lone_values)
    if 2 * len(lone_values) > len(sample) and not all_spaced:
        if _commas_separate([line.strip() for line in lines], name):
            return ","
        # Empty cells around one column are still cells.
        return "\t" if any("\t" in line for line in lone_values) else ONE_COLUMN
    scores = {mark: _separator_score(sample, mark) for mark in ("\t", ";", "|", ",")}
    best = max(scores, key=scores.__getitem__)
    # Cells hold spaces and decimal commas, so spaces separate only where nothing stronger does.
    _, rows_of_one_width = scores[best]
    if best == "," or 2 * rows_of_one_width < len(sample):
        scores[SPACES] = _separator_score(sample, SPACES)
        best = max(scores, key=scores.__getitem__)
    return ONE_COLUMN if scores[best] == _NO_SEPARATOR else best


def _is_names(row: Row) -> bool:
    """Tell whether a row holds words and no number or time, as a header does."""
    cells = row.cells[:_SAMPLE_CELLS]
    return not any(map(is_value, cells)) and any(cell.lower() not in MISSING for cell in cells)


def _is_setting(row: Row) -> bool:
    """Tell whether a row opens as `Name=` does, so that it is no header."""
    return any(cell.endswith("=") for cell in row.cells[:3])


def _is_units(row: Row) -> bool:
    """Tell whether most of a row's cells are units, such as `ms` or `[mV]`."""
    cells = [cell.lower().strip("'") for cell in row.cells if cell]
    units = [
        cell for cell in cells if (unit(cell) and len(words(cell)) == 1) or _UNIT.fullmatch(cell)
    ]
    return len(units) > 0.6 * len(cells) or not cells


def _continues_header(row: Row) -> bool:
    """Tell whether a row says more about the names above it: units, or Shimmer's RAW and CAL."""
    return _is_names(row) and (_is_units(row) or set(row.cells) <= {"RAW", "CAL", "UNCAL", ""})


def _joined_header(header: list[str], row: Row) -> list[str]:
    """Return the header with the row below it added to its names, as in `PPG (mV)`."""
    additions = [re.sub(r"[()\[\]']", "", cell) for cell in row.cells] + [""] * len(header)
    pattern = "{} ({})" if _is_units(row) else "{} {}"
    return [
        pattern.format(name, addition) if addition else name
        for name, addition in zip(header, additions, strict=False)
    ]


def _names_between_spaces(header: list[str], line: str, body: list[Row]) -> list[str] | None:
    """Return the column names of a table that spaces separate; None if its `line` is a title.

    A unit in brackets stays with the name before it.
    """
    unquoted = " ".join(cell.replace(" ", "_") for cell in header)
    names = re.findall(r"\S+(?: [(\[].*?[)\]])?", unquoted)
    widths = {len(row.cells) for row in body} or {len(names)}
    if len(names) in widths:
        return names
    # Names that are set well apart may hold spaces, or head a last column that is mostly empty.
    set_apart = re.split(r"\s{2,}", line.strip())
    return set_apart if 1 < max(widths) <= len(set_apart) else None


def hinted(row: Row, hints: Collection[str]) -> int:
    """Count the cells of a row that are, or open with, one of the column names in `hints`."""
    wanted = {keys(hint)[0] for hint in hints}
    cells = row.cells[:_SAMPLE_CELLS]
    return sum(bool(wanted & {*keys(cell), *words(cell)[:1]}) for cell in cells if cell)


def _value_columns(rows: list[Row], width: int) -> list[int]:
    """Return the positions at which most of `rows` have a number or a time."""
    return [
        index
        for index in range(min(width, _SAMPLE_CELLS))
        if 2 * sum(index < len(row.cells) and is_value(row.cells[index]) for row in rows)
        > len(rows)
    ]


def _is_data(row: Row, value_columns: list[int]) -> bool:
    """Tell whether a row reaches most of the columns of values, and has no word in any."""
    cells = [row.cells[index] for index in value_columns if index < len(row.cells)]
    no_words = all(cell.lower() in MISSING or is_value(cell) for cell in cells)
    return 2 * len(cells) > len(value_columns) and no_words and not _is_names(row)


def _after_numeric_settings(rows: list[Row], name_rows: list[int], start: int) -> int:
    """Move the `start` of the data past settings such as `rate,64`, which look like data.

    They are told by a row of names just after them, unless that only repeats an earlier header.
    """
    header = next((i for i in name_rows if start < i <= start + 3 and i < len(rows) / 2), None)
    if header is None or any(row.cells == rows[header].cells for row in rows[:start]):
        return start
    return header + 1


def _is_header_with_numbers(row: Row, width: int) -> bool:
    """Tell whether a row is a header with numbers for names, as `time,660,940` is."""
    cells = row.cells
    return (
        len(cells) >= width > 1
        and not is_value(cells[0])
        and bool(cells[1])
        and not _is_setting(row)
    )


def _header_and_start(rows: list[Row], hints: Collection[str]) -> tuple[int | None, int]:
    """Return the position among `rows` of the header, or None, and of the row after it.

    A row with several of the `hints` is the header. Otherwise the last rows show which columns
    hold values, and the header is the row of names above the first row like them.
    """
    sample = rows[-_SAMPLE_ROWS:]
    with_values = [row for row in sample if not _is_names(row)]
    width = Counter(row.extent for row in reversed(with_values or sample)).most_common(1)[0][0]
    name_rows = [
        i
        for i, row in enumerate(rows[:100])
        if row.extent >= min(width, 2) and _is_names(row) and not _is_setting(row)
    ]
    most_hinted = max(name_rows, key=lambda i: hinted(rows[i], hints), default=None)
    if width > 1 and most_hinted is not None and hinted(rows[most_hinted], hints) > 1:
        return most_hinted, most_hinted + 1

    value_columns = _value_columns(with_values, width)
    mostly_words = len(sample) > 12 and 2 * len(with_values) < len(sample)
    if mostly_words or not value_columns:
        if not name_rows and all(cell.lower() in MISSING for cell in rows[0].cells):
            return None, 0  # a signal that opens with a long gap
        header = next((i for i in name_rows if rows[i].extent >= width), 0)
        return header, header + 1

    start = next((i for i, row in enumerate(rows) if _is_data(row, value_columns)), 0)
    only_values = len(value_columns) == min(width, _SAMPLE_CELLS)
    if only_values and width > 1:
        start = _after_numeric_settings(rows, name_rows, start)
    above = [i for i in name_rows if i < start]
    if not above:
        has_header = start > 0 and _is_header_with_numbers(rows[start - 1], width)
        return (start - 1 if has_header else None), start
    header = above[-1]
    if not only_values:
        # Among words, a row that lacks its numbers looks like a header too.
        full = [i for i in above if rows[i].extent >= width and all(rows[i].cells[1:width])]
        header = max(full, key=lambda i: hinted(rows[i], hints), default=header)
    while header - 1 in above and _continues_header(rows[header]):
        header -= 1
    return header, header + 1


def _commented_header(line: str, separator: str, width: int) -> list[str] | None:
    """Return the names in a comment above the rows, as numpy.savetxt writes a header, or None."""
    if not COMMENT.match(line) or CHART_SETTING.match(line) or re.search(r"[:=]\s*\d", line):
        return None
    cells = split(line.lstrip("#%/ "), separator)
    return cells if len(cells) == width and _is_names(Row(0, cells)) else None


def find_layout(
    lines: list[str], name: str, hints: Collection[str], separator: str | None
) -> Layout:
    """Work out the layout of the table that starts with `lines`, in the file called `name`.

    `hints` are likely column names. The separator is found unless it is given.
    """
    filled = [(i, line) for i, line in enumerate(lines, 1) if line.strip(' \t,;|"\x1a\0')]
    if filled and (declared := re.match(r'"?sep=([,;|: \t])', filled[0][1], re.IGNORECASE)):
        separator, filled = declared[1], filled[1:]  # Excel's way of naming the separator
    uncommented = [(i, line) for i, line in filled if not COMMENT.match(line)]
    if not uncommented:
        raise UserError(f"{name}: the file is empty. Export it again.")
    separator = separator or _find_separator([line for _, line in uncommented], name)
    if separator == SPACES and hinted(Row(0, split(uncommented[0][1], ",")), hints) > 1:
        separator = ","  # the spaces are inside cells of text, as in `P01,task 2`
    rows = [Row(i, split(line, separator)) for i, line in uncommented]

    header_at, start = _header_and_start(rows, hints)
    header = None if header_at is None else rows[header_at].cells
    while header and start < len(rows) and _continues_header(rows[start]):
        header = _joined_header(header, rows[start])
        start += 1
    body = rows[start:]
    above = [Row(i, split(line, separator)) for i, line in filled if not body or i < body[0].line]
    if header is None and above:
        header = _commented_header(lines[above[-1].line - 1], separator, len(body[0].cells))
    if header and separator == SPACES:
        header_line = "" if header_at is None else lines[rows[header_at].line - 1]
        header = _names_between_spaces(header, header_line, body)
    decimal = decimal_mark(cell for row in body for cell in row.cells[:_SAMPLE_CELLS])
    return Layout(separator, decimal, header, above, body)
