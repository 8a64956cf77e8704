"""How often a verdict is wrong, on simulated studies. `pytest -s` prints the rates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ppg2abp.evaluation.intervals import pooled_mean
from ppg2abp.evaluation.metrics import summarise
from ppg2abp.evaluation.sums import TARGETS, terms
from ppg2abp.evaluation.verdicts import judged, subjects_needed, verdict
from ppg2abp.reports.verdicts import difference_text

STUDIES = 1500
SIZES = [5, 10, 30]


def simulated(people, unequal=False, skewed=False, baselines=1, gain_mmhg=0.0, studies=STUDIES):
    """Each person's MAE as (studies, the model and then the baselines, people), and their windows.

    People differ a lot, and all the baselines are equally good.
    """
    rng, shape = np.random.default_rng(people), (studies, 1 + baselines, people)
    own = rng.lognormal(1, 0.8, shape) if skewed else rng.normal(10, 2, shape)
    maes = rng.gamma(2, 3, (studies, 1, people)) + own
    maes[:, 1:] += gain_mmhg
    spread = 1.0 if unequal else 0.0  # the 90th percentile of windows is 13 times the 10th
    return maes, np.ceil(rng.lognormal(4, spread, (studies, people)))


def against_best_baseline(maes, windows):
    model, *baselines = maes * windows
    return pooled_mean((model - min(baselines, key=np.sum))[None], windows[None])


def rate(wanted, maes, windows):
    found = [verdict(against_best_baseline(*study)) for study in zip(maes, windows, strict=True)]
    return np.isin(found, wanted).mean()


def of(differences):
    return pooled_mean(np.array([differences], float), np.ones((1, len(differences))))


def test_the_simulation_judges_as_scoring_does():
    names, seen = ["net", "mean", "hold_cuff"], set()
    for maes, windows in zip(*simulated(10, True, True, 2, 4.0, studies=8), strict=True):
        subject = np.repeat(np.arange(10), windows.astype(int))
        columns = {"ref": 120.0, **dict(zip(names, 120 + maes[:, subject], strict=True))}
        table = pd.DataFrame({f"{n}_{t}": columns[n] for n in columns for t in TARGETS})
        sums = terms(table, names).groupby(pd.Series(subject, name="subject")).sum()
        found, wanted = summarise(sums, names)["net"]["sbp"], against_best_baseline(maes, windows)
        assert found["difference_ci"] == pytest.approx(wanted.interval())
        assert found["verdict"] == verdict(wanted)
        assert (found["skill_ci"][1] < 1) == (found["verdict"] == "better")
        seen.add(found["verdict"])
    assert seen == {"better", "undecided"}


@pytest.mark.parametrize("people", SIZES)
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"unequal": True},
        {"skewed": True},
        {"baselines": 3},
        {"unequal": True, "skewed": True},
        {"unequal": True, "skewed": True, "baselines": 3},
    ],
    ids=str,
)
def test_with_no_true_difference_few_verdicts_say_better(people, kind):
    better = rate("better", *simulated(people, **kind))
    print(f"{people} people, {kind}: better in {better:.1%}")
    assert better <= 0.04


@pytest.mark.parametrize("people", SIZES)
@pytest.mark.parametrize("skewed", [False, True])
def test_a_true_difference_is_found_as_often_as_by_a_paired_t_test(people, skewed):
    maes, windows = simulated(people, skewed=skewed, gain_mmhg=8 / np.sqrt(people))
    t_test = stats.ttest_rel(maes[:, 0], maes[:, 1], axis=1, alternative="less").pvalue < 0.025
    better = rate("better", maes, windows)
    print(f"{people} people, {skewed=}: better in {better:.1%}, t-test {t_test.mean():.1%}")
    assert 0.3 < better == pytest.approx(t_test.mean(), abs=0.01)


@pytest.mark.parametrize("people", SIZES)
def test_very_unequal_windows_cost_some_power(people):
    """An MAE weights people by their windows, where a t-test weights them equally."""
    maes, windows = simulated(people, unequal=True, gain_mmhg=8 / np.sqrt(people))
    t_test = stats.ttest_rel(maes[:, 0], maes[:, 1], axis=1, alternative="less").pvalue < 0.025
    better = rate("better", maes, windows)
    print(f"{people} people, unequal: better in {better:.1%}, t-test {t_test.mean():.1%}")
    assert better > 0.5 * t_test.mean()


@pytest.mark.parametrize(
    ("differences", "expected"),
    [
        ([-2, -3, -2, -3, -2], "better"),
        ([2, 3, 2, 3, 2], "worse"),
        ([-9, -9, -9, -9], "too_few_subjects"),
        ([-9], "too_few_subjects"),
        ([-8, 4, -6, 3, -2], "undecided"),
        ([-0.4, 0.3, -0.2, 0.1, 0], "no_difference"),
        ([-1e-7] * 5, "no_difference"),
    ],
)
def test_too_few_people_are_told_from_no_difference(differences, expected):
    assert verdict(of(differences)) == expected
    assert verdict(of(differences), leak=True) == "leak"


def test_the_number_of_people_that_is_asked_for_settles_most_studies():
    rng = np.random.default_rng(0)
    pilot = stats.zscore(rng.normal(size=6), ddof=1) * 4 - 2
    assert judged(of(pilot))["subjects_needed"] == 40  # tables of the t-test's power give 34
    settled = [verdict(of(rng.normal(-2, 4, 40))) == "better" for _ in range(500)]
    assert 0.8 < np.mean(settled) < 0.93
    assert subjects_needed(of(pilot + 2)) == 150  # to show that there is none within 1 mmHg


def test_an_interval_is_printed_on_the_right_side_of_zero():
    def text(high):
        return difference_text({"difference": -1.1, "difference_ci": [-2.2, high]})

    assert [text(-0.03), text(0.004), text(0.26)] == [
        "-1.1 (-2.2 to -0.03)",
        "-1.1 (-2.2 to +0.004)",
        "-1.1 (-2.2 to +0.3)",
    ]
