"""What a data set lists about each of its records before any signal is read."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from datetime import time
from pathlib import Path

import pandas as pd

from ppg2abp.recording import Recording


@dataclass(frozen=True, slots=True)
class Entry:
    """One record of a data set: its name, its subject, and a function that loads it.

    `load` is picklable and yields (seconds from the record's start, piece) in time order, so
    that a record of many days needs the memory of one piece. It raises UserError for a record
    that cannot be used. Where a model needs further signals, it is given their names as
    `channels=`, if it has that parameter. `files` and `version` decide when prepared data is
    out of date: `version` holds whatever else changes the signals, such as a rate or an offset.
    """

    record: str
    subject: str
    load: Callable[..., Iterable[tuple[float, Recording]]]
    split: str | None = None  # train, val or test, where the data set declares it
    files: Iterable[Path | str] = ()  # it is gone through more than once
    version: str = ""
    demographics: dict[str, float] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)  # `session`, and a table's own columns
    aliases: tuple[str, ...] = ()  # the subject's ids in other data sets, for the leak audit
    sleep: time | None = None  # the times of day at which the wearer fell asleep and woke
    wake: time | None = None


@dataclass
class Listing:
    """A data set's records. `notes` are caveats that belong beside any figure from it.

    `population` is `awake`, `ambulatory` or `bedside`; with `auto`, it is each `Recording`'s.
    `readings` is `Study.listed`, for a data set that knows its cuff readings without its signals.
    """

    entries: list[Entry]
    notes: list[str] = field(default_factory=list)
    population: str = "auto"
    readings: Callable[[Collection[str], Collection[str]], pd.DataFrame] | None = None
    # A study's records with no stated population. They follow a person's ambulatory ones.
    _unstated: tuple[str, ...] = field(default=(), repr=False)

    def population_of(self, records: pd.DataFrame) -> "str | pd.Series":
        """Return the population of a store's records. Older stores did not keep their own."""
        if self.population != "auto":
            return self.population
        own = pd.Series(records.get("population", "awake"), records.index, dtype=str)
        up_and_about = records["subject"].isin(records["subject"][own == "ambulatory"])
        return own.mask(up_and_about & records["record"].isin(self._unstated), "ambulatory")
