"""Tables on the terminal."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.table import Table

from ppg2abp.experiments.progress import console, say


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    say(f"\n{title}")
    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    console().print(table)


def _mae(found: dict[str, Any] | None) -> str:
    if not found:
        return "-"
    interval = " ({:.1f}-{:.1f})".format(*found["mae_ci"]) if found.get("mae_ci") else ""
    return f"{found['mae']:.1f}{interval}"


def show_errors(title: str, models: dict[str, dict[str, Any]]) -> None:
    """The `models` part of metrics.json."""
    rows = [
        [
            name,
            *(_mae(found.get(target)) for target in ("sbp", "dbp", "map", "waveform")),
            "{:.2f}/{:.2f}".format(*(found[t]["skill"] or float("nan") for t in ("sbp", "dbp"))),
        ]
        for name, found in models.items()
    ]
    header = ["MAE, mmHg (95% CI)", "SBP", "DBP", "MAP", "waveform", "SBP/DBP ÷ baseline"]
    show_table(title, header, rows)


def show_verdicts(metrics: dict[str, Any]) -> None:
    """Print the verdicts that an evaluation's metrics.json stores, as its report words them."""
    from ppg2abp.reports.verdicts import banners

    for banner in banners(metrics):
        say(f"{banner.heading} {banner.detail}")


def show_coverage(counts: dict[str, Any]) -> None:
    total = max(counts["total"], 1)
    rows = [
        ("accepted, with a usable reference", counts["usable"]),
        ("accepted", counts["accepted"]),
    ]
    rows += [(f"PPG rejected: {why}", n) for why, n in counts["rejected_ppg"].items()]
    rows += [(f"reference unusable: {why}", n) for why, n in counts["rejected_reference"].items()]
    title = f"{counts['total']} windows in {counts['records']} records"
    show_table(title, ["", "windows", "share"], [(*row, f"{row[1] / total:.1%}") for row in rows])
