"""Checking settings that came from a config or a checkpoint."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any

from pydantic import Field

from ppg2abp.errors import UserError
from ppg2abp.validation import checked

Threshold = Annotated[float, Field(strict=True, ge=0, le=1e9)]


def as_mapping(value: Any, where: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise UserError(f"{where} is {value!r}. Give names with their settings, or null for none.")
    return value


def as_number(value: Any, where: str) -> float:
    """Return a gate's threshold as a float, or raise a UserError that names the setting `where`."""
    return checked(Threshold, value, where)


def check_numbers(settings: Any, where: str) -> None:
    """Check that a quality check's fields are thresholds, and make them built-in numbers."""
    for field in fields(settings):
        value, key = getattr(settings, field.name), f"{where}.{field.name}"
        if field.type is not str and value is not None:
            value = as_number(value, key)
        object.__setattr__(settings, field.name, checked(field.type, value, key))
