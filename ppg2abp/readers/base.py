"""What a reader is given, and what it provides."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ppg2abp.recording import Recording

Polarity = Literal["auto", "up", "down"]


@dataclass(frozen=True)
class Options:
    """The user's choices. `polarity` says which way the file's own values go in systole."""

    fs: float | None = None
    column: str | int | None = None
    polarity: Polarity = "auto"


@dataclass(frozen=True)
class Reader:
    """One format. `detect` looks at a file or folder cheaply; `read` returns systole-up PPG.

    A reader that negates the file's values does so with `polarity.invert`, which lets
    `ppg2abp.read` apply the user's `polarity` for every format. It also checks `fs` against the
    rate returned.
    """

    name: str
    detect: Callable[[Path], bool]
    read: Callable[[Path, Options], Recording]
