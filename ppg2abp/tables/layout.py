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
COMMENT = re.compile(r'^[ \t]*"?(?:#(?!\d|[A-Z/0]+[!?]|N/A)|// |% |```).*', re.MULTILINE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|a\.?u\.?|-|%|counts?|no[ _]?units?|none|n/a|adc|lsb|[mµμu]?(?:v|volts?|secs?)"
    r"|[km]?ohms?|[µμu]siemens|°?[cf]|deg.*|local.*|.*/\(?(?:s|sec|min)\b.*|.*mm:ss.*"
)
_SAMPLE_ROWS, _SAMPLE_CELLS = 40, 64


@dataclass(frozen=True)
class Row:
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
    separator: str
    decimal: str | None
    header: list[str] | None
    above: list[Row]  # the rows before the data, with the header
    body: list[Row]  # the first rows of data


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        cells = line.split(None if separator == SPACES else separator)
    else:
        line = line.strip().replace("\t", " ") if separator == SPACES else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _score(lines: list[str], separator: str) -> tuple[float, int]:
    """How many values a separator sets free, and how many rows it gives one width."""
    rows = [split(line, separator)[:_SAMPLE_CELLS] for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    cells = [cell for row in rows if len(row) > 1 for cell in row]
    values = [is_value(cell) for cell in cells]
    broken = sum(
        not value and bool(re.fullmatch(r"[-+\d.,;|\s]+", cell))
        for cell, value in zip(cells, values, strict=True)
    )
    if separator == SPACES and (2 * sum(values) < len(cells) or 2 * widths.total() < len(rows)):
        return -1e9, 0  # spaces in prose
    return (sum(values) - broken / 2, max(widths.values())) if widths else (-1e9, 0)


def _commas_separate(lines: list[str], name: str) -> bool:
    """Whether lines such as 36,25 are two columns, not one with a decimal comma."""
    start = next(i for i, line in enumerate(lines) if is_value(line.strip('"')))
    pairs = [split(line, ",") for line in lines[start:]]
    if all(len(pair) == 1 for pair in pairs[-_SAMPLE_ROWS:]):
        return False
    above = split(lines[start - 1], ",") if start else []
    if any(pair[0] == "-0" or re.match(r"0\d", "".join(pair[1:])) for pair in pairs):
        return False
    if len(above) > 1 or not any(cell for pair in pairs for cell in pair[1:]):
        return True
    if any(len(pair) == 1 for pair in pairs) or any(len(pair) > 2 for pair in pairs):
        return len({len(pair) for pair in pairs}) == 1
    firsts = [int(pair[0]) for pair in pairs if pair[0].isdecimal()]
    falls = sum(a >= b for a, b in pairwise(firsts))
    if len(firsts) == len(pairs) and falls <= len(pairs) // 20:
        return True  # a time or a counter
    if above:
        return False
    raise UserError(
        f"{name}: '{lines[start]}' is ambiguous: one number with a comma, or two columns. "
        "Add a first line that names the column or columns."
    )


def _separator(lines: list[str], name: str) -> str:
    sample = [line[:2000] for line in lines[-_SAMPLE_ROWS:]]
    alone = [line for line in sample if is_value(line.strip().strip('"'))]
    spaced = sum(bool(re.fullmatch(r"[\d ]+ \d+", line.strip())) for line in alone) == len(alone)
    if 2 * len(alone) > len(sample) and not spaced:
        stripped = [line.strip() for line in lines]
        if _commas_separate(stripped, name):
            return ","
        # Empty cells around one column are still cells.
        return "\t" if any("\t" in line for line in alone) else ONE_COLUMN
    scores = {separator: _score(sample, separator) for separator in ("\t", ";", "|", ",")}
    best = max(scores, key=scores.__getitem__)
    # Cells hold spaces and decimal commas, so spaces separate only where nothing stronger does.
    if best == "," or 2 * scores[best][1] < len(sample):
        scores[SPACES] = _score(sample, SPACES)
        best = max(scores, key=scores.__getitem__)
    return best if scores[best][1] else ONE_COLUMN


def _is_names(row: Row) -> bool:
    cells = row.cells[:_SAMPLE_CELLS]
    return not any(map(is_value, cells)) and any(cell.lower() not in MISSING for cell in cells)


def _is_setting(row: Row) -> bool:
    return any(cell.endswith("=") for cell in row.cells[:3])


def _is_units(row: Row) -> bool:
    cells = [cell.lower().strip("'") for cell in row.cells if cell]
    known = [(bool(unit(c)) and len(words(c)) == 1) or bool(_UNIT.fullmatch(c)) for c in cells]
    return sum(known) > 0.6 * len(cells) or all(known)


def _qualifies(row: Row) -> bool:
    """Whether a row says more about the names above it: their units, or Shimmer's RAW and CAL."""
    return _is_names(row) and (_is_units(row) or set(row.cells) <= {"RAW", "CAL", "UNCAL", ""})


def _qualified(header: list[str], row: Row) -> list[str]:
    cells = [re.sub(r"[()\[\]']", "", cell) for cell in row.cells] + [""] * len(header)
    pattern = "{} ({})" if _is_units(row) else "{} {}"
    return [pattern.format(a, b) if b else a for a, b in zip(header, cells, strict=False)]


def _spaced_header(header: list[str], line: str, body: list[Row]) -> list[str] | None:
    """The names between spaces; None where they are a title."""
    names = re.findall(r"\S+(?: [(\[].*?[)\]])?", " ".join(c.replace(" ", "_") for c in header))
    widths = {len(row.cells) for row in body} or {len(names)}
    aligned = re.split(r"\s{2,}", line.strip())
    if len(names) in widths:
        return names
    # Names that are set well apart may hold spaces, or head a last column that is mostly empty.
    return aligned if 1 < max(widths) <= len(aligned) else None


def hinted(row: Row, hints: Collection[str]) -> int:
    """How many of a row's cells one of the hints names."""
    wanted = {keys(hint)[0] for hint in hints}
    cells = row.cells[:_SAMPLE_CELLS]
    return sum(bool(wanted & {*keys(cell), *words(cell)[:1]}) for cell in cells if cell)


def _header_and_start(rows: list[Row], hints: Collection[str]) -> tuple[int | None, int]:
    sample = rows[-_SAMPLE_ROWS:]
    with_values = [row for row in sample if not _is_names(row)]
    extents = Counter(row.extent for row in (with_values or sample)[::-1])
    width = extents.most_common(1)[0][0]
    names = [
        i
        for i, row in enumerate(rows[:100])
        if row.extent >= min(width, 2) and _is_names(row) and not _is_setting(row)
    ]
    if hints and width > 1:
        best = max(names, key=lambda i: hinted(rows[i], hints), default=None)
        if best is not None and hinted(rows[best], hints) > 1:
            return best, best + 1
    typical = [
        column
        for column in range(min(width, _SAMPLE_CELLS))
        if 2 * sum(is_value("".join(row.cells[column : column + 1])) for row in with_values)
        > len(with_values)
    ]
    if not typical or (len(sample) > 12 and 2 * len(with_values) < len(sample)):
        if not names and all(cell.lower() in MISSING for cell in rows[0].cells):
            return None, 0  # a signal that opens with a long gap
        first = next((i for i in names if rows[i].extent >= width), 0)  # a table of words
        return first, first + 1

    def is_data(row: Row) -> bool:
        cells = [row.cells[column] for column in typical if column < len(row.cells)]
        return 2 * len(cells) > len(typical) and all(
            cell.lower() in MISSING or is_value(cell) for cell in cells
        )

    start = next((i for i, row in enumerate(rows) if is_data(row) and not _is_names(row)), 0)
    # Settings such as `rate,64` look like data, but the header follows them.
    later = [i for i in names if start < i < min(start + 20, len(rows) / 2)]
    numeric = len(typical) == min(width, _SAMPLE_CELLS)
    repeated = later and rows[later[0]].cells in (row.cells for row in rows[:start])
    if later and not repeated and width > 1 and numeric and later[0] - start <= 3:
        start = later[0] + 1
    before = [i for i in names if i < start]
    if not before:
        # Names may be numbers, as in `time,660,940`.
        cells = rows[start - 1].cells if start else []
        named = len(cells) >= width > 1 and not is_value(cells[0]) and all(cells[1:2])
        return (start - 1 if named and not _is_setting(rows[start - 1]) else None), start
    header = before[-1]
    if not numeric:
        # Among words, a row that lacks its numbers looks like a header too.
        full = [i for i in before if rows[i].extent >= width and all(rows[i].cells[1:width])]
        header = max(full, key=lambda i: hinted(rows[i], hints), default=header)
    while header - 1 in before and _qualifies(rows[header]):
        header -= 1
    return header, header + 1


def find_layout(
    lines: list[str], name: str, hints: Collection[str], separator: str | None
) -> Layout:
    """The layout of the table that starts with `lines`."""
    numbered = [(i + 1, line) for i, line in enumerate(lines) if line.strip(' \t,;|"\x1a\0')]
    declared = re.match(r'"?sep=([,;|: \t])', numbered[0][1], re.IGNORECASE) if numbered else None
    numbered = numbered[bool(declared) :]
    plain = [(i, line) for i, line in numbered if not COMMENT.match(line)]
    if not plain:
        raise UserError(f"{name}: the file is empty. Export it again.")
    separator = declared[1] if declared else separator
    separator = separator or _separator([line for _, line in plain], name)
    rows = [Row(i, split(line, separator)) for i, line in plain]
    at, start = _header_and_start(rows, hints)
    header = None if at is None else rows[at].cells
    while header and start < len(rows) and _qualifies(rows[start]):
        header = _qualified(header, rows[start])
        start += 1
    body = rows[start:]
    end = body[0].line if body else len(lines) + 1
    above = [Row(i, split(line, separator)) for i, line in numbered if i < end]
    if header is None and above and COMMENT.match(comment := lines[above[-1].line - 1]):
        cells = split(comment.lstrip("#%/ "), separator)  # as numpy.savetxt writes a header
        is_setting = re.search(r"[:=]\s*\d", comment)
        if len(cells) == len(body[0].cells) and _is_names(Row(0, cells)) and not is_setting:
            header = cells
    if header and separator == SPACES:
        header = _spaced_header(header, "" if at is None else lines[rows[at].line - 1], body)
    decimal = decimal_mark(cell for row in body for cell in row.cells[:_SAMPLE_CELLS])
    return Layout(separator, decimal, header, above, body)
