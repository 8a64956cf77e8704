"""Checking settings that came from a config or a checkpoint."""

import math
from collections.abc import Mapping
from dataclasses import fields
from numbers import Real
from typing import Any

from ppg2abp.errors import UserError

LARGEST = 1e9


def as_mapping(value: Any, where: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise UserError(f"{where} is {value!r}. Give names with their settings, or null for none.")
    return value


def as_number(value: Any, where: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= LARGEST:
        raise UserError(f"{where} is {value!r}. Give a number from 0 to {LARGEST:g}.")
    return float(value)


def check_numbers(settings: Any, where: str) -> None:
    """Check a dataclass's numeric fields, and make them built-in numbers."""
    for field in fields(settings):
        value = getattr(settings, field.name)
        if field.type is str or (value is None and field.type == float | None):
            continue
        number = as_number(value, f"{where}.{field.name}")
        if field.type is int and number != math.floor(number):
            raise UserError(f"{where}.{field.name} is {value!r}. Give a whole number.")
        object.__setattr__(settings, field.name, int(number) if field.type is int else number)
