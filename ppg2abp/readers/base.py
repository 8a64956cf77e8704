"""What a reader is given, and what it provides."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ppg2abp.errors import UserError
from ppg2abp.recording import Recording

Polarity = Literal["auto", "up", "down"]


@dataclass(frozen=True)
class Options:
    """The user's choices. `polarity` says which way the file's own values go in systole.

    `channels` names the further signals that are wanted, such as `ecg`, where the file has them.
    `time_column`, `time_unit` and `encoding` are for tables; see `read`.
    """

    fs: float | None = None
    column: str | int | None = None
    polarity: Polarity = "auto"
    channels: tuple[str, ...] = ()
    time_column: str | int | None = None
    time_unit: str | float | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Reader:
    """One format. `detect` looks at a file or folder cheaply; `read` returns systole-up PPG.

    A reader that negates the file's values does so with `polarity.invert`, which lets
    `ppg2abp.read` apply the user's `polarity` for every format. It also checks `fs` against the
    rate returned, and gives the recording the format's `population`, such as `bedside`.
    """

    name: str
    detect: Callable[[Path], bool]
    read: Callable[[Path, Options], Recording]
    population: str = "awake"


def name_of(path: Path) -> str:
    """Return a recording's name. A file that is just called PPG or BVP takes its folder's."""
    path = Path(os.path.normpath(path.absolute()))
    if path.is_dir():
        return path.name
    if path.stem.lower() in ("ppg", "bvp") and path.parent.name:
        return path.parent.name
    return path.stem


def required_rate(name: object, options: Options, advice: str = "") -> float:
    """Return the user's `fs=` for a file that gives no rate, and refuse the file without it."""
    if options.fs is None:
        raise UserError(
            f"{name}: has no sampling rate or timestamps. Give the rate in Hz with fs=.{advice}"
        )
    return options.fs


def refuse_column(path: Path, options: Options, only: str) -> None:
    """Refuse a `column=` that asks for another signal, in a format that has just one PPG.

    `only` is that PPG's name, such as BVP. The user's choice would otherwise be silently ignored.
    """
    if str(options.column).lower() not in ("none", "0", "ppg", only.lower()):
        raise UserError(f"{path}: its only PPG is {only}. Leave column={options.column} out.")
