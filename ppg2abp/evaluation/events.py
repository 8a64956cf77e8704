"""How well hypotension and hypertension are told from the pressures that a model gives.

Events are judged at *moments*. Of a continuous reference, a moment is the end of a window that
closes a minute of adjacent scored windows, so no gap is bridged. A cuff reading is a moment by
itself. An event holds if every window of that minute is past the threshold, and the same rule
makes the reference's events and each model's alarms.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppg2abp.dsp.rows import latest_true
from ppg2abp.evaluation.intervals import pooled_mean
from ppg2abp.evaluation.sums import TARGETS, Sums
from ppg2abp.models.trivial import COHORT_BASELINES

LASTING_S = 60.0
ADJACENT_S = 0.05  # a window that starts within this of another's end follows it with no gap
MIN_EPISODES, MIN_PEOPLE = 10, 3  # with fewer, the figures rest on too few events
# The AUROC comes from histograms of the margins, so that no window has to be kept.
MARGIN_EDGES_MMHG = np.linspace(-150, 150, 6001)
# The other people's mean is lowest for the person whose pressure is highest. So these baselines can
# rank far worse than a constant does, which would flatter any model beside them.
FITTED_ON_OTHERS, CHANCE_AUROC = ("mean", "demographics", *COHORT_BASELINES), 0.5


class Event(NamedTuple):
    """`margin` takes SBP, DBP and MAP to how far past the threshold they are, in mmHg.

    `holds` compares that margin with 0, and so says whether the threshold itself counts.
    """

    definition: str
    margin: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    holds: Callable[[np.ndarray, float], np.ndarray]


EVENTS = {
    "hypotension": Event("MAP under 65 mmHg", lambda sbp, dbp, mean: 65 - mean, np.greater),
    "hypertension": Event(
        "SBP of 140 or DBP of 90 mmHg or more",
        lambda sbp, dbp, mean: np.maximum(sbp - 140, dbp - 90),
        np.greater_equal,
    ),
}


def _minute_starts(table: pd.DataFrame) -> np.ndarray:
    """Return for each window the row at which the minute that it closes starts, or else -1.

    A window whose reference is a cuff reading stands for its minute alone.
    """
    start_s, end_s = table["start_s"].to_numpy(float), table["end_s"].to_numpy(float)
    rows, is_reading = np.arange(len(table)), table["ref_time_s"].notna().to_numpy()
    follows = np.append(False, np.abs(start_s[1:] - end_s[:-1]) <= ADJACENT_S)
    follows &= ~_starts_a_record(table)
    run_start = latest_true(~follows)
    windows_a_minute = np.ceil(LASTING_S / (end_s - start_s) - 1e-6).astype(int)
    first = rows - windows_a_minute + 1
    return np.select([is_reading, first >= run_start], [rows, first], -1)


def _starts_a_record(table: pd.DataFrame) -> np.ndarray:
    """Mark the rows whose record is not that of the row before."""
    keys = table[["subject", "record"]]
    return (keys != keys.shift()).any(axis=1).to_numpy()


def _least_in_spans(values: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the minimum of each column of `values` over the rows from `first` to `last`."""
    least = values[last]
    for back in range(1, (last - first).max() + 1):
        least = np.minimum(least, values[np.maximum(last - back, first)])
    return least


def auroc(positives: np.ndarray, negatives: np.ndarray) -> float:
    """Return the chance that a positive outranks a negative, from their counts in ordered bins.

    A tie counts half. Without both kinds it is NaN.
    """
    pairs = positives.sum() * negatives.sum()
    outranked = np.cumsum(negatives) - negatives / 2
    return float(positives @ outranked / pairs) if pairs else np.nan


class _EventCounts:
    """The running counts from which one event's figures come."""

    def __init__(self, event: Event) -> None:
        """Start with no moment counted."""
        self._event, self._sums = event, Sums()
        self._histograms: dict[tuple[str, bool], Any] = defaultdict(int)
        self._held_last = False

    def add(self, margins: pd.DataFrame, subjects: pd.Series, new_record: np.ndarray) -> None:
        """Count some moments, given in order by the margins of `ref` and of each model.

        An episode runs until a moment without the event, or the record's end. A gap does not end
        it, since that would count one episode many times.
        """
        true = self._event.holds(margins["ref"].to_numpy(), 0)
        goes_on = np.append(self._held_last, true[:-1]) & ~new_record
        self._held_last = true[-1]
        counts = {("ref", "moments"): np.ones(len(true)), ("ref", "episodes"): true & ~goes_on}
        for name in margins:
            margin = margins[name].to_numpy()
            alarm = self._event.holds(margin, 0)
            counts |= {(name, "alarms"): alarm, (name, "hits"): alarm & true}
            bins = np.searchsorted(MARGIN_EDGES_MMHG, np.nan_to_num(margin, nan=-np.inf))
            for kind in (True, False):
                found = np.bincount(bins[true == kind], minlength=len(MARGIN_EDGES_MMHG) + 1)
                self._histograms[name, kind] += found
        self._sums.add(pd.DataFrame(counts, subjects.index, dtype=float), [subjects])

    def figures(self, names: Sequence[str]) -> dict[str, Any]:
        """Return how common the event was, and each named model's figures for it."""
        sums = self._sums.table()
        moments, true, episodes = (sums["ref", key] for key in ("moments", "alarms", "episodes"))
        people, models = int((true > 0).sum()), {}
        for name in (name for name in names if name in sums):
            alarms, hits = sums[name, "alarms"], sums[name, "hits"]
            histograms = (self._histograms[name, kind].astype(float) for kind in (True, False))
            area = auroc(*histograms)
            if name in FITTED_ON_OTHERS and area < CHANCE_AUROC:
                area = CHANCE_AUROC
            models[name] = {
                "auroc": area,
                **_share("sensitivity", hits, true),
                **_share("precision", hits, alarms),
                **_share("specificity", moments - true - alarms + hits, moments - true),
            }
        return {
            "definition": self._event.definition,
            "moments": int(moments.sum()),
            "prevalence": true.sum() / moments.sum(),
            "episodes": int(episodes.sum()),
            "subjects": people,
            "too_few": bool(episodes.sum() < MIN_EPISODES or people < MIN_PEOPLE),
            "models": models,
        }


def _share(key: str, part: pd.Series, whole: pd.Series) -> dict[str, Any]:
    """Return a share of the moments with its interval, from each subject's counts."""
    share = pooled_mean(part.to_numpy()[None], whole.to_numpy()[None])
    return {key: share.value, f"{key}_ci": share.interval(lowest=0, highest=1)}


class Events:
    """Turns scored windows, given piece by piece and in order of time, into events' figures."""

    def __init__(self) -> None:
        """Start with no window seen."""
        self._counts = {name: _EventCounts(event) for name, event in EVENTS.items()}
        self._last_windows: pd.DataFrame | None = None  # the next piece's minutes may start here
        self._last_record: pd.DataFrame | None = None  # of the last moment

    def __bool__(self) -> bool:
        """Tell whether there has been a moment to judge."""
        return self._last_record is not None

    def add(self, scored: pd.DataFrame, names: Sequence[str]) -> None:
        """Count the moments that these windows close, for the reference and the named models."""
        names = [name for name in ("ref", *names) if f"{name}_sbp" in scored]
        pressures = [[f"{name}_{target}" for name in names] for target in TARGETS]
        about = ["subject", "record", "start_s", "end_s", "ref_time_s"]
        own = scored[about + [column for columns in pressures for column in columns]]
        table = pd.concat([self._last_windows, own], ignore_index=True)
        self._last_windows = table.tail(int(LASTING_S))  # no window is shorter than a second
        first = _minute_starts(table)
        first[: len(table) - len(own)] = -1  # those were counted with the piece before
        if not len(last := np.flatnonzero(first >= 0)):
            return
        records = pd.concat([self._last_record, table.loc[last, ["subject", "record"]]])
        new_record, self._last_record = _starts_a_record(records)[-len(last) :], records.tail(1)
        values = [table[columns].to_numpy(float) for columns in pressures]
        for name, counts in self._counts.items():
            margins = _least_in_spans(EVENTS[name].margin(*values), first[last], last)
            counts.add(pd.DataFrame(margins, columns=names), table["subject"][last], new_record)

    def figures(self, names: Sequence[str]) -> dict[str, Any]:
        """Return metrics.json's `events`, with the models and baselines in the order of `names`."""
        return {event: counts.figures(names) for event, counts in self._counts.items()}
