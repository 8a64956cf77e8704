"""The errors and notes shown to users. An error gives the file, the cause and the remedy."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType

SURROGATE_OFFSET = 0xDC00
MOST_NAMED = 5  # of the readings or sessions that a note lists


def readable(text: str) -> str:
    """Make a file's name printable, or a message that holds one, even if it is not UTF-8.

    Python keeps each such byte as a surrogate character, which cannot be written out. It is
    replaced by the Latin-1 letter of that byte.
    """
    return re.sub("[\udc80-\udcff]", lambda match: chr(ord(match[0]) - SURROGATE_OFFSET), text)


def counted(count: int, one: str, many: str = "") -> str:
    """Write a count with its noun, such as "2 sessions". `many` is an irregular plural."""
    plural = many or f"{one}s"
    return f"{count:,} {one if count == 1 else plural}"


class UserError(ValueError):
    """Bad input or settings. The command line prints it as one line, without a traceback."""

    def __init__(self, message: str) -> None:
        """Join the message into one printable line."""
        super().__init__(readable(" ".join(line.strip() for line in message.splitlines())))


class NotFoundError(UserError, FileNotFoundError):
    """A file or folder that the user named is not there."""


class TransientError(UserError):
    """No fault of the file at hand, so another try may succeed. It is never stored as a verdict."""


class MissingExtraError(TransientError):
    """An optional dependency is not installed."""


class Note(str):
    """A message for people, with a `code` for programs. Branch on the code, never on the words."""

    code: str

    def __new__(cls, code: str, text: str) -> "Note":
        """Make the text, with its `code` attached."""
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[type["Note"], tuple[str, str]]:
        """Tell pickle to keep the code too, as notes come back from worker processes."""
        return Note, (self.code, str(self))


def applying(notes: Mapping[str, tuple[object, str]]) -> list[str]:
    """Return the notes whose condition holds, out of a table of code: (condition, text)."""
    return [Note(code, text) for code, (applies, text) in notes.items() if applies]


def codes(notes: Iterable[str]) -> list[str]:
    """Return each note's code, by which programs tell its kind. Plain text has the code `note`."""
    return [getattr(note, "code", "note") for note in notes]


def unknown(what: str, value: object, choices: Iterable[str]) -> UserError:
    """Return the error for a value outside a fixed set, with the choices and the nearest one."""
    names = sorted(choices)
    close = get_close_matches(str(value), names, n=1)
    hint = f"Did you mean '{close[0]}'? " if close else ""
    return UserError(f"Unknown {what} '{value}'. {hint}Choose from: {', '.join(names)}.")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the '{extra}' extra ({module} cannot be imported). "
            f"Install it from the project's folder: pip install '.[{extra}]'"
        ) from error
