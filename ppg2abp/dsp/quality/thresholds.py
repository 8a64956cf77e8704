"""Checking the gate's thresholds, which come from a config or a checkpoint."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any

from pydantic import Field

from ppg2abp.errors import UserError, unknown
from ppg2abp.validation import checked

Threshold = Annotated[float, Field(strict=True, ge=0, le=1e9)]


def as_mapping(value: Any, key: str) -> Mapping[str, Any]:
    """Return the value of the setting `key`, or raise a UserError if it is not a mapping."""
    if not isinstance(value, Mapping):
        raise UserError(f"{key} is {value!r}. Give names with their settings, or null for none.")
    return value


def from_thresholds(kind: type, given: Mapping[str, Any], key: str) -> Any:
    """Build the dataclass `kind` from the settings under `key`: a number for each of its fields."""
    types = {field.name: field.type for field in fields(kind)}
    for name in given:
        if name not in types:
            raise unknown(f"setting of {key}", name, types)
    if missing := [name for name in types if name not in given]:
        raise UserError(f"{key} lacks {', '.join(missing)}. Give every setting of a check.")
    numbers = {name: checked(Threshold, given[name], f"{key}.{name}") for name in types}
    return kind(**{name: checked(types[name], numbers[name], f"{key}.{name}") for name in types})
