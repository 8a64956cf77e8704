"""What scoring a data set gathers beside the errors: windows.csv, readings.csv and the notes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.population import AMBULATORY
from ppg2abp.calibration.readings import NO_WINDOW
from ppg2abp.calibration.schedules import FROM_REFERENCE, Schedule
from ppg2abp.data.dataset import Dataset
from ppg2abp.errors import applying
from ppg2abp.evaluation import ambulatory, ledger
from ppg2abp.evaluation.audit import combined
from ppg2abp.evaluation.references import ESTIMATES, with_uses
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scorer import BATCH_WINDOWS, Scorer
from ppg2abp.evaluation.scores import FORMAT_VERSION, Scores, Spool
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.inference.prediction import ESTIMATED, OUTPUT, window_table
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.trivial import HR_CLOCK, SKILL_BASELINES

INTERNAL = ["digest", "ref_timed", "start_unix_s"]  # columns that windows.csv leaves out


@dataclass
class FoldFacts:
    """What is learnt of the folds as they are scored, whatever the schedule."""

    audits: list[dict[str, dict[str, Any]]] = field(default_factory=list)  # by fold and model
    models: Sequence[ScoredModel] = ()
    populations: dict[str, None] = field(default_factory=dict)
    baselines_from: dict[str, None] = field(default_factory=dict)
    average_beat_from: dict[str, None] = field(default_factory=dict)
    hr_clock_fitted: bool = False
    own_method: str = ""  # the name of a user's cuff method, if one was given
    calibrates: bool = False  # whether any of the schedules does


@dataclass
class _WindowsFile:
    """The pieces of windows.csv, with `last` as the final columns and none of those `dropped`."""

    pieces: Iterable[pd.DataFrame]
    dropped: set[str]
    last: list[str]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        """Yield windows.csv a block of rows at a time, all with the same columns in one order."""
        columns = None
        for piece in self.pieces:
            columns = columns or [name for name in piece if name not in self.dropped] + self.last
            yield piece.reindex(columns=columns)


class ScheduleResult:
    """It gathers the pieces of a data set that are scored under one schedule."""

    def __init__(
        self, schedule: Schedule, scorer: Scorer, headline: bool, facts: FoldFacts
    ) -> None:
        """Start with no windows. `scorer` sums their errors, and `facts` describes the folds."""
        self.schedule, self.headline, self.scorer = schedule, headline, scorer
        self._facts, self._windows, self._novel = facts, Spool(), 0
        self._readings: list[pd.DataFrame] = []
        self._waves: Spool | None = None
        # Tabulating has a fixed cost, so small pieces wait to be tabulated together.
        self._waiting: list[tuple[pd.DataFrame, pd.DataFrame]] = []
        self._waiting_for: tuple[list[str], str] = ([], "")  # their models' names and population

    def add(
        self,
        every: pd.DataFrame,
        compared: pd.DataFrame,
        names: list[str],
        first: Estimate,
        novelty: np.ndarray | float,
        population: str,
    ) -> None:
        """Add some people's windows, to be scored and written to windows.csv.

        `every` has the rejected windows too, and `compared` the accepted ones with each model's
        estimate beside the reference. `first` and `novelty` are of the first model, whose further
        outputs become columns.
        """
        if (names, population) != self._waiting_for:
            self._tabulate_waiting()
        further = {OUTPUT + name: values for name, values in first.columns.items()}
        added = pd.DataFrame({"novelty": novelty, **further}, compared.index)
        self._waiting.append((every, pd.concat([compared, added], axis=1)))
        self._waiting_for = (names, population)
        if sum(len(table) for _, table in self._waiting) >= BATCH_WINDOWS:
            self._tabulate_waiting()

    def add_rejected(self, every: pd.DataFrame, population: str) -> None:
        """Add people whose windows were all rejected, which windows.csv lists unscored."""
        self._tabulate_waiting()
        table = window_table(every.drop(columns=INTERNAL), None, population)
        self._windows.add(table.assign(scored=False))

    def add_waves(self, accepted: np.ndarray, estimate: np.ndarray, reference: np.ndarray) -> None:
        """Keep the waves of the next rows of windows.csv. Only the `accepted` ones have any."""
        waves = np.full((2, len(accepted), estimate.shape[1]), np.nan, np.float32)
        waves[:, accepted] = estimate, reference
        self._waves = self._waves or Spool()
        self._waves.add(waves)

    def add_readings(self, readings: pd.DataFrame) -> None:
        """Keep some people's cuff readings for readings.csv, which says how each was used.

        Values that were picked from an arterial line to stand in for a cuff are left out, since the
        user never supplied them.
        """
        if len(readings):
            self._readings.append(readings[readings["where"] != FROM_REFERENCE])

    def _tabulate_waiting(self) -> None:
        """Score the windows that have been buffered, and turn them into rows of windows.csv.

        They are buffered because doing this for a few windows at a time is slow.
        """
        if not self._waiting:
            return
        (names, population), pieces, self._waiting = self._waiting_for, self._waiting, []
        every, compared = (pd.concat(each, ignore_index=True) for each in zip(*pieces, strict=True))
        compared = compared[compared["use"] != "other_split"]
        self.scorer.add(compared, names)
        self._novel += int((compared["novelty"] > 1).sum())
        columns = {name: compared[f"{names[0]}_{name}"] for name in ESTIMATED}
        columns["cuff_age_s"] = compared["cuff_age_s"]
        others = [
            f"{name}_{t}" for name in dict.fromkeys([*names, *SKILL_BASELINES]) for t in TARGETS
        ]
        kept = [
            name for name in compared if name.startswith(OUTPUT) or name in ("novelty", *others)
        ]
        estimated = pd.DataFrame(columns, compared.index).join(compared[kept])
        estimated["scored"] = compared["use"] == "scored"
        table = window_table(every.drop(columns=INTERNAL), estimated, population)
        self._windows.add(table.assign(scored=table["scored"].eq(True)))

    def _windows_file(self) -> _WindowsFile:
        """Return the rows of windows.csv, with the models' estimates, fold and `scored` last.

        If the run is about one model (`headline`), its columns are plain sbp, dbp and map, so those
        that carry its name are dropped.
        """
        names = self.scorer.names
        dropped = {f"{name}_{t}" for name in (*names, *SKILL_BASELINES) for t in TARGETS}
        if self.headline:
            names = names[1:]
            dropped.add("row")
        last = [f"{name}_{target}" for name in names for target in TARGETS]
        if len(self._facts.audits) > 1 or not self.headline:
            last.insert(0, "fold")
        return _WindowsFile(self._windows, dropped | {"fold", "scored"}, [*last, "scored"])

    def _listed_readings(self, data: Dataset) -> pd.DataFrame:
        """List all the data set's cuff readings for readings.csv, each with how it was used.

        One that scoring never came to is marked as in another split, unless it is unusable.
        """
        if data.readings.empty:
            return data.readings
        elsewhere = data.readings[~data.readings["id"].isin(self._marked_ids())]
        unscored = with_uses(elsewhere.assign(use=""), pd.DataFrame(), "")
        return ledger.listing(pd.concat([*self._readings, unscored], ignore_index=True))

    def _marked_ids(self) -> set[int]:
        """Return the ids of the cuff readings that have been given a use so far."""
        return {each for rows in self._readings for each in rows["id"]}

    def scores(self, data: Dataset, about: Mapping[str, Any]) -> Scores:
        """Return the Scores of all the windows added: errors, coverage, warnings and tables.

        `data` is the data set that they make up. `about` has its name, the scored part and the
        counts of windows, which go at the top of metrics.json.
        """
        self._tabulate_waiting()
        facts, scorer, counts = self._facts, self.scorer, about["counts"]
        names, records = [model.name for model in facts.models], set(data.records["record"])
        audit, leaks = combined(facts.audits, names[0] if self.headline else None)
        scores, readings = (
            scorer.scores(audit, leaks, names, self.headline),
            self._listed_readings(data),
        )
        metrics = {
            "format_version": FORMAT_VERSION,
            **about,
            "calibration": self.schedule.name,
            "population": "+".join(facts.populations),
            **scores.metrics,
            "coverage": counts["accepted"] / counts["total"],
            "skipped": data.skipped,
            "record_notes": {r: said for r, said in data.record_notes.items() if r in records},
            "personal": bool(audit["personal_subjects"]),
            "guesses_from": " and ".join(facts.baselines_from),
        }
        if counts["accepted"] and self.headline and facts.models[0].checkpoint:
            metrics["novel_share"] = self._novel / counts["accepted"]
        if facts.average_beat_from:
            metrics["average_beat_from"] = " and ".join(facts.average_beat_from)
        if HR_CLOCK in scorer.names:
            metrics["hr_clock_fitted"] = facts.hr_clock_fitted
        # The calibrating readings are given, not scored, so they count on neither side.
        lost = counts["valid_reference"] - counts["usable"] + scorer.unpredicted
        if len(readings):
            metrics["readings"] = ledger.counts(readings)
            metrics["reading_span_s"] = data.recipe.reading_span_s
            windowless = readings["reason"].isin(ledger.LOST) & (readings["row"] == NO_WINDOW)
            lost += (windowless & readings["record"].isin([*records, ""])).sum()
        if scorer.scored:
            metrics["coverage"] = scorer.scored / (scorer.scored + lost)
        else:
            metrics["subjects"] = len(data.subjects)
        notes = [
            *scores.notes,
            *ledger.loss_notes(readings),
            *ledger.outlier_notes(readings),
            *ledger.with_clock_notes(data.notes, data.record_notes),
            *self._notes(metrics, data),
            *(note for model in facts.models for note in model.notes(data)),
        ]
        readings = readings.reindex(columns=[*ledger.COLUMNS, *ESTIMATES, "where"])
        pieces = self._windows_file()
        scores._waves = self._waves
        return replace(scores, metrics=metrics, notes=notes, _pieces=pieces, readings=readings)

    def _notes(self, metrics: Mapping[str, Any], data: Dataset) -> list[str]:
        """List what a reader must know of the data and the models to judge these figures."""
        counts, audit, models = metrics["counts"], metrics["audit"], self._facts.models
        scorer, schedule, figures = self.scorer, self.schedule, metrics["models"].values()
        simulated = [model.name for model in models if model.provenance.simulated]
        take_age = [model.name for model in models if "age" in model.estimator.inputs.names]
        own_method = self._facts.own_method
        by_method = [model.name for model in models if not model.has_used_readings]
        unscored = "No accepted window has a usable reference, so only coverage is given."
        if schedule.calibrates and counts["usable"]:
            unscored = unscored.replace("window", "window after a cuff reading")
            if schedule.by == "record":
                unscored += " For one reading a recording, use calibration=first_of_subject."
        notes = {
            "simulated_data": (
                data.records["subject"].str.startswith("simulated-").any(),
                "The scored data is SIMULATED, so these figures say nothing about people.",
            ),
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
                audit["checkpoint_val_subjects"] and not audit["leak"],
                f"{len(audit['checkpoint_val_subjects'])} scored subject(s) chose the checkpoint's "
                "epoch, calibration and intervals, so its errors lean low.",
            ),
            "utc_days": (
                "ambulatory" in metrics
                and (data.records["start_unix_s"].notna() & (data.records["zone"] == "")).any(),
                ambulatory.UTC_DAYS,
            ),
            "no_demographics": (
                take_age and data.records["age"].isna().all(),
                f"{', '.join(take_age)} was fitted with demographics, and this data gives none.",
            ),
            "own_cuff_method": (
                own_method and schedule.calibrates and by_method,
                f"The figures of {', '.join(by_method)} are calibrated by your cuff_method, "
                f"{own_method}. For the usual method's, run again without it.",
            ),
            "cuff_method_unused": (
                own_method and not self._facts.calibrates,
                "cuff_method was not used, as no reading calibrates. Give a schedule, such as "
                "calibration=first.",
            ),
            "uncalibrated_sd": (
                schedule.calibrates and any("crps" in each["sbp"] for each in figures),
                "crps and reliability set the model's SDs, which calibration does not change, "
                "against its calibrated errors. To judge the SDs, score it without calibration=.",
            ),
            "unpredicted": (
                scorer.unpredicted,
                f"INCOMPLETE: {scorer.unpredicted} of {scorer.unpredicted + scorer.scored} windows "
                "have no prediction and were not scored. Leaving hard windows out lowers the "
                "error.",
            ),
            "none_accepted": (
                not counts["accepted"],
                "No window passed the quality gate, so nothing was scored.",
            ),
            "no_reference": (counts["accepted"] and not scorer.scored, unscored),
        }
        return [
            *schedule.order_notes(data.records),
            *applying(notes),
            *self._ambulatory_notes(data),
        ]

    def _ambulatory_notes(self, data: Dataset) -> list[str]:
        """Say if people were taken to be up and about, and what their one reading is worth."""
        if "ambulatory" not in self._facts.populations:
            return []
        checkpoint = self._facts.models[0].checkpoint
        if checkpoint is None or self.schedule.period_s != np.inf:
            return [AMBULATORY]
        has_age = bool(data.records["age"].notna().all())
        return [AMBULATORY, checkpoint.every_population["ambulatory"].few_readings_note(has_age)]
