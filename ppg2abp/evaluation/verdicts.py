"""Whether one model's MAE is lower than another's. Reports and the console only show this."""

from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from ppg2abp.evaluation.intervals import ALPHA, Statistic, t_quantile

Verdict = Literal["better", "worse", "no_difference", "undecided", "too_few_subjects", "leak"]
MIN_SUBJECTS = 5  # for a verdict, and for a grade of a standard
MARGIN_MMHG = 1.0  # an interval that lies within this of zero shows that there is no difference
NEGLIGIBLE_MMHG = 0.05  # a smaller difference is shown as 0.0
POWER = 0.8
#: Round numbers, since the number of subjects that a study needs is a rough estimate.
STUDY_SIZES = np.outer([1, 10, 100, 1000], [5, 6, 8, 10, 12, 15, 20, 25, 30, 40]).ravel()


def verdict(
    difference: Statistic, alpha: float = ALPHA, leak: bool = False, margin: float = MARGIN_MMHG
) -> Verdict:
    """Judge a model's MAE minus another's on the same windows, by the 1 - alpha interval.

    An interval that spans zero is `no_difference` only if it rules out a difference that would
    matter, which is `margin`. Otherwise the subjects are too few to tell, and it is `undecided`.
    """
    if leak:
        return "leak"
    interval = difference.interval(alpha)
    if interval is None or difference.subjects < MIN_SUBJECTS:
        return "too_few_subjects"
    low, high = interval
    negligible = NEGLIGIBLE_MMHG * margin / MARGIN_MMHG
    if high < 0 and difference.value <= -negligible:
        return "better"
    if low > 0 and difference.value >= negligible:
        return "worse"
    if low > -margin and high < margin:
        return "no_difference"
    return "undecided"


def subjects_needed(difference: Statistic, alpha: float = ALPHA) -> int | None:
    """Estimate how many subjects a study needs to tell whether two models' MAEs differ.

    The `difference` and its spread are taken to stay as they are. The question is settled once the
    confidence interval clears zero, or holds only differences too small to matter. The result is
    None where the spread is unknown, or no listed study size is enough.
    """
    sizes = STUDY_SIZES[difference.subjects < STUDY_SIZES]
    se = difference.subject_se * np.sqrt(difference.subjects / sizes)
    subject_half_width = t_quantile(alpha, difference.evenness * (sizes - 1)) * se
    half_width = np.hypot(subject_half_width, difference.seed_half_width(alpha))
    bad_luck = ndtri(POWER) * se  # the new study's difference varies too
    room = max(abs(difference.value), MARGIN_MMHG - abs(difference.value))
    enough = sizes[half_width + bad_luck < room]
    return int(enough[0]) if len(enough) else None


def judged(difference: Statistic, alpha: float = ALPHA, leak: bool = False) -> dict[str, Any]:
    """Return two models' difference in MAE with its interval and a verdict, such as `better`.

    An open verdict comes with the number of subjects that would settle it. `leak` says that a model
    was trained on the scored data, which makes the verdict `leak`.
    """
    outcome = verdict(difference, alpha, leak)
    unsettled = outcome in ("undecided", "too_few_subjects")
    return {
        "difference": difference.value,
        "difference_ci": difference.interval(alpha),
        "verdict": outcome,
        "subjects_needed": subjects_needed(difference, alpha) if unsettled else None,
    }


def corrected_alpha(verdicts: int) -> float:
    """Divide the significance level by the number of tests, so all hold at once (Bonferroni)."""
    return ALPHA / max(verdicts, 1)
