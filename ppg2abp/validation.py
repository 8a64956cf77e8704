"""Checking settings against type annotations, with one clear line for the first fault."""

import inspect
import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError, create_model

from ppg2abp.errors import UserError, readable, unknown

CLOSED = ConfigDict(extra="forbid", allow_inf_nan=False, protected_namespaces=())
WANTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a number",
    "bool_type": "true or false",
    "string_type": "a name",
    "literal_error": "a name",
    "list_type": "a [list]",
    "tuple_type": "a [list]",
    "is_instance_of": "a [list]",
    "sequence_str": "a [list]",
    **dict.fromkeys(("dict_type", "model_type", "dataclass_type"), "its settings one by one"),
}
Settings = TypeVar("Settings")


class _RuleError(UserError):
    """A value of the right kind that a settings class refuses."""


def _explained(error: ValidationError, values: Any, section: str) -> UserError:
    fault = min(error.errors(), key=lambda each: each["type"] == "value_error")
    names = [section] if section else []
    cause, context = fault["type"], fault.get("ctx", {})
    if isinstance(context.get("error"), UserError):
        return _RuleError(str(context["error"]))
    for name in fault["loc"]:  # the place also names the members of a union, which are no keys
        if isinstance(values, Mapping) and (name in values or cause == "missing"):
            names.append(str(name))
            values = values.get(name)
    key, shown = ".".join(names), "null" if values is None else values
    if cause == "missing":
        return UserError(f"The setting '{key}' cannot be removed. Give it a value instead.")
    if cause in ("extra_forbidden", "unexpected_keyword_argument"):
        return UserError(f"Unknown setting '{key}'. See --help for the settings.")
    if "ge" in context or "gt" in context:
        least = f"{context['ge']} or more" if "ge" in context else f"more than {context['gt']:g}"
        return UserError(f"{key}={shown} is too small. Give {least}.")
    if cause == "literal_error" and isinstance(values, str):
        return unknown(key, values, re.findall("'(.*?)'", context["expected"]))
    wanted = WANTED.get(cause) or f"another value ({fault['msg']})"
    return UserError(f"{key}={shown} is of the wrong kind. Give {wanted}.")


def validated(kind: type[Settings], values: Mapping[str, Any], section: str = "") -> Settings:
    """`values` as a pydantic model, whose fields may be plain dataclasses."""
    adapter = TypeAdapter(kind)
    try:
        # Checked as JSON, where a mapping stands for a dataclass but 1.5 or "1" for no integer.
        text = readable(json.dumps(values, default=str, ensure_ascii=False))
        adapter.validate_json(text, strict=True)
        return adapter.validate_python(values)
    except ValidationError as error:
        raise _explained(error, values, section) from None


def check_kinds(kind: type, values: Mapping[str, Any]) -> None:
    """As `validated`, but leaves what a section's own rules refuse to the run that uses it."""
    with suppress(_RuleError):
        validated(kind, values)


def check_arguments(function: Callable[..., Any], values: Mapping[str, Any], section: str) -> None:
    """Refuse values that do not fit the annotations of a function or a class's constructor."""
    hints = get_type_hints(function.__init__ if inspect.isclass(function) else function)
    fields: Any = {name: (hints[name], ...) for name in values if name in hints}
    kind = create_model("Arguments", __config__=CLOSED, **fields)
    validated(kind, {name: values[name] for name in fields}, section)
