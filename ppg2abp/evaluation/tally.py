"""Gathering scored windows piece by piece, in memory that does not grow with them."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.ambulatory import people_means, slot_keys
from ppg2abp.evaluation.groups import BINS, groups_of
from ppg2abp.evaluation.metrics import by_group
from ppg2abp.evaluation.scores import Example, Spool
from ppg2abp.evaluation.sums import TARGETS, Sums, terms
from ppg2abp.evaluation.tracking import Changes
from ppg2abp.models.trivial import SKILL_BASELINES, STRETCHED

SAMPLE_WINDOWS = 5000
BATCH_WINDOWS = 1000  # left-one-out scores a window at a time, and summing each alone is slow
EXAMPLES_KEPT = 21


class Tally:
    """`columns` holds the study's own groups of each record. With None, only `sums` are kept.

    `fates` is for what became of the windows that cuff readings label.
    """

    def __init__(self, columns: Mapping[str, pd.Series] | None) -> None:
        self.names: dict[str, None] = {}
        self.windows, self.sample = Spool(), pd.DataFrame()
        self.scored = self.unpredicted = self.novel = 0
        self._columns, self._sums = columns, Sums()
        self._groups: dict[str, Sums] = defaultdict(Sums)
        self.fates: list[pd.DataFrame] = []
        self._changes, self._slots = Changes(), Sums()
        self._waiting: list[pd.DataFrame] = []
        self._examples: list[Example] = []
        self._rng = np.random.default_rng(0)

    def add(self, scored: pd.DataFrame) -> None:
        self.scored += len(scored)
        self._waiting += [scored] * bool(len(scored))
        if sum(map(len, self._waiting)) >= BATCH_WINDOWS:
            self._sum()

    def _sum(self) -> None:
        if not self._waiting:
            return
        table, self._waiting = pd.concat(self._waiting, ignore_index=True), []
        table = table.astype(dict.fromkeys(("source", "subject", "record"), str))
        for rows in np.array_split(np.arange(len(table)), -(-len(table) // BATCH_WINDOWS)):
            self._sum_batch(table.loc[rows[0] : rows[-1]])  # a window's terms take several kB

    def _sum_batch(self, table: pd.DataFrame) -> None:
        changes = self._changes.of(table, list(self.names))
        table = pd.concat([table, changes], axis=1)
        names = dict.fromkeys(
            [*self.names, *SKILL_BASELINES, *(f"{STRETCHED}:{n}" for n in SKILL_BASELINES)]
        )
        values = terms(table, list(names))
        self._sums.add(values, [table[key] for key in ("source", "fold", "subject")])
        if self._columns is None:
            return
        if "hour" in table and table["hour"].notna().any():
            means = table[[name.removesuffix("_change") for name in changes]].assign(n=1)
            self._slots.add(means, [table["subject"], *slot_keys(table)])
        groups = {f"by_{name}": table["record"].map(own) for name, own in self._columns.items()}
        errors = values.loc[:, values.columns.isin(["n", "mae", "me"], level=2)]
        for key, group in (groups | groups_of(table)).items():
            if group.notna().any():
                self._groups[key].add(errors, [group.astype(object).rename("group")])
        plotted = [f"{name}_{target}" for name in ("ref", *self.names) for target in TARGETS]
        drawn = table[[*plotted, *changes]].assign(lot=self._rng.random(len(table)))
        self.sample = pd.concat([self.sample, drawn]).nsmallest(SAMPLE_WINDOWS, "lot")

    def add_examples(self, windows: Windows, waves: np.ndarray, errors: pd.Series) -> None:
        """`errors` has the waveform's MAE of the scored windows, by row."""
        ranked = errors.dropna().sort_values().index
        assert windows.abp is not None
        for row in ranked[[0, len(ranked) // 2, -1]] if len(ranked) else ():
            record, start_s = windows.table.loc[row, ["record", "start_s"]]
            signals = (windows.ppg[row].copy(), windows.abp[row], waves[row].copy())
            self._examples.append(Example("", str(record), float(start_s), windows.fs_hz, *signals))
        self._examples.sort(key=lambda example: example.mae)
        if len(self._examples) > EXAMPLES_KEPT:  # two from each end keeps the middle in the middle
            del self._examples[-2], self._examples[1], self._examples[self._rng.choice([1, -2])]

    def examples(self) -> list[Example]:
        kept = self._examples
        places = {"best": 0, "median": len(kept) // 2, "worst": -1} if kept else {}
        return [replace(kept[place], label=label) for label, place in places.items()]

    def sums(self) -> pd.DataFrame | None:
        self._sum()
        return self._sums.table() if self.scored else None

    def day_means(self) -> pd.DataFrame:
        """Of each subject whose scored references cover a day and a night."""
        return people_means(self._slots.table()) if self._slots else pd.DataFrame()

    def breakdowns(self, names: list[str]) -> dict[str, Any]:
        found = {}
        for key, sums in self._groups.items():
            table = by_group(sums.table(), names, "group")
            if key in BINS:
                order = table["group"].map(list(BINS[key]).index)
                table = table.iloc[np.argsort(order, kind="stable")]
            if key != "by_source" or table["group"].nunique() > 1:
                found[key] = table.to_dict("records")
        return found
