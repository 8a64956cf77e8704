"""The pressures in a cuff's table: in two columns, in one as 120/80, or on separate rows."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.signals.columns import DBP, SBP, mentions
from ppg2abp.tables.cells import is_number, words
from ppg2abp.tables.table import Table
from ppg2abp.tables.units import mmhg_per

SBP_MMHG, DBP_MMHG, MIN_PULSE_MMHG = (50, 300), (20, 200), 10
VALUE = ("value", "wert", "valeur", "valor", "result", "quantity", "qty", "valuenum", "reading")
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_UNIT = re.compile(r" ?(?:mm ?hg|kpa)", re.IGNORECASE)
_READING = re.compile(rf"{_NUMBER} ?/ ?{_NUMBER} ?(mm ?hg|kpa)?(?: ?\(\d+\))?", re.IGNORECASE)
# Such a cell is refused, to be corrected, where an error code such as E21 is a failed reading.
_LIKE_A_PRESSURE = re.compile(r"(?!e|code|f)\D*[1-9]\d\d?\b.*", re.IGNORECASE)
_LOINC = {"8480-6": 0, "8462-4": 1}
_FAILED = {"failed", "fail", "error", "invalid", "excluded", "rejected", "artefact", "artifact"}


class Pressures(NamedTuple):
    """A reading for each of a table's `rows`, in mmHg; NaN where the cuff gave no number."""

    rows: np.ndarray
    sbp: np.ndarray
    dbp: np.ndarray


def parse_reading(text: str) -> tuple[float, float] | None:
    """SBP and DBP in mmHg from `120/80`; None if `text` is not of that form."""
    found = _READING.fullmatch(" ".join(text.split()))
    if found is None:
        return None
    sbp, dbp = (float(part.replace(",", ".")) * mmhg_per(text) for part in found.groups()[:2])
    return sbp, dbp


def is_plausible(sbp: float, dbp: float) -> bool:
    in_range = SBP_MMHG[0] <= sbp <= SBP_MMHG[1] and DBP_MMHG[0] <= dbp <= DBP_MMHG[1]
    return in_range and sbp - dbp >= MIN_PULSE_MMHG


def drop_reason(sbp: float, dbp: float) -> str:
    """Why a row is no usable reading; nothing if it is one. Monitors write 0 where they failed."""
    if not (sbp > 0 and dbp > 0):
        return "failed"
    return "" if is_plausible(sbp, dbp) else "implausible"


def check_reading(sbp: float, dbp: float, where: str) -> None:
    """Refuse a reading that no cuff gives. `where` starts the message."""
    if sbp < dbp:
        raise UserError(f"{where}: {sbp:g}/{dbp:g} looks swapped. Give the systolic value first.")
    if not is_plausible(sbp, dbp):
        raise UserError(
            f"{where}: {sbp:g}/{dbp:g} is not a plausible reading. Give mmHg, or write kPa: SBP "
            f"{SBP_MMHG[0]}-{SBP_MMHG[1]}, DBP {DBP_MMHG[0]}-{DBP_MMHG[1]}, "
            f"at least {MIN_PULSE_MMHG} apart."
        )


def marked_failed(table: Table) -> np.ndarray:
    """The rows that a column of the monitor's or the reviewer's verdicts rules out."""
    failed = np.zeros(len(table), bool)
    no, yes = {"0", "false", "no", "n"}, {"1", "true", "yes", "y", "x"}
    for name, marks in (("status", _FAILED), ("valid", no), ("excluded", yes), ("failed", yes)):
        if column := table.find(name):
            failed |= [bool(marks & set(words(cell)[:1])) for cell in table.text(column)]
    return failed


def _scales(table: Table, column: str, cells: list[str]) -> np.ndarray:
    """The mmHg in one unit of each row, from its cell, its heading or a column of units."""
    unit = table.find("unit", "units", "einheit", "uom")
    units = table.text(unit) if unit else [""] * len(cells)
    return np.array([mmhg_per(f"{column} {a} {b}") for a, b in zip(cells, units, strict=True)])


def _mmhg(table: Table, column: str, rows: list[int] | None = None) -> np.ndarray:
    """A column of pressures. Monitors write dashes or an error code where they failed."""
    cells = table.text(column)
    wanted = set(range(len(cells)) if rows is None else rows)
    bare = [_UNIT.sub("", cell) if row in wanted else "" for row, cell in enumerate(cells)]
    codes = [not is_number(cell) and not _LIKE_A_PRESSURE.fullmatch(cell) for cell in bare]
    values = table.convert(np.where(codes, "", bare).tolist(), column)
    return values * _scales(table, column, cells)


def _column(table: Table, names: tuple[str, ...]) -> str | None:
    """In Spanish, `dia` is also the day; so of several, those that hold numbers count."""
    found = [exact] if (exact := table.find(*names)) else mentions(table, names)
    numeric = [c for c in found if any(is_number(_UNIT.sub("", cell)) for cell in table.head(c))]
    found = numeric if len(found) > 1 else found
    if len(found) > 1:
        raise UserError(f"{table.name}: both '{found[0]}' and '{found[1]}' fit. Keep only one.")
    return found[0] if found else None


def _from_pairs(table: Table) -> Pressures | None:
    def count(column: str) -> int:
        return sum(bool(parse_reading(cell)) for cell in table.head(column))

    def plausible(column: str) -> bool:  # a date such as 14/03 is a pair too
        return any(is_plausible(*parse_reading(cell) or (0, 0)) for cell in table.head(column))

    found = [column for column in table.columns if count(column)]
    found = [column for column in found if plausible(column)] or found
    if not found:
        return None
    column = max(found, key=count)
    cells = table.text(column)
    for row, cell in enumerate(cells):
        if re.search(r"[1-9]\d\D+[1-9]\d", cell) and not parse_reading(cell):
            raise UserError(f"{table.where(row)}: '{cell[:40]}' is no reading like 120/80.")
    pairs = np.array([parse_reading(_UNIT.sub("", cell)) or (np.nan, np.nan) for cell in cells])
    sbp, dbp = pairs.T * _scales(table, column, cells)
    return Pressures(np.arange(len(cells)), sbp, dbp)


def _side(cell: str) -> int | None:
    """0 for a name of the systolic pressure, 1 for one of the diastolic."""
    sides = [i for i, names in enumerate((SBP, DBP)) if set(names) & set(words(cell))]
    return sides[0] if len(sides) == 1 else _LOINC.get(cell)


def _from_separate_rows(table: Table, keys: list[str]) -> Pressures | None:
    """A health app's one value a row. Rows that agree in the columns `keys` are one reading."""
    value = table.find(*VALUE)
    kinds = ([_side(cell) for cell in table.text(i)] for i in range(len(table.columns)))
    sides = value and next((sides for sides in kinds if {0, 1} <= set(sides)), None)
    if not value or not sides:
        return None
    rows = [row for row, side in enumerate(sides) if side is not None]
    values, labels = _mmhg(table, value, rows), [table.text(key) for key in keys]
    readings: dict[tuple, list[float]] = {}
    seen: dict[tuple, int] = defaultdict(int)
    for row in rows:
        side, key = sides[row] or 0, tuple(cells[row] for cells in labels)
        seen[key, side] += 1  # two readings may share a minute
        readings.setdefault((key, seen[key, side]), [row, np.nan, np.nan])[1 + side] = values[row]
    first_rows, sbp, dbp = np.array(list(readings.values())).T
    return Pressures(first_rows.astype(int), sbp, dbp)


def _unnamed(table: Table) -> Pressures:
    first = table.head(table.columns[0])
    if all(map(is_number, first)):
        pairs = zip(table.numbers(0), table.numbers(1), strict=True)
        if 2 * sum(is_plausible(*pair) for pair in pairs) > len(table):
            raise UserError(
                f"{table.name}: has no header, and its columns could be SBP, DBP and pulse. "
                "Start it with a line that names them, such as time,sbp,dbp."
            )
    return Pressures(np.arange(len(table)), *(_mmhg(table, name) for name in table.columns[1:]))


def read_pressures(table: Table, keys: list[str]) -> Pressures:
    """`keys` are the columns that say when and on whom a reading was taken."""
    sbp, dbp = _column(table, SBP), _column(table, DBP)
    if sbp and dbp and sbp != dbp:
        return Pressures(np.arange(len(table)), _mmhg(table, sbp), _mmhg(table, dbp))
    if found := _from_separate_rows(table, keys) or _from_pairs(table):
        return found
    if not table.has_header and len(table.columns) == 3:
        return _unnamed(table)
    raise UserError(
        f"{table.name}: has no SBP and DBP among its columns ({', '.join(table.columns[:8])}). "
        f"Start it with the line time,sbp,dbp.{table.encoding_advice}"
    )
