"""Checking settings against their type annotations, with one clear line for the first fault.

Pydantic does the checking. A limit is part of the annotation: `Annotated[int, Field(ge=2)]`.
"""

import inspect
import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from functools import cache
from typing import Any, TypeVar, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError, create_model

from ppg2abp.errors import UserError, readable, unknown

#: Refuses unknown keys, NaN and infinity.
CLOSED = ConfigDict(extra="forbid", allow_inf_nan=False, protected_namespaces=())
#: What to give instead, by the type of pydantic's error.
WANTED = {
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("float_type", "float_parsing", "finite_number"), "a number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    **dict.fromkeys(("string_type", "literal_error"), "a name"),
    **dict.fromkeys(("list_type", "tuple_type", "is_instance_of", "sequence_str"), "a [list]"),
    **dict.fromkeys(("dict_type", "model_type", "dataclass_type"), "its settings one by one"),
}
#: What to say of a number past a limit, by the type of pydantic's error.
OUT_OF_RANGE = {
    "greater_than_equal": "is too small. Give {ge:g} or more.",
    "greater_than": "is too small. Give more than {gt:g}.",
    "less_than_equal": "is too large. Give {le:g} or less.",
    "less_than": "is too large. Give less than {lt:g}.",
}
Settings = TypeVar("Settings")


class _RuleError(UserError):
    """Each value is acceptable alone, but a settings class refuses them together."""


def validated(kind: type[Settings], values: Mapping[str, Any], section: str = "") -> Settings:
    """Build the settings class `kind` from a config, or raise a UserError for its first fault.

    `kind` is a pydantic model or a dataclass. `section` is put before a key in the message.
    """
    adapter = TypeAdapter(kind)
    try:
        # In strict JSON a mapping may stand for a dataclass, but "1" or 1.0 is no integer.
        as_json = readable(json.dumps(values, default=str, ensure_ascii=False))
        adapter.validate_json(as_json, strict=True)
        return adapter.validate_python(values)
    except ValidationError as error:
        raise _as_user_error(error, values, section) from None


def check_kinds(kind: type, values: Mapping[str, Any]) -> None:
    """Check each setting's type and range, but not the rules that tie several settings together.

    Those are left to the run, which may first fill a section in from a checkpoint.
    """
    with suppress(_RuleError):
        validated(kind, values)


def check_arguments(function: Callable[..., Any], values: Mapping[str, Any], section: str) -> None:
    """Refuse values that do not fit the annotations of a function or a class's constructor."""
    hints = get_type_hints(function.__init__ if inspect.isclass(function) else function)
    annotated = {name: value for name, value in values.items() if name in hints}
    required_fields: Any = {name: (hints[name], ...) for name in annotated}
    validated(create_model("Arguments", __config__=CLOSED, **required_fields), annotated, section)


def checked(annotation: Any, value: Any, key: str) -> Any:
    """Return one value as the annotated type, or raise a UserError that names the setting `key`."""
    try:
        return _adapter(annotation).validate_python(value)
    except ValidationError as error:
        raise _as_user_error(error, value, key) from None


def check_fields(settings: Any, section: str = "") -> None:
    """Check each field of a dataclass against its annotation; call it in `__post_init__`.

    Numbers are replaced by built-in ones, since a checkpoint cannot store numpy's.
    """
    for field in fields(settings):
        key = f"{section}.{field.name}" if section else field.name
        value = checked(field.type, getattr(settings, field.name), key)
        object.__setattr__(settings, field.name, value)  # the dataclass may be frozen


@cache
def _adapter(annotation: Any) -> TypeAdapter[Any]:
    """Return pydantic's validator for an annotation. It is cached because it is slow to build."""
    return TypeAdapter(annotation, config=CLOSED)


def _as_user_error(error: ValidationError, values: Any, section: str) -> UserError:
    """Word one of pydantic's faults as a line with the setting's key, its value and a remedy."""
    faults = error.errors()
    # A wrong type or range is told first, since it may be why a rule between settings is broken.
    fault = next((each for each in faults if each["type"] != "value_error"), faults[0])
    cause, context = fault["type"], fault.get("ctx", {})
    if isinstance(context.get("error"), UserError):
        return _RuleError(str(context["error"]))
    key, value = _setting_at(fault["loc"], values, section)
    if cause == "missing":
        removed = ".".join(filter(None, [key, str(fault["loc"][-1])]))
        return UserError(f"The setting '{removed}' cannot be removed. Give it a value instead.")
    if cause in ("extra_forbidden", "unexpected_keyword_argument"):
        return UserError(f"Unknown setting '{key}'. See --help for the settings.")
    if cause == "literal_error" and isinstance(fault["input"], str):
        return unknown(key, fault["input"], choices=re.findall("'(.*?)'", context["expected"]))
    given = f"{key}={'null' if value is None else value}"
    if cause in OUT_OF_RANGE:
        return UserError(f"{given} {OUT_OF_RANGE[cause].format(**context)}")
    wanted = WANTED.get(cause) or f"another value ({fault['msg']})"
    return UserError(f"{given} is of the wrong kind. Give {wanted}.")


def _setting_at(location: tuple[int | str, ...], values: Any, section: str) -> tuple[str, Any]:
    """Follow the location of a pydantic error into a config; return the dotted key and its value.

    A location also names list positions and the members of a union. Those are passed over.
    """
    names = [section] if section else []
    for name in location:
        if isinstance(values, Mapping) and name in values:
            names.append(str(name))
            values = values[name]
    return ".".join(names), values
