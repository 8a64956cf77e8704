"""The confidence interval of every figure: a jackknife over subjects, with Student's t.

Windows of one person are alike, so the subject is the unit. Where a model was trained with several
seeds, the interval has a second part for them. Each part takes its own t quantile, and the two add
in squares (Banerjee's method). Welch's pooled degrees of freedom would give narrower intervals,
which miss too often with two or three seeds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ppg2abp.evaluation.seeds import mean_over_seeds, sd_over_seeds

ALPHA = 0.05


def t_quantile(alpha: float, sample_size: Any) -> Any:
    """Return how many standard errors a two-sided interval reaches to each side of a mean."""
    return stdtrit(sample_size - 1, 1 - alpha / 2)


class Statistic(NamedTuple):
    """A figure, with its standard error over the subjects and its value for each seed."""

    value: float
    subject_se: float
    subjects: int
    by_seed: list[float]

    def seed_half_width(self, alpha: float) -> float:
        """Return the part of the interval that is due to the seeds. One seed gives 0."""
        seeds = len(self.by_seed)
        if seeds < 2:
            return 0.0
        return t_quantile(alpha, seeds) * sd_over_seeds(self.by_seed) / np.sqrt(seeds)

    def interval(
        self, alpha: float = ALPHA, lowest: float = -np.inf, highest: float = np.inf
    ) -> list[float] | None:
        """Return the 1 - alpha interval, cut off at the values that the figure can take.

        There is none where the standard error is unknown, as with one subject.
        """
        if np.isnan(self.subject_se):
            return None
        subject_half_width = t_quantile(alpha, self.subjects) * self.subject_se
        half_width = np.hypot(subject_half_width, self.seed_half_width(alpha))
        return np.clip([self.value - half_width, self.value + half_width], lowest, highest).tolist()


def jackknife(formula: Callable[..., np.ndarray], *sums: np.ndarray) -> Statistic:
    """Compute a figure, and its standard error by leaving out each subject in turn.

    Each of `sums` has a row for each seed and a column for each subject. `formula` takes their
    totals over the subjects to the figure, element by element.
    """
    subjects = sums[0].shape[1]
    totals = [each.sum(axis=1, keepdims=True) for each in sums]
    with np.errstate(invalid="ignore", divide="ignore"):  # an undefined figure is NaN
        by_seed = formula(*totals)[:, 0].tolist()
    subject_se = np.nan
    if subjects > 1:
        without_each = [total - each for total, each in zip(totals, sums, strict=True)]
        left_out = formula(*without_each).mean(axis=0)
        subject_se = float(np.sqrt((subjects - 1) * left_out.var()))
    return Statistic(mean_over_seeds(by_seed), subject_se, subjects, by_seed)


def pooled_mean(sums: np.ndarray, counts: np.ndarray) -> Statistic:
    """Compute the mean over all windows from each subject's sum and count, as (seeds, subjects).

    A subject whose count is zero does not add to the number of subjects.
    """
    counted = counts.any(axis=0)
    return jackknife(np.divide, sums[:, counted], counts[:, counted])
