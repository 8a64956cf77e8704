"""Checking the numbers in a dataclass that was filled from a config."""

import math
from dataclasses import fields
from numbers import Real
from typing import Any

from ppg2abp.errors import UserError


def check_numbers(settings: Any, where: str) -> None:
    """Each numeric field holds a finite number, not negative; it becomes a built-in one."""
    for field in fields(settings):
        value = getattr(settings, field.name)
        if field.type is str or (value is None and field.type == float | None):
            continue
        whole = field.type is int
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not (number and 0 <= value < math.inf) or (whole and value != int(value)):
            kind = "a whole number" if whole else "a number"
            raise UserError(f"{where}.{field.name} is {value!r}. Give {kind}, not negative.")
        object.__setattr__(settings, field.name, int(value) if whole else float(value))
