"""The confidence interval of every figure: a jackknife over subjects, with Student's t.

Windows of one person are alike, so the subject is the unit. Where a model was trained with several
seeds, the interval has a second part for them. Each part takes its own t quantile, and the two add
in squares (Banerjee's method). Welch's pooled degrees of freedom would give narrower intervals,
which miss too often with two or three seeds.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ppg2abp.evaluation.seeds import mean_over_seeds, sd_over_seeds

ALPHA = 0.05


def t_quantile(alpha: float, degrees_of_freedom: Any) -> Any:
    """Return how many standard errors a two-sided 1 - alpha interval reaches to each side."""
    return stdtrit(np.maximum(degrees_of_freedom, 1), 1 - alpha / 2)


class Statistic(NamedTuple):
    """A figure, with its standard error over the subjects and its value for each seed.

    `evenness` is 1 where all subjects have equally many windows, and less where a few have most.
    """

    value: float
    subject_se: float
    subjects: int
    evenness: float
    by_seed: list[float]

    def seed_half_width(self, alpha: float) -> float:
        """Return the half width of the 1 - alpha confidence interval due to training seeds alone.

        It is Student's t times the standard error over the seeds, or 0 for a single seed.
        """
        seeds = len(self.by_seed)
        if seeds < 2:
            return 0.0
        return t_quantile(alpha, seeds - 1) * sd_over_seeds(self.by_seed) / np.sqrt(seeds)

    def interval(
        self, alpha: float = ALPHA, lowest: float = -np.inf, highest: float = np.inf
    ) -> list[float] | None:
        """Return the figure's 1 - alpha confidence interval, clipped to `lowest` and `highest`.

        It allows for variation between subjects and between training seeds. There is none where the
        standard error is unknown, as with one subject.
        """
        if np.isnan(self.subject_se):
            return None
        degrees_of_freedom = self.evenness * (self.subjects - 1)
        subject_half_width = t_quantile(alpha, degrees_of_freedom) * self.subject_se
        half_width = np.hypot(subject_half_width, self.seed_half_width(alpha))
        return np.clip([self.value - half_width, self.value + half_width], lowest, highest).tolist()


def _evenness(counts: np.ndarray) -> float:
    """Return Kish's effective number of subjects, as a share of their actual number.

    It scales the degrees of freedom. Without that, where a few subjects have most of the windows,
    a 95% interval misses twice as often as it should.
    """
    return float(counts.mean() ** 2 / np.mean(counts**2))


def jackknife(
    formula: Callable[..., np.ndarray], sums: Sequence[np.ndarray], counts: np.ndarray
) -> Statistic:
    """Compute a figure, and its standard error by leaving out each subject in turn.

    Each of `sums`, and the `counts` of windows behind them, is (seeds, subjects). `formula` takes
    the totals of the sums and of the counts to the figure, element by element.
    """
    arrays, subjects = [*sums, counts], counts.shape[1]
    totals = [each.sum(axis=1, keepdims=True) for each in arrays]
    with np.errstate(invalid="ignore"):  # the figure of no subject is NaN
        by_seed = formula(*totals)[:, 0].tolist()
    value = mean_over_seeds(by_seed)
    if subjects < 2:
        return Statistic(value, np.nan, subjects, 1.0, by_seed)
    without_each = [total - each for total, each in zip(totals, arrays, strict=True)]
    left_out = formula(*without_each).mean(axis=0)
    subject_se = float(np.sqrt((subjects - 1) * left_out.var()))
    return Statistic(value, subject_se, subjects, _evenness(counts), by_seed)


def pooled_mean(sums: np.ndarray, counts: np.ndarray) -> Statistic:
    """Compute the mean over all windows, with its standard error over the subjects.

    `sums` and `counts` have each subject's total and number of windows, as (seeds, subjects). A
    subject whose count is zero does not add to the number of subjects.
    """
    counted = counts.any(axis=0)
    return jackknife(np.divide, [sums[:, counted]], counts[:, counted])
