"""The pressures in a cuff's table: in two columns, in one as 120/80, or on separate rows."""

import re
from collections import Counter
from collections.abc import Collection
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
_LOINC_CODES = {"8480-6": "sbp", "8462-4": "dbp"}
_FAILED = {"failed", "fail", "error", "invalid", "excluded", "rejected", "artefact", "artifact"}
_YES, _NO = {"1", "true", "yes", "y", "x"}, {"0", "false", "no", "n"}
# For each column of verdicts, the first words of the cells that rule a reading out.
_RULED_OUT = {"status": _FAILED, "valid": _NO, "excluded": _YES, "failed": _YES}


class Pressures(NamedTuple):
    """A reading for each of a table's `rows`, in mmHg; NaN where the cuff gave no number."""

    rows: np.ndarray
    sbp: np.ndarray
    dbp: np.ndarray


def parse_reading(text: str) -> tuple[float, float] | None:
    """Return SBP and DBP in mmHg from text such as `120/80`, or None if it is not of that form."""
    found = _READING.fullmatch(" ".join(text.split()))
    if found is None:
        return None
    sbp, dbp = (float(part.replace(",", ".")) * mmhg_per(text) for part in found.groups()[:2])
    return sbp, dbp


def is_plausible(sbp: float, dbp: float) -> bool:
    """Return whether a cuff could give this reading: both values in range, and far enough apart."""
    in_range = SBP_MMHG[0] <= sbp <= SBP_MMHG[1] and DBP_MMHG[0] <= dbp <= DBP_MMHG[1]
    return in_range and sbp - dbp >= MIN_PULSE_MMHG


def drop_reason(sbp: float, dbp: float) -> str:
    """Return why a row is no usable reading, or "" if it is one. Monitors write 0 on failing."""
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
    """Return for each row whether a column such as `status` or `valid` rules its reading out."""
    failed = np.zeros(len(table), bool)
    for name, marks in _RULED_OUT.items():
        if column := table.find(name):
            failed |= [next(iter(words(cell)), "") in marks for cell in table.text(column)]
    return failed


def _mmhg_per_unit(table: Table, column: str, cells: list[str]) -> np.ndarray:
    """Return the mmHg in one unit of each row, from its cell, its heading or a column of units."""
    unit_column = table.find("unit", "units", "einheit", "uom")
    units = table.text(unit_column) if unit_column else [""] * len(cells)
    texts = (f"{column} {cell} {unit}" for cell, unit in zip(cells, units, strict=True))
    return np.array([mmhg_per(text) for text in texts])


def _number_text(cell: str) -> str:
    """Return a blood pressure cell without its unit, or "" if the cuff failed (dashes, or E21).

    A mistyped pressure is kept, so that it is refused later rather than taken for a failure.
    """
    bare = _UNIT.sub("", cell)
    return bare if is_number(bare) or _LIKE_A_PRESSURE.fullmatch(bare) else ""


def _mmhg(table: Table, column: str, rows: Collection[int] | None = None) -> np.ndarray:
    """Return a column of pressures in mmHg, with NaN where the cuff failed or outside `rows`."""
    cells = table.text(column)
    texts = [_number_text(c) if rows is None or row in rows else "" for row, c in enumerate(cells)]
    return table.convert(texts, column) * _mmhg_per_unit(table, column, cells)


def _pressure_column(table: Table, names: tuple[str, ...]) -> str | None:
    """Return the column of SBP or of DBP, given the `names` which that pressure goes by.

    An exact name comes before a heading that only mentions one. Of several such headings, only
    those over numbers count, since `dia` is also Spanish for day.
    """
    if exact := table.find(*names):
        return exact
    found = mentions(table, names)
    if len(found) > 1:
        found = [c for c in found if any(is_number(_UNIT.sub("", cell)) for cell in table.head(c))]
    if len(found) > 1:
        raise UserError(f"{table.name}: both '{found[0]}' and '{found[1]}' fit. Keep only one.")
    return found[0] if found else None


def _pairs_column(table: Table) -> str | None:
    """Return the column with the most cells like 120/80, if there is one.

    One with a plausible reading comes first, since a date such as 14/03 is a pair too.
    """
    pairs = {c: [*filter(None, map(parse_reading, table.head(c)))] for c in table.columns}

    def rank(column: str) -> tuple[bool, int]:
        """Return whether a column has a plausible reading, and then how many pairs it has."""
        return any(is_plausible(*pair) for pair in pairs[column]), len(pairs[column])

    return max((column for column in pairs if pairs[column]), key=rank, default=None)


def _from_pairs(table: Table) -> Pressures | None:
    """Read a column of cells like 120/80, if there is one. Refuse a mistyped one, like 120-80."""
    if (column := _pairs_column(table)) is None:
        return None
    cells = table.text(column)
    for row, cell in enumerate(cells):
        if re.search(r"[1-9]\d\D+[1-9]\d", cell) and not parse_reading(cell):
            raise UserError(f"{table.where(row)}: '{cell[:40]}' is no reading like 120/80.")
    pairs = np.array([parse_reading(_UNIT.sub("", cell)) or (np.nan, np.nan) for cell in cells])
    sbp, dbp = pairs.T * _mmhg_per_unit(table, column, cells)
    return Pressures(np.arange(len(cells)), sbp, dbp)


def _pressure_named(cell: str) -> str | None:
    """Return `sbp` or `dbp` if a cell names just one of the two, in words or by its LOINC code."""
    cell_words = set(words(cell))
    is_sbp, is_dbp = not cell_words.isdisjoint(SBP), not cell_words.isdisjoint(DBP)
    if is_sbp != is_dbp:
        return "sbp" if is_sbp else "dbp"
    return _LOINC_CODES.get(cell)


def _row_kinds(table: Table) -> dict[int, str]:
    """Return which rows hold an SBP and which a DBP, in a table with one pressure on each row.

    The result maps a row to `sbp` or `dbp`, going by the first column whose cells name both.
    """
    for cells in zip(*table.rows(), strict=True):  # `text` would parse the file for each column
        named = enumerate(map(_pressure_named, cells))
        kinds = {row: kind for row, kind in named if kind}
        if set(kinds.values()) == {"sbp", "dbp"}:
            return kinds
    return {}


def _from_separate_rows(table: Table, key_columns: list[str]) -> Pressures | None:
    """Read a health app's export with SBP and DBP on a row each, if the table is one.

    Two rows are one reading if they agree in `key_columns`. Where several readings do, as within
    one minute, the n-th SBP goes with the n-th DBP.
    """
    value_column = table.find(*VALUE)
    if not value_column or not (kinds := _row_kinds(table)):
        return None
    values, key_cells = _mmhg(table, value_column, kinds), [table.text(c) for c in key_columns]
    readings: dict[tuple, dict[str, float]] = {}
    seen: Counter[tuple] = Counter()
    for row, kind in kinds.items():
        key = tuple(cells[row] for cells in key_cells)
        seen[key, kind] += 1
        reading = readings.setdefault((key, seen[key, kind]), {"row": row})
        reading[kind] = values[row]
    rows, sbp, dbp = (
        np.array([reading.get(field, np.nan) for reading in readings.values()])
        for field in ("row", "sbp", "dbp")
    )
    return Pressures(rows, sbp, dbp)


def _from_unnamed_columns(table: Table) -> Pressures:
    """Read three unnamed columns as time, SBP and DBP. Refuse what may be SBP, DBP and pulse."""
    if all(map(is_number, table.head(table.columns[0]))):
        first_two = zip(table.numbers(0), table.numbers(1), strict=True)
        if len([pair for pair in first_two if is_plausible(*pair)]) > len(table) / 2:
            raise UserError(
                f"{table.name}: has no header, and its columns could be SBP, DBP and pulse. "
                "Start it with a line that names them, such as time,sbp,dbp."
            )
    _, sbp, dbp = table.columns
    return Pressures(np.arange(len(table)), _mmhg(table, sbp), _mmhg(table, dbp))


def read_pressures(table: Table, key_columns: list[str]) -> Pressures:
    """Return the pressures in a cuff's table, in whichever layout it has them.

    `key_columns` say when and on whom a reading was taken, which joins rows of one value each.
    """
    sbp, dbp = _pressure_column(table, SBP), _pressure_column(table, DBP)
    if sbp and dbp and sbp != dbp:
        return Pressures(np.arange(len(table)), _mmhg(table, sbp), _mmhg(table, dbp))
    if found := _from_separate_rows(table, key_columns) or _from_pairs(table):
        return found
    if not table.has_header and len(table.columns) == 3:
        return _from_unnamed_columns(table)
    raise UserError(
        f"{table.name}: has no SBP and DBP among its columns ({', '.join(table.columns[:8])}). "
        f"Start it with the line time,sbp,dbp.{table.encoding_advice}"
    )
