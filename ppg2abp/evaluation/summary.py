"""From a finished tally to Scores: the figures, the notes and windows.csv."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.dataset import Dataset
from ppg2abp.errors import applying
from ppg2abp.evaluation import ambulatory, ledger
from ppg2abp.evaluation.audit import combined
from ppg2abp.evaluation.metrics import differences, summarise
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import FORMAT_VERSION, Scores
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.evaluation.tally import Tally
from ppg2abp.models.trivial import HR_CLOCK, SKILL_BASELINES


@dataclass
class Gathered:
    """What the folds have in common, whatever the schedule."""

    audits: list[dict[str, dict[str, Any]]] = field(default_factory=list)
    populations: dict[str, None] = field(default_factory=dict)
    guesses_from: dict[str, None] = field(default_factory=dict)
    entrants: Sequence[ScoredModel] = ()
    hr_clock_fitted: bool = False


def shown_names(tally: Tally) -> list[str]:
    """The models first, and then the guesses."""
    last = [name for name in (*SKILL_BASELINES, HR_CLOCK) if name in tally.names]
    return [name for name in tally.names if name not in last] + last


def figures(
    tally: Tally, paired: Sequence[str], days: pd.DataFrame, leaked: Sequence[str] = ()
) -> dict[str, Any]:
    """The part of metrics.json that follows from the scored windows, of which there are some.

    Each of `paired` is set against those before it. `days` are the tally's `day_means`.
    The `leaked` models get no verdict.
    """
    sums, names = tally.sums(), shown_names(tally)
    assert sums is not None
    return {
        "models": summarise(sums, names, leaked),
        "subjects": len(sums.index.unique("subject")),
        "differences": differences(sums, [name for name in paired if name in names], leaked),
        **tally.breakdowns(names),
        **({"ambulatory": ambulatory.agreement(days, names)} if len(days) else {}),
    }


def personal_notes(found: Mapping[str, Any]) -> list[str]:
    """`found` is metrics.json's `audit`."""
    text = (
        f"PERSONAL: earlier sessions of {len(found['personal_subjects'])} scored people were "
        "trained on, so these figures say nothing about a new person."
    )
    return applying({"personal": (found["personal_subjects"], text)})


def summary(
    tally: Tally,
    schedule: Schedule,
    data: Dataset,
    about: Mapping[str, Any],
    gathered: Gathered,
    headline: bool,
) -> Scores:
    sums, counts, entrants = tally.sums(), about["counts"], gathered.entrants
    model, records = entrants[0].name if headline else None, set(data.records["record"])
    names, days, readings = shown_names(tally), tally.day_means(), ledger.of_data(data, tally.fates)
    found, leaks = combined(gathered.audits, model)
    metrics = {
        "format_version": FORMAT_VERSION,
        **({"model": model} if headline else {}),
        **about,
        "calibration": schedule.name,
        "population": "+".join(gathered.populations),
        "models": {},
        "subjects": len(data.subjects),
        "windows": tally.scored,
        "coverage": counts["accepted"] / counts["total"],
        "skipped": data.skipped,
        "record_notes": {r: said for r, said in data.record_notes.items() if r in records},
        "audit": found,
        "personal": bool(found["personal_subjects"]),
        "guesses_from": " and ".join(gathered.guesses_from),
    }
    if counts["accepted"] and headline and entrants[0].checkpoint:
        metrics["novel_share"] = tally.novel / counts["accepted"]
    if HR_CLOCK in names:
        metrics["hr_clock_fitted"] = gathered.hr_clock_fitted
    # The calibrating readings are given, not scored, so they count on neither side.
    lost = counts["valid_reference"] - counts["usable"] + tally.unpredicted
    if len(readings):
        metrics["readings"] = ledger.counts(readings)
        metrics["reading_span_s"] = data.recipe.reading_span_s
        windowless = readings["reason"].isin(ledger.LOST) & (readings["row"] < 0)
        lost += (windowless & readings["record"].isin([*records, ""])).sum()
    if sums is not None:
        rivals = [HR_CLOCK, "hold_cuff"] * headline
        models = [each.name for each in entrants]
        paired = [*rivals, *(models[::-1] if headline else models)]
        metrics |= figures(tally, paired, days, found["models"])
        metrics["coverage"] = tally.scored / (tally.scored + lost)
    notes = [
        *leaks,
        *personal_notes(found),
        *ledger.loss_notes(readings),
        *ledger.with_clock_notes(data.notes, data.record_notes),
        *_notes(metrics, schedule, data, entrants, tally),
    ]
    readings = readings.reindex(columns=[*ledger.COLUMNS, *ledger.ESTIMATES, "where"])
    pieces = _Table(tally.windows, names, headline, len(gathered.audits) > 1)
    return Scores(
        metrics, notes, pieces, names, sums, tally.sample, tally.examples(), readings, days
    )


@dataclass
class _Table:
    """The pieces of windows.csv, all with the same columns."""

    pieces: Iterable[pd.DataFrame]
    names: list[str]
    headline: bool
    folds: bool

    def __iter__(self) -> Iterator[pd.DataFrame]:
        own = {f"{name}_{target}" for name in (*self.names, *SKILL_BASELINES) for target in TARGETS}
        shown = [f"{name}_{t}" for name in self.names[self.headline :] for t in TARGETS]
        dropped = {
            *own,
            "scored",
            *["row"] * self.headline,
            *["fold"] * (self.headline > self.folds),
        }
        columns = None
        for piece in self.pieces:
            columns = columns or [
                *(name for name in piece if name not in dropped),
                *shown,
                "scored",
            ]
            yield piece.reindex(columns=columns)


def _notes(
    metrics: Mapping[str, Any],
    schedule: Schedule,
    data: Dataset,
    entrants: Sequence[ScoredModel],
    tally: Tally,
) -> list[str]:
    counts, found = metrics["counts"], metrics["audit"]
    simulated = [each.name for each in entrants if each.provenance.simulated]
    people = data.records.groupby("subject")["start_unix_s"]
    unaged = [
        e.name
        for e in entrants
        if "age" in e.estimator.inputs.names and data.records["age"].isna().all()
    ]
    after = " after a cuff reading" if schedule.period_s and counts["usable"] else ""
    hint = " For one reading a recording, use calibration=first_of_subject."
    notes = {
        "simulated": (
            simulated,
            f"{', '.join(simulated)} {'were' if simulated[1:] else 'was'} trained on "
            "SIMULATED data.",
        ),
        "skipped": (
            data.skipped,
            f"{len(data.skipped)} record(s) could not be used; metrics.json names them.",
        ),
        "val_subjects": (
            found["checkpoint_val_subjects"] and not found["leak"],
            f"{len(found['checkpoint_val_subjects'])} scored subject(s) chose the checkpoint's "
            "epoch, calibration and intervals, so its errors lean low.",
        ),
        "undated": (
            schedule.by == "subject"
            and ((people.size() > 1) & (people.count() < people.size())).any(),
            "Some recordings have no start time. They were taken in the order listed, a day apart.",
        ),
        "utc_days": (
            "ambulatory" in metrics
            and (data.records["start_unix_s"].notna() & (data.records["zone"] == "")).any(),
            ambulatory.UTC_DAYS,
        ),
        "no_demographics": (
            unaged,
            f"{', '.join(unaged)} was fitted with demographics, and this data gives none.",
        ),
        "unpredicted": (
            tally.unpredicted,
            f"INCOMPLETE: {tally.unpredicted} of {tally.unpredicted + tally.scored} windows have "
            "no prediction and were not scored. Leaving hard windows out lowers the error.",
        ),
        "none_accepted": (
            not counts["accepted"],
            "No window passed the quality gate, so nothing was scored.",
        ),
        "no_reference": (
            counts["accepted"] and not tally.scored,
            f"No accepted window{after} has a usable reference, so only coverage is given."
            + hint * bool(after and schedule.by == "record"),
        ),
    }
    return [*applying(notes), *(note for each in entrants for note in each.notes(data))]
