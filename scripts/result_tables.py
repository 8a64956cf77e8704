"""What the benchmarks share: their options and their tables."""

import argparse
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml

from ppg2abp import UserError
from ppg2abp.files import packaged, write_text

TARGETS = ("sbp", "dbp")
MISSED = "**missed**"


def config(group: str, name: str) -> dict:
    return yaml.safe_load((packaged("configs") / group / f"{name}.yaml").read_text("utf-8"))


def own(metrics: dict[str, Any]) -> dict[str, Any]:
    return next(iter(metrics["models"].values()))


def with_interval(found: dict[str, Any] | None, key: str = "mae", digits: int = 1) -> str:
    if not found:
        return "-"
    value, low, high = (f"{number:.{digits}f}" for number in (found[key], *found[f"{key}_ci"]))
    return f"{value} ({low}–{high})"


def pair(model: dict[str, Any], key: str = "mae", digits: int = 1, intervals: bool = True) -> str:
    if intervals:
        return " / ".join(with_interval(model[target], key, digits) for target in TARGETS)
    return " / ".join(f"{model[target][key]:.{digits}f}" for target in TARGETS)


def trivial(metrics: dict[str, Any], targets: Sequence[str] = TARGETS) -> str:
    """The MAE of the best baseline for each target."""
    best = (metrics["models"][own(metrics)[target]["trivial"]][target] for target in targets)
    return " / ".join(f"{each['mae']:.1f}" for each in best)


class Tables:
    """Markdown tables, printed as they are made. A row can carry a target that it misses."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.missed = False

    def add(self, header: Sequence[str], rows: Iterable[tuple[Sequence[object], bool]]) -> None:
        """Each row is its cells, and whether it meets its target."""
        self._line(header)
        self._line(["---"] * len(header))
        for (*cells, last), met in rows:
            self._line([*cells, last if met else f"{last} {MISSED}"])
            self.missed |= not met
        self.lines.append("")
        print()

    def _line(self, cells: Sequence[object]) -> None:
        self.lines.append(f"| {' | '.join(map(str, cells))} |")
        print(self.lines[-1], flush=True)


def run(
    benchmark: Callable[..., None],
    description: str,
    on_data: bool = True,
    **further: tuple[int | bool, str],
) -> None:
    """Run a benchmark from the command line, and exit with 1 if it misses a target.

    It is given the data folder if it runs `on_data`, and then the tables. It takes the `further`
    options by name: whole numbers or switches, each given here with its default and its help.
    """
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    if on_data:
        parser.add_argument("data", type=Path)
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="also write the tables here")
    for name, (default, text) in further.items():
        if default is False:
            parser.add_argument(f"--{name}", action="store_true", help=text)
        else:
            parser.add_argument(f"--{name}", type=int, default=default, metavar="N", help=text)
    arguments, tables = parser.parse_args(), Tables()
    options = {name: getattr(arguments, name) for name in further}
    try:
        benchmark(*[arguments.data] if on_data else [], tables, **options)
    except (UserError, OSError) as error:
        sys.exit(str(error))
    if arguments.markdown:
        write_text(arguments.markdown, "\n".join(tables.lines))
    sys.exit(int(tables.missed))
