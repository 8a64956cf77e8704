"""The one way from estimates and references to Scores, in memory that does not grow with them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import Note
from ppg2abp.evaluation import ambulatory
from ppg2abp.evaluation.events import Events
from ppg2abp.evaluation.groups import BINS, groups_of
from ppg2abp.evaluation.metrics import by_group, differences, summarise
from ppg2abp.evaluation.own_metrics import Metrics, OwnMetrics
from ppg2abp.evaluation.scores import Example, Scores
from ppg2abp.evaluation.sums import TARGETS, Sums, terms
from ppg2abp.evaluation.tracking import Changes
from ppg2abp.models.trivial import BASELINES, HR_CLOCK, SKILL_BASELINES, WAVE_BASELINES

SAMPLE_WINDOWS = 5000  # kept for plots
BATCH_WINDOWS = 1000  # summing few windows at a time is slow, and a window's terms take several kB
EXAMPLES_KEPT = 21
# These are summed even where they are not shown, as a later piece of the data may show them.
ALWAYS_SUMMED = (
    *SKILL_BASELINES,
    *WAVE_BASELINES,
    *(f"{wave}:{name}" for wave in WAVE_BASELINES for name in SKILL_BASELINES),
)


class Scorer:
    """It is given tables from `beside_reference` one after another, and then makes the Scores.

    `groups` holds a study's own groups of each record, by which errors are also given. With None,
    only the errors over all windows are worked out. `metrics` are a user's own.
    """

    def __init__(
        self, groups: Mapping[str, pd.Series] | None, metrics: Metrics | None = None
    ) -> None:
        """Start empty sums of errors. `groups` are the study's columns to break them down by."""
        self._own_metrics = OwnMetrics(metrics or {})
        self.scored = self.unpredicted = 0  # windows
        self._names: dict[str, None] = {}
        self._study_groups = groups
        self._sums, self._half_hour_sums = Sums(), Sums()
        self._group_sums: dict[str, Sums] = defaultdict(Sums)
        self._changes, self._events = Changes(), Events()
        self._waiting: list[pd.DataFrame] = []
        self._sample = pd.DataFrame()
        self._examples: list[Example] = []
        self._rng = np.random.default_rng(0)

    @property
    def names(self) -> list[str]:
        """The names of the models, and then of the baselines."""
        baselines = [name for name in BASELINES if name in self._names]
        return [name for name in self._names if name not in baselines] + baselines

    def add(self, compared: pd.DataFrame, names: Iterable[str]) -> None:
        """Take in windows to score, from a table of their references and the estimates of `names`.

        Only rows whose `use` is `scored` count. They are buffered, and their errors summed in
        batches.
        """
        self._names |= dict.fromkeys(names)
        self.unpredicted += int((compared["use"] == "unpredicted").sum())
        if len(scored := compared[compared["use"] == "scored"]):
            self.scored += len(scored)
            self._waiting.append(scored)
        if sum(map(len, self._waiting)) >= BATCH_WINDOWS:
            self._sum_waiting()

    def _sum_waiting(self) -> None:
        """Add the errors of the buffered windows to the running sums, and empty the buffer."""
        if not self._waiting:
            return
        table, self._waiting = pd.concat(self._waiting, ignore_index=True), []
        table = table.astype(dict.fromkeys(("source", "subject", "record"), str))
        for first in range(0, len(table), BATCH_WINDOWS):
            self._sum_batch(table.iloc[first : first + BATCH_WINDOWS])

    def _sum_batch(self, table: pd.DataFrame) -> None:
        """Add some windows' errors to the running sums by subject, from which the figures come.

        If breakdowns are wanted, it also sums the errors by group (such as age) and the pressures
        by half hour of the day, and keeps a random sample of the windows to plot.
        """
        self._own_metrics.add(table)
        changes = self._changes.of(table, list(self._names))
        table = pd.concat([table, changes], axis=1)
        values = terms(table, list(dict.fromkeys([*self._names, *ALWAYS_SUMMED])))
        self._sums.add(values, [table[key] for key in ("source", "fold", "subject")])
        if self._study_groups is None:
            return
        self._events.add(table, list(self._names))
        if "hour" in table and table["hour"].notna().any():
            pressures = table[[name.removesuffix("_change") for name in changes]].assign(n=1)
            self._half_hour_sums.add(pressures, [table["subject"], *ambulatory.slot_keys(table)])
        own = {f"by_{name}": table["record"].map(of) for name, of in self._study_groups.items()}
        errors = values.loc[:, values.columns.isin(["n", "mae", "me"], level=2)]
        for key, group in (own | groups_of(table)).items():
            if group.notna().any():
                self._group_sums[key].add(errors, [group.astype(object).rename("group")])
        # Keeping the windows that draw the lowest lots gives an even sample of all so far.
        plotted = [f"{name}_{target}" for name in ("ref", *self._names) for target in TARGETS]
        drawn = table[[*plotted, *changes]].assign(lot=self._rng.random(len(table)))
        self._sample = pd.concat([self._sample, drawn]).nsmallest(SAMPLE_WINDOWS, "lot")

    def add_examples(self, windows: Windows, waves: np.ndarray, errors: pd.Series) -> None:
        """Keep the best, median and worst of some waves for the report. `errors` are their MAEs."""
        assert windows.abp is not None
        if not len(ranked := errors.dropna().sort_values().index):
            return
        for row in ranked[[0, len(ranked) // 2, -1]]:
            record, start_s = windows.table.loc[row, ["record", "start_s"]]
            signals = (windows.ppg[row].copy(), windows.abp[row], waves[row].copy())
            self._examples.append(Example("", str(record), float(start_s), windows.fs_hz, *signals))
        self._examples.sort(key=lambda example: example.mae)
        if len(self._examples) > EXAMPLES_KEPT:
            # Dropping from just inside both ends keeps the best, the worst and the middle.
            for place in (-2, 1, self._rng.choice([1, -2])):
                del self._examples[place]

    def _chosen_examples(self) -> list[Example]:
        """Return the best, the median and the worst of the waves that were kept."""
        kept = self._examples
        places = {"best": 0, "median": len(kept) // 2, "worst": -1} if kept else {}
        return [replace(kept[place], label=label) for label, place in places.items()]

    def _errors_by_group(self) -> dict[str, Any]:
        """Return metrics.json's `by_age`, `by_cuff_age` and the like, with the groups in order."""
        breakdowns = {}
        for key, sums in self._group_sums.items():
            table = by_group(sums.table(), self.names, "group")
            if key in BINS:
                order = table["group"].map(list(BINS[key]).index)
                table = table.iloc[np.argsort(order, kind="stable")]
            if key != "by_source" or table["group"].nunique() > 1:
                breakdowns[key] = table.to_dict("records")
        return breakdowns

    def scores(
        self, audit: Mapping[str, Any], leaks: Sequence[str], models: Sequence[str], headline: bool
    ) -> Scores:
        """Work out each model's errors over all the windows added, and return them as Scores.

        `audit` says which models were trained on the scored data, and `leaks` are its warnings. The
        MAEs of the `models` are compared in pairs. With `headline` the run is about the first, and
        the baselines from the last cuff reading and from heart rate and the hour join the pairs.
        """
        self._sum_waiting()
        names, days, sums = self.names, pd.DataFrame(), None
        metrics: dict[str, Any] = {"model": models[0]} if headline else {}
        metrics |= {"models": {}, "subjects": 0, "windows": self.scored, "audit": audit}
        if self._half_hour_sums:
            days = ambulatory.people_means(self._half_hour_sums.table())
        if self.scored:
            sums = self._sums.table()
            paired = [HR_CLOCK, "hold_cuff", *reversed(models)] if headline else models
            metrics |= {
                "models": summarise(sums, names, audit["models"]),
                "subjects": len(sums.index.unique("subject")),
                "differences": differences(
                    sums, [n for n in paired if n in names], audit["models"]
                ),
                **self._errors_by_group(),
            }
            self._own_metrics.add_to(metrics["models"])
        if self._events:
            metrics["events"] = self._events.figures(names)
        if len(days):
            metrics["ambulatory"] = ambulatory.agreement(days, names)
        notes = list(leaks)
        if personal := audit["personal_subjects"]:
            text = (
                f"PERSONAL: earlier sessions of {len(personal)} scored people were trained on, so "
                "these figures say nothing about a new person."
            )
            notes.append(Note("personal", text))
        examples = self._chosen_examples()
        return Scores(metrics, notes, [], names, sums, self._sample, examples, _days=days)
