"""Tables on the terminal."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.table import Table

from ppg2abp.experiments.progress import console, say


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a title, and under it a table with this header and these rows."""
    say(f"\n{title}")
    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    console().print(table)


def _mae_cell(scores: dict[str, Any] | None) -> str:
    """Write one target's MAE with its confidence interval, or a dash if it was not scored."""
    if not scores:
        return "-"
    if not scores.get("mae_ci"):
        return f"{scores['mae']:.1f}"
    low, high = scores["mae_ci"]
    return f"{scores['mae']:.1f} ({low:.1f}-{high:.1f})"


def show_errors(title: str, models: dict[str, dict[str, Any]]) -> None:
    """Print each model's MAE, and that over the best baseline's, from metrics.json's `models`."""
    rows = []
    for name, scores in models.items():
        errors = [_mae_cell(scores.get(target)) for target in ("sbp", "dbp", "map", "waveform")]
        sbp_skill, dbp_skill = (scores[target]["skill"] or math.nan for target in ("sbp", "dbp"))
        rows.append([name, *errors, f"{sbp_skill:.2f}/{dbp_skill:.2f}"])
    header = ["MAE, mmHg (95% CI)", "SBP", "DBP", "MAP", "waveform", "SBP/DBP ÷ baseline"]
    show_table(title, header, rows)


def show_verdicts(metrics: dict[str, Any]) -> None:
    """Print the verdicts that an evaluation's metrics.json stores, as its report words them."""
    from ppg2abp.reports.verdicts import banners

    for banner in banners(metrics):
        say(f"{banner.heading} {banner.detail}")


def show_coverage(counts: dict[str, Any]) -> None:
    """Print how many windows were accepted, and how many were rejected for each reason."""
    windows = {
        "accepted, with a usable reference": counts["usable"],
        "accepted": counts["accepted"],
        **{f"PPG rejected: {why}": n for why, n in counts["rejected_ppg"].items()},
        **{f"reference unusable: {why}": n for why, n in counts["rejected_reference"].items()},
    }
    total = max(counts["total"], 1)
    rows = [(label, count, f"{count / total:.1%}") for label, count in windows.items()]
    title = f"{counts['total']} windows in {counts['records']} records"
    show_table(title, ["", "windows", "share"], rows)
