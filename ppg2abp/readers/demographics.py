"""Age, sex, height and weight, from the columns of any table that has them."""

import re
from collections.abc import Sequence

from ppg2abp.readers.cells import keys, to_number, words

_NAMES = {
    "age": ("age", "ageyears", "ageyrs"),
    "male": ("sex", "gender", "male"),
    "height_cm": ("height", "heightcm", "heightm", "heightin"),
    "weight_kg": ("weight", "weightkg", "weightlb", "weightlbs"),
}
_SCALES = {"in": 2.54, "inches": 2.54, "lb": 0.45359237, "lbs": 0.45359237, "months": 1 / 12}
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


def _value(field: str, column: str, cell: str) -> float | None:
    if field == "male":
        # Under "sex", 0 and 1 mean different things in different studies.
        return (_FLAGS if keys(column)[0] == "male" else _SEXES).get(cell.strip().lower())
    cell = re.sub(r"^[>≥]=?|\+$", "", cell.strip())  # the oldest are anonymised as >89
    number = to_number(cell, "," if "," in cell else ".")
    if number is None:
        return None
    number *= _SCALES.get(words(column)[-1], 1)
    if field == "height_cm" and number < 2.6:
        number *= 100
    low, high = _RANGES[field]
    return number if low <= number <= high else None


def is_demographic(column: str) -> bool:
    return any(keys(column)[0] in names for names in _NAMES.values())


def demographics(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> list[dict[str, float]]:
    """For each row, the values that it gives. Empty and impossible ones count as unknown."""
    fields = [
        (field, index, column)
        for field, names in _NAMES.items()
        for index, column in enumerate(columns)
        if keys(column)[0] in names
    ]
    return [
        {
            field: value
            for field, index, column in fields
            if index < len(row) and (value := _value(field, column, row[index])) is not None
        }
        for row in rows
    ]
