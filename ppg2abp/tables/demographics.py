"""Age, sex, height and weight, from the columns of any table that has them."""

import re
from collections.abc import Sequence
from functools import lru_cache
from unicodedata import normalize

from ppg2abp.errors import UserError
from ppg2abp.tables.cells import MISSING, keys, to_number, words

_NAMES = {
    "age": ("age", "ageyears", "ageyrs"),
    "male": ("sex", "gender", "male"),
    "height_cm": ("height", "heightcm", "heightm", "heightin"),
    "weight_kg": ("weight", "weightkg", "weightlb", "weightlbs"),
}
_SCALES = {"in": 2.54, "inches": 2.54, "lb": 0.45359237, "lbs": 0.45359237, "months": 1 / 12}
_PLAIN_UNITS = ("", "y", "yr", "yrs", "years", "cm", "m", "kg")
_UNKNOWN = MISSING | {"unknown", "?"}
_RANGES = {"age": (0, 120), "height_cm": (30, 260), "weight_kg": (0.3, 500)}
_SEXES = {"m": 1.0, "male": 1.0, "man": 1.0, "f": 0.0, "female": 0.0, "woman": 0.0, "w": 0.0}
_FLAGS = {
    "1": 1.0,
    "1.0": 1.0,
    "true": 1.0,
    "yes": 1.0,
    "0": 0.0,
    "0.0": 0.0,
    "false": 0.0,
    "no": 0.0,
}


def _value(field: str, column: str, cell: str, where: str | None) -> float | None:
    if field == "male":
        # Under "sex", 0 and 1 mean different things in different studies.
        return (_FLAGS if keys(column)[0] == "male" else _SEXES).get(cell.strip().lower())
    # The oldest are anonymised as >89 or 90+, and people type the unit beside the number.
    found = re.fullmatch(r"(?:[>≥]=?)? ?(.*?\d)\+? ?([a-z]*)\.?", normalize("NFKC", cell).lower())
    number = found and to_number(found[1], "," if "," in found[1] else ".")
    if not found or number is None or found[2] not in (*_SCALES, *_PLAIN_UNITS):
        if where and cell.lower() not in _UNKNOWN:
            raise UserError(f"{where}: '{cell[:40]}' is no {column}. Write a number, or nothing.")
        return None
    number *= _SCALES.get(found[2] or words(column)[-1], 1)
    if field == "height_cm" and number < 2.6:
        number *= 100
    low, high = _RANGES[field]
    return number if low <= number <= high else None


@lru_cache
def demographic_field(column: str) -> str | None:
    return next((field for field, names in _NAMES.items() if keys(column)[0] in names), None)


def demographics(
    columns: Sequence[str], cells: Sequence[str], where: str | None = None
) -> dict[str, float]:
    """The values in a row. Empty and impossible ones are unknown.

    With `where`, the place of the row, text that is no number is an error.
    """
    values = {
        field: _value(field, column, cell.strip(), where)
        for column, cell in zip(columns, cells, strict=False)
        if (field := demographic_field(column))
    }
    return {field: value for field, value in values.items() if value is not None}
