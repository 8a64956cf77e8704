"""Age, sex, height and weight, from the columns of any table that has them."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from unicodedata import normalize

from ppg2abp.errors import Note, UserError
from ppg2abp.tables.cells import MISSING, keys, to_number, words

_HEADINGS = {
    "age": ("age", "ageyears", "ageyrs"),
    "male": ("sex", "gender", "male"),
    "height_cm": ("height", "heightcm", "heightm", "heightin"),
    "weight_kg": ("weight", "weightkg", "weightlb", "weightlbs"),
}
# The centimetres, kilograms or years in one of each other unit.
_SCALES = {"in": 2.54, "inches": 2.54, "lb": 0.45359237, "lbs": 0.45359237, "months": 1 / 12}
_UNITS = (*_SCALES, "", "y", "yr", "yrs", "years", "cm", "m", "kg")
# The oldest are anonymised as >89 or 90+, and people type the unit beside the number.
_QUANTITY = re.compile(r"(?:[>≥]=?)? ?(?P<number>.*?\d)\+? ?(?P<unit>[a-z]*)\.?")
_UNKNOWN = MISSING | {"unknown", "?"}
_TALLEST_M = 2.6
_POSSIBLE = {"age": (0, 120), "height_cm": (30, 260), "weight_kg": (0.3, 500)}
_MIMIC_OLDEST = (290, 320)
_SEXES = {"m": 1.0, "male": 1.0, "man": 1.0, "f": 0.0, "female": 0.0, "woman": 0.0, "w": 0.0}
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "true", "yes"), 1.0),
    **dict.fromkeys(("0", "0.0", "false", "no"), 0.0),
}


@lru_cache
def demographic_field(column: str) -> str | None:
    """Return which of `age`, `male`, `height_cm` and `weight_kg` a column's heading names."""
    return next((field for field, names in _HEADINGS.items() if keys(column)[0] in names), None)


def _male(column: str, cell: str) -> float | None:
    """Return 1 for a man, 0 for a woman, and None if the cell does not say.

    Numbers count only under the heading `male`. Under `sex`, studies disagree on what 1 means.
    """
    spellings = _FLAGS if keys(column)[0] == "male" else _SEXES
    return spellings.get(cell.lower())


def _quantity(field: str, column: str, cell: str) -> float | None:
    """Return an age in years, a height in cm or a weight in kg; None if the cell is no number.

    The unit is the one beside the number, or else the last word of the column's heading.
    """
    found = _QUANTITY.fullmatch(normalize("NFKC", cell).lower())
    if not found or found["unit"] not in _UNITS:
        return None
    number = to_number(found["number"], "," if "," in found["number"] else ".")
    if number is None or math.isnan(number):
        return None
    number *= _SCALES.get(found["unit"] or words(column)[-1], 1)
    is_in_metres = field == "height_cm" and 0 < number < _TALLEST_M
    return number * 100 if is_in_metres else number


def demographics(
    columns: Sequence[str], cells: Sequence[str], where: str | None = None
) -> dict[str, float]:
    """Return the age, sex, height and weight that a row states; see also `without_impossible`.

    With `where`, the place of the row, text in place of a number is an error.
    """
    stated = {}
    for column, cell in zip(columns, map(str.strip, cells), strict=False):
        if (field := demographic_field(column)) is None:
            continue
        value = _male(column, cell) if field == "male" else _quantity(field, column, cell)
        if value is not None:
            stated[field] = value
        elif where and field != "male" and cell.lower() not in _UNKNOWN:
            raise UserError(f"{where}: '{cell[:40]}' is no {column}. Write a number, or nothing.")
    return stated


def impossible_values(stated: Mapping[str, float]) -> dict[str, float]:
    """Return those of a person's stated age, height and weight that nobody has."""
    return {
        field: stated[field]
        for field, (low, high) in _POSSIBLE.items()
        if field in stated and (stated[field] < low or stated[field] > high)
    }


def without_impossible(stated: Mapping[str, float]) -> dict[str, float]:
    """Return a person's demographics without the values that nobody has."""
    impossible = impossible_values(stated)
    return {field: value for field, value in stated.items() if field not in impossible}


def impossible_notes(stated_by_place: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Return a note for each of age, height and weight that is impossible at some of the places.

    A place is a file, a record or a table's line. The note names the first, and counts the rest.
    """
    found: dict[str, list[tuple[str, float]]] = {}
    for place, stated in stated_by_place.items():
        for field, value in impossible_values(stated).items():
            found.setdefault(field, []).append((place, value))
    notes: list[str] = []
    for field, ((place, value), *others) in found.items():
        text = f"{place}: {field} {value:g} is impossible, and was taken as unknown."
        if others:
            text += f" So were {len(others)} more."
        if field == "age" and _MIMIC_OLDEST[0] <= value <= _MIMIC_OLDEST[1]:
            text += " MIMIC-III gives everyone over 89 an age of about 300; write 90 to use it."
        notes.append(Note(f"impossible_{field}", text))
    return notes
