"""Scoring fitted models again on spoilt copies of their test records, and the table of that."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppg2abp.data.dataset import Dataset, coverage
from ppg2abp.data.partition import Fold
from ppg2abp.data.prepare import Recipe
from ppg2abp.evaluation.scored_models import ScoredModel, Trial
from ppg2abp.evaluation.scorer import Scorer
from ppg2abp.evaluation.scoring import FoldScorer, Scoring
from ppg2abp.evaluation.sums import TARGETS

#: A metrics.json, which is empty where not one record could be prepared.
Metrics = dict[str, Any]
NOTHING_ACCEPTED, NOTHING_SCORED = "nothing accepted", "nothing scored"


def _among(own: Dataset, part: Dataset) -> Dataset:
    """Select the records of `own` that are in a `part` of the clean data."""
    return own.where(own.records["record"].isin(part.records["record"]))


def _without_waves(data: Dataset) -> Dataset:
    """Blank the arterial waves. The curves are of pressures, and scoring waves takes long."""
    stores = []
    for store in data.stores:
        blank = np.broadcast_to(np.float16(np.nan), store.signals["abp"].shape)
        stores.append(replace(store, signals=store.signals | {"abp": blank}))
    return replace(data, stores=stores)


class Rescorer:
    """It scores the same folds, models and baselines on one copy of the data after another.

    The baselines are fitted once, on the clean data. On each copy they are given the same cuff
    readings as the models, and are scored on the same windows.
    """

    def __init__(self, trials: Sequence[Trial], data: Dataset, scoring: Scoring) -> None:
        """Fit the baselines of the `trials`, whose test records are in `data`."""
        self._scoring = replace(scoring, headline=False, metrics={}, resume=None)
        clean = FoldScorer(data, self._scoring)
        self._trials = [(trial, list(clean.fit_fold(trial))) for trial in trials]
        self._facts = clean.facts

    def metrics(
        self, prepared: Callable[[Recipe], Dataset | None], recipe: Recipe
    ) -> list[Metrics]:
        """Score a copy, as it is `prepared` by this recipe, under each schedule of readings."""
        if (copy := prepared(recipe)) is None:
            return [{} for _ in self._scoring.schedules]
        copy = _without_waves(copy)
        scorer = FoldScorer(copy, self._scoring)
        scorer.facts.audits = self._facts.audits
        for result in scorer.results:
            result.scorer = Scorer(groups=None)  # which is quicker without the breakdowns

        def on_copy(model: ScoredModel) -> ScoredModel:
            """Give a model that has its own preprocessing its own windows of the copy."""
            return replace(model, data=model.data and prepared(model.data.recipe), variants=False)

        tested = copy.where([])
        for number, ((fold, models), groups) in enumerate(self._trials):
            own = Fold(_among(copy, fold.earlier()), _among(copy, fold.test))
            tested = tested.joined(own.test)
            for records, baselines in groups:
                if test := _among(copy, records):
                    scorer.score_records((own, [*map(on_copy, models)]), test, baselines, number)
        if not tested:
            return [{} for _ in self._scoring.schedules]
        about = {"counts": coverage(tested)}
        return [result.scores(tested, about).metrics for result in scorer.results]


def clean_metrics(whole: Metrics, at_zero: Metrics, is_capped: bool) -> Metrics:
    """Return the metrics at level 0, with the coverage that the other levels count from.

    That is the `whole` data's, which allows for a study's readings that reached no record. If only
    a part is corrupted, it is that part's own, without the readings beyond its end.
    """
    if not is_capped:
        return at_zero | {key: whole[key] for key in ("coverage", "windows")}
    counts, scored = at_zero["counts"], at_zero["windows"]
    rejected = counts["valid_reference"] - counts["usable"]
    return at_zero | {"coverage": scored / max(scored + rejected, 1)}


def _errors(metrics: Metrics, model: str, target: str) -> dict[str, Any]:
    """Pick a model's errors and the best baseline's out of a metrics.json, or else None."""
    models = metrics.get("models") or {}
    own = models[model][target] if model in models else {}
    low, high = own.get("mae_ci") or (None, None)
    return {
        "mae": own.get("mae"),
        "mae_low": low,
        "mae_high": high,
        "me": own.get("me"),
        "interval_coverage": own.get("interval_coverage"),
        "baseline": own.get("trivial"),
        "baseline_mae": models[own["trivial"]][target]["mae"] if own else None,
        "skill": own.get("skill"),
    }


def curve_rows(
    gated: Metrics, ungated: Metrics, clean: Metrics, models: Sequence[str]
) -> Iterator[dict[str, Any]]:
    """Yield one level's rows of robustness.csv, from its scores with the gate on and off.

    Coverage is of the windows that the `clean` signal offers. A record that is spoilt beyond
    preparing, or a calibration that comes late, then counts against it too.
    """

    def covered(metrics: Metrics) -> float:
        """Return the share of the windows with a reference that were scored."""
        if not clean["windows"]:
            return 0.0
        return min(clean["coverage"] * (metrics.get("windows", 0) / clean["windows"]), 1.0)

    accepted, windows = gated.get("counts", {}).get("accepted", 0), gated.get("windows", 0)
    note = "" if windows else NOTHING_SCORED if accepted else NOTHING_ACCEPTED
    sizes = {
        "coverage": covered(gated),
        "accepted": accepted / clean["counts"]["total"],
        "windows": windows,
        "subjects": gated["subjects"] if windows else 0,
    }
    for model in models:
        for target in TARGETS:
            without_gate = {"coverage": covered(ungated)} | _errors(ungated, model, target)
            yield {
                "model": model,
                "target": target,
                **sizes,
                **_errors(gated, model, target),
                **{f"ungated_{key}": value for key, value in without_gate.items()},
                "leak": model in clean["audit"]["models"],
                "note": note,
            }
