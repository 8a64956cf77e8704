"""Finding what other installed packages add, through entry points."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from ppg2abp.errors import UserError

DATASETS = "ppg2abp.datasets"


@cache
def installed(group: str) -> dict[str, EntryPoint]:
    """Return the entry points that installed packages offer in a group, by name and sorted."""
    return {point.name: point for point in sorted(entry_points(group=group), key=lambda p: p.name)}


def fault(point: EntryPoint, what: str, error: BaseException | None = None) -> UserError:
    """Return the error that names a faulty plug-in, says `what` it did, and gives the cause."""
    cause = f" ({type(error).__name__}: {str(error)[:200]})" if error else ""
    return UserError(
        f"The plug-in '{point.name}' ({point.value}) {what}{cause}. Correct or uninstall it."
    )


def load(point: EntryPoint) -> Any:
    """Import a plug-in's object. Whatever its code raises becomes an error that names it."""
    try:
        return point.load()
    except (Exception, SystemExit) as error:
        raise fault(point, "cannot be imported", error) from error
