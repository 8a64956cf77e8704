"""What a user says of the person in a recording."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError, unknown

RANGES = {"age": (0, 120), "height_cm": (30, 260), "weight_kg": (0.3, 500)}
SEXES = {"m": 1.0, "male": 1.0, "f": 0.0, "female": 0.0}


def as_demographics(person: Mapping[str, Any] | None) -> dict[str, float]:
    """`age`, `sex`, `height_cm` and `weight_kg` as a Recording holds them. None is unknown."""
    if not isinstance(person or {}, Mapping):
        raise UserError("person must be a dict, such as {'age': 54, 'sex': 'F'}.")
    found = {}
    for name, value in (person or {}).items():
        if name not in (*RANGES, "sex"):
            raise unknown("setting of person", name, (*RANGES, "sex"))
        if value is None or value != value:  # a table's empty cell is NaN
            continue
        if name == "sex":
            if str(value).strip().lower() not in SEXES:
                raise UserError(f"sex={value} is not known. Give F or M, or leave it out.")
            found["male"] = SEXES[str(value).strip().lower()]
            continue
        low, high = RANGES[name]
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not low <= float(value) <= high
        ):
            raise UserError(f"{name}={value} cannot be used. Give a number from {low} to {high}.")
        found[name] = float(value)
    return found


def with_person(windows: Windows, demographics: Mapping[str, float]) -> Windows:
    return replace(windows, table=windows.table.assign(**demographics))
