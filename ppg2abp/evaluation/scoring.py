"""The one function that scores: from folds and their models to Scores."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.history import Observed
from ppg2abp.calibration.methods import Calibrated
from ppg2abp.calibration.population import choose_population
from ppg2abp.calibration.schedules import Schedule, with_spans
from ppg2abp.data.dataset import TIMES_AND_PRESSURES, Dataset, coverage
from ppg2abp.data.partition import Fold
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.evaluation.audit import People, audit
from ppg2abp.evaluation.columns import estimate_columns, guess_estimates, knows_people
from ppg2abp.evaluation.groups import grouped
from ppg2abp.evaluation.hr_clock import HrClock
from ppg2abp.evaluation.ledger import ESTIMATES
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.summary import Gathered, summary
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.evaluation.tally import Tally
from ppg2abp.inference.prediction import pressure_columns, window_table
from ppg2abp.models.cuff import scored_rows
from ppg2abp.models.estimator import Estimate, not_finite
from ppg2abp.models.trivial import HR_CLOCK, Baselines

GUESS_WINDOWS = 60_000  # the most that the guesses are fitted on
INTERNAL = ["digest", "ref_timed", "start_unix_s"]
#: A fold, and the models to score on it. The first is the one that windows.csv is about.
Trial = tuple[Fold, Sequence[ScoredModel]]


@dataclass(frozen=True)
class Scoring:
    """With `headline`, the figures are about the first model, and the others are its rivals."""

    schedules: Sequence[Schedule] = (Schedule(),)
    cuff_method: str = "auto"
    population: str = "auto"
    headline: bool = True

    @property
    def by(self) -> str:
        return "subject" if any(each.by == "subject" for each in self.schedules) else "record"


def fit_guesses(train: Dataset, schedule: Schedule) -> Baselines:
    sample = train.having("usable").sample(GUESS_WINDOWS).ordered(schedule.by)
    windows = schedule.timeline(sample.accepted(TIMES_AND_PRESSURES))
    return Baselines.fit(windows, (schedule.period_s,) if schedule.period_s else ())


def _guess_basis(fold: Fold, test: Dataset) -> Dataset:
    """The training data of the same person or data set, whose guesses are the hardest to beat."""
    train, key = fold.train.having("usable"), "subject" if fold.personal else "source"
    own = replace(fold, test=test).earlier().having("usable")
    return own or train.where(train.records[key].isin(test.records[key])) or train


def _strangers(fold: Fold) -> Dataset:
    """The training data of awake people who are not scored."""
    awake = fold.train.usable_of("awake")
    return awake.where(~awake.records["subject"].isin(fold.test.subjects))


def _fit_hr_clock(strangers: Dataset) -> HrClock:
    if not strangers:
        return HrClock()
    table = strangers.sample(GUESS_WINDOWS).accepted([*TIMES_AND_PRESSURES, "hr_bpm"]).table
    return HrClock.fit(table, strangers.clock(table))


def _audits(fold: Fold, entrants: Sequence[ScoredModel]) -> dict[str, dict[str, Any]]:
    scored, train = People.of(fold.test), People.of(fold.train)
    if fold.personal:  # it has the person by design, and under `training` the very windows
        same = np.array_equal(fold.train.mask, fold.test.mask)  # type: ignore[arg-type]
        train = People({}, train.digests[: 0 if same else None])
    is_val = fold.val is not None and fold.val.subjects == fold.test.subjects
    found = {}
    for each in entrants:
        own = scored
        if each.data is not None and not each.refitted:  # its filter gives other digests
            own = People.of(each.data.where(each.data.records["subject"].isin(fold.test.subjects)))
        found[each.name] = audit(own, train if each.had_train else None, each.provenance, is_val)
    return found


@dataclass
class _Piece:
    """Some records: every window, the accepted ones, and what each model makes of those alone."""

    every: pd.DataFrame
    windows: Windows
    wanted: np.ndarray  # of `every`: the others are there only for their readings
    population: str
    fold: int
    plain: list[tuple[ScoredModel, Windows, Estimate]]
    clock: pd.DataFrame | None  # of `windows`, where all who are scored are awake


def _calibrated(
    piece: _Piece, schedule: Schedule, cuff_method: str
) -> tuple[dict[str, Calibrated], Observed, np.ndarray]:
    """Each model's estimates, what they were made from, and which windows may be scored."""
    timeline = schedule.timeline(piece.windows)
    cuff, results = schedule.readings(timeline), dict[str, Calibrated]()
    for entrant, inputs, plain in piece.plain:
        observed = Observed.of(schedule.timeline(inputs), plain, cuff)
        chosen = entrant.methods(None if cuff is None else cuff_method, piece.population)
        for name, method in chosen.items():
            results[name] = entrant.as_scored(method(observed), piece.windows)
        if not entrant.partial and not np.isfinite(results[entrant.name].estimate.pressures).all():
            raise not_finite(entrant.name, entrant.estimator)
    return results, observed, np.isin(np.arange(len(timeline)), scored_rows(timeline, cuff))


def _fates(piece: _Piece, observed: Observed, scored: np.ndarray, own: Estimate) -> pd.DataFrame:
    """What became of the windows that cuff readings label: their use, or the reason for none."""
    table = piece.windows.table
    rules = {
        "calibration": np.isin(np.arange(len(table)), observed.cuff.row),
        "scored": scored,
        "other_split": ~piece.wanted[piece.every["accepted"]],
        "unpredicted": np.isnan(own.sbp),
    }
    fates = pd.DataFrame(np.where(scored[:, None], own.pressures, np.nan), columns=ESTIMATES)
    use = np.select(list(rules.values()), list(rules), "shared_window")
    return fates.assign(row=table["row"], use=use)[table["ref_time_s"].notna()]


def _add(
    piece: _Piece,
    schedule: Schedule,
    guesses: Baselines,
    hr_clock: HrClock,
    scoring: Scoring,
    tally: Tally,
) -> None:
    windows, every, shown = piece.windows, piece.every, None
    if len(windows):
        results, observed, scored = _calibrated(piece, schedule, scoring.cuff_method)
        guessed = guess_estimates(guesses, observed, schedule.period_s)
        if piece.clock is not None:
            guessed[HR_CLOCK] = hr_clock.predict(observed, piece.clock, guessed["demographics"])
        columns = estimate_columns(windows, results, guessed)
        scored &= piece.wanted[every["accepted"]]
        (entrant, inputs, _), (name, first) = piece.plain[0], next(iter(results.items()))
        predicted = columns[f"{name}_sbp"].notna().to_numpy()
        tally.unpredicted += int((scored & ~predicted).sum())
        scored &= predicted
        tally.names |= dict.fromkeys(results)
        tally.names |= {
            n: None for n in guessed if n != "demographics" or knows_people(guesses, every)
        }
        age = {"cuff_age_s": observed.age_s, "fold": piece.fold}
        tally.add(pd.concat([windows.table, columns, piece.clock], axis=1).assign(**age)[scored])
        if first.estimate.abp is not None and scoring.headline:
            tally.add_examples(windows, first.estimate.abp, columns[f"{name}_wave_mae"][scored])
        own = Estimate(*(columns[f"{name}_{target}"].to_numpy() for target in TARGETS))
        if len(fates := _fates(piece, observed, scored, own)):
            tally.fates.append(fates)
        own.columns = first.estimate.columns
        half_width = columns[[f"{name}_{t}_half_width" for t in TARGETS[:2]]].to_numpy()
        shown = pressure_columns(replace(first, estimate=own, half_width=half_width))
        shown["novelty"] = np.nan
        if entrant.checkpoint is not None and scoring.headline:
            shown["novelty"] = entrant.checkpoint.novelty.distance(inputs)
            tally.novel += int((shown["novelty"] > 1).sum())
        others = [f"{each}_{target}" for each in (*results, *guessed) for target in TARGETS]
        shown = shown.join(columns[others]).assign(scored=scored)
    table = window_table(every.drop(columns=INTERNAL), shown, piece.population)
    table["scored"] = table["scored"].eq(True) if len(windows) else False
    tally.windows.add(table.assign(fold=piece.fold)[piece.wanted])


def _with_earlier(fold: Fold, test: Dataset, by: str) -> Dataset:
    """A person's calibration starts in their first session, even if that one has trained."""
    earlier = replace(fold, test=test).earlier()
    return test.joined(earlier) if earlier and by == "subject" else test


def can_score(fold: Fold, schedule: Schedule) -> bool:
    """Whether any reference of the fold's test is left once the schedule has taken its readings."""
    for piece in _with_earlier(fold, fold.test, schedule.by).pieces(schedule.by):
        windows = piece.accepted(TIMES_AND_PRESSURES)
        timeline = schedule.timeline(windows)
        rows = scored_rows(timeline, schedule.readings(timeline))
        if windows.table["record"].iloc[rows].isin(fold.test.records["record"]).any():
            return True
    return False


def check_schedule(folds: Iterable[Fold], schedule: Schedule) -> None:
    """For refusing before any fit, which may take hours."""
    if not any(can_score(fold, schedule) for fold in folds):
        raise UserError(
            f"calibration={schedule.name} leaves no window to score: every one with a "
            "reference is a reading. Use a longer period, first_of_subject or none."
        )


def _pieces(
    trial: Trial, test: Dataset, number: int, population: str, scoring: Scoring, clocked: bool
) -> Iterator[_Piece]:
    fold, entrants = trial
    # A calibrated estimate needs the person's earlier readings, whichever fold they are in.
    whole = fold.personal and any(each.period_s for each in scoring.schedules)
    given = _with_earlier(fold, replace(test, mask=None) if whole else test, scoring.by)
    for piece in given.ordered("subject").pieces(scoring.by):
        every = piece.read()
        windows = with_spans(every.take(every.table["accepted"]), test.recipe.reading_span_s)
        wanted = every.table["record"].isin(test.records["record"]).to_numpy()
        if test.mask is not None:
            wanted = test.mask[every.table["row"]]
        inputs = [(each, each.inputs(windows)) for each in entrants if len(windows)]
        plain = [(each, own, each.estimator.predict(own)) for each, own in inputs]
        clock = piece.clock(windows.table) if clocked else None
        yield _Piece(every.table, windows, wanted, population, number, plain, clock)


def score(trials: Iterable[Trial], data: Dataset, part: str, scoring: Scoring) -> list[Scores]:
    """Scores for each schedule, all from the same fits. `data` holds the folds' test windows.

    The guesses are fitted on each fold's training data. Where it has none, they are the first
    checkpoint's.
    """
    by_record = data.records.set_index("record")
    columns = grouped({name: by_record[column] for name, column in data.groups.items()})
    tallies, gathered = [Tally(columns) for _ in scoring.schedules], Gathered()
    kinds = {
        choose_population(scoring.population, each) for each in data.records["population"].unique()
    }
    clocked = scoring.headline and kinds == {"awake"}
    for number, (fold, entrants) in enumerate(trials):
        gathered.entrants = entrants
        gathered.audits.append(_audits(fold, entrants))
        hr_clock = _fit_hr_clock(strangers := _strangers(fold) if clocked else fold.train.part())
        gathered.hr_clock_fitted |= bool(strangers)
        # A personal model must beat the person's own mean.
        keys = ["source", "population", *["subject"] * bool(fold.earlier())]
        for (_, automatic, *_), records in fold.test.records.groupby(
            keys, sort=False
        ).indices.items():
            test, population = (
                fold.test.where(records),
                choose_population(scoring.population, automatic),
            )
            gathered.populations[population] = None
            if basis := _guess_basis(fold, test):
                guesses = [fit_guesses(basis, schedule) for schedule in scoring.schedules]
            elif known := [each.checkpoint for each in entrants if each.checkpoint]:
                guesses = [known[0].populations[population].guesses] * len(tallies)
            else:
                raise UserError(f"{data.name}: has no train split to fit the trivial guesses on.")
            origin = "this data's train split" if basis else "the checkpoint's training data"
            gathered.guesses_from[origin] = None
            for piece in _pieces((fold, entrants), test, number, population, scoring, clocked):
                for schedule, own, tally in zip(scoring.schedules, guesses, tallies, strict=True):
                    _add(piece, schedule, own, hr_clock, scoring, tally)
    about = {"data": data.name, "part": part, "counts": coverage(data)}
    return [
        summary(tally, schedule, data, about, gathered, scoring.headline)
        for schedule, tally in zip(scoring.schedules, tallies, strict=True)
    ]
