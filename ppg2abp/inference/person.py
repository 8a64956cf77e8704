"""What a user says of the person in a recording."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError, unknown
from ppg2abp.validation import checked

MEASURES = {
    "age": Annotated[float, Field(strict=True, ge=0, le=120)],
    "height_cm": Annotated[float, Field(strict=True, ge=30, le=260)],
    "weight_kg": Annotated[float, Field(strict=True, ge=0.3, le=500)],
}
MALE_BY_SEX = {"m": 1.0, "male": 1.0, "f": 0.0, "female": 0.0}


def as_demographics(person: Mapping[str, Any] | None) -> dict[str, float]:
    """Check a user's `age`, `sex`, `height_cm` and `weight_kg`, and return them as numbers.

    `sex` becomes `male`, 1 or 0, as a Recording holds it. None and NaN are unknown, and left out.
    """
    if not isinstance(person or {}, Mapping):
        raise UserError("person must be a dict, such as {'age': 54, 'sex': 'F'}.")
    demographics = {}
    for name, value in (person or {}).items():
        if name not in (*MEASURES, "sex"):
            raise unknown("setting of person", name, (*MEASURES, "sex"))
        if pd.api.types.is_scalar(value) and pd.isna(value):
            continue
        if name in MEASURES:
            demographics[name] = checked(MEASURES[name], value, name)
        elif (sex := str(value).strip().lower()) in MALE_BY_SEX:
            demographics["male"] = MALE_BY_SEX[sex]
        else:
            raise UserError(f"sex={value} is not known. Give F or M, or leave it out.")
    return demographics


def with_person(windows: Windows, demographics: Mapping[str, float]) -> Windows:
    """Return the windows with the person's demographics in every row of their table."""
    return replace(windows, table=windows.table.assign(**demographics))
