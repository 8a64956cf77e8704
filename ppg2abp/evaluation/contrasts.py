"""The differences that `compare` and `adapt` give verdicts on, corrected for their number."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ppg2abp.evaluation.metrics import mae_difference
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import subject_sums
from ppg2abp.evaluation.tracking import PRESSURES
from ppg2abp.evaluation.verdicts import corrected_alpha, judged
from ppg2abp.models.trivial import BASELINES

#: By the name of a result, the rows of its `contrasts` in metrics.json.
Contrasts = dict[str, list[dict[str, Any]]]


class ModelPair(NamedTuple):
    """Two models whose MAEs for one target are compared."""

    model: str
    against: str
    target: str


def _judge_pairs(scores: Scores, pairs: Sequence[ModelPair], alpha: float) -> list[dict[str, Any]]:
    """Return each pair's difference in MAE, with its 1 - alpha interval and its verdict.

    There is no verdict where a model had met the scored data, as all do in an optimistic scheme.
    """
    sums, leaked = subject_sums(scores._sums), set(scores.metrics["audit"]["models"])
    optimistic = scores.metrics.get("optimistic", False)
    rows = []
    for pair in pairs:
        leak = optimistic or pair.model in leaked or pair.against in leaked
        rows.append(pair._asdict() | judged(mae_difference(sums, *pair), alpha, leak))
    return rows


def _judge_together(
    results: Mapping[str, Scores], pairs: Mapping[str, Sequence[ModelPair]]
) -> Contrasts:
    """Say for each pair of models in each result whether one has the lower MAE.

    The confidence intervals are widened for the total number of pairs (Bonferroni), so that testing
    many does not turn up a difference by chance.
    """
    alpha = corrected_alpha(sum(len(own) for own in pairs.values()))
    return {key: _judge_pairs(results[key], own, alpha) for key, own in pairs.items()}


def _comparison_pairs(models: Mapping[str, Any]) -> list[ModelPair]:
    """Pair each model with the best baseline, and each further model with the first."""
    names = [name for name in models if name not in BASELINES]
    pairs = []
    for target in PRESSURES:
        pairs += [ModelPair(name, models[name][target]["trivial"], target) for name in names]
        pairs += [ModelPair(name, names[0], target) for name in names[1:]]
    return pairs


def comparison_contrasts(results: Mapping[str, Scores]) -> Contrasts:
    """Test whether each model's MAE differs from the best baseline's and from the first model's.

    `results` has the scores of each validation scheme and calibration. The confidence intervals are
    widened for the number of tests in them all.
    """
    pairs = {key: _comparison_pairs(scores.metrics["models"]) for key, scores in results.items()}
    return _judge_together(results, pairs)


def _adaptation_pairs(models: Mapping[str, Any], adapted: str, start: str) -> list[ModelPair]:
    """List what the `adapted` model's SBP and DBP errors are to be compared with.

    Those are the model before adaptation (`start`), repeating the last cuff reading, and the best
    baseline, as far as each is among the scored `models`.
    """
    pairs = []
    for target in PRESSURES:
        others = dict.fromkeys([start, "hold_cuff", models[adapted][target]["trivial"]])
        pairs += [ModelPair(adapted, other, target) for other in others if other in models]
    return pairs


def adaptation_contrasts(results: Sequence[Scores], start: str) -> list[dict[str, Any]]:
    """Test whether a model that was adapted to a study has a lower MAE than the alternatives.

    Those are the model before adaptation (`start`), the last cuff reading and the best baseline.
    `results` has the scores under each calibration schedule.
    """
    scored = {each.metrics["calibration"]: each for each in results if each.metrics["models"]}
    pairs = {
        calibration: _adaptation_pairs(scores.metrics["models"], scores.metrics["model"], start)
        for calibration, scores in scored.items()
    }
    return [
        {"calibration": calibration} | row
        for calibration, rows in _judge_together(scored, pairs).items()
        for row in rows
    ]
