import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ppg2abp.evaluation.comparison import UNAVERAGED, over_seeds
from ppg2abp.evaluation.contrasts import comparison_contrasts
from ppg2abp.evaluation.intervals import pooled_mean
from ppg2abp.evaluation.metrics import summarise
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import terms

MODELS = ["a", "b", "c"]


def study(rng, subjects, seeds, seed_sd):
    """Scores by seed of models that are all as good as the baseline, on people who differ a lot."""
    windows = np.ceil(rng.lognormal(4, 0.8, subjects))
    maes = rng.gamma(2, 5, subjects) + rng.gamma(2, 1.5, (4, 1, subjects))
    luck = rng.normal(0, seed_sd, (3, seeds, 1)) + rng.normal(0, 1, (3, seeds, subjects))
    maes = (maes + np.concatenate([luck, 0 * luck[:1]])) * windows
    return maes, windows


def as_scores(maes, windows, leaked=()):
    names, index = [*MODELS, "mean"], pd.RangeIndex(len(windows), name="subject")
    keys = [(name, target, "mae") for target in ("sbp", "dbp") for name in names]
    columns = pd.MultiIndex.from_tuples([("ref", "", "n"), *keys])
    models = dict.fromkeys(names, dict.fromkeys(("sbp", "dbp"), {"trivial": "mean"}))
    sums = pd.DataFrame(np.c_[windows, maes[:, 0].T], index, columns)
    return Scores({"models": models, "audit": {"models": leaked}}, _sums=sums)


def paired_interval(gaps, windows, alpha):
    return pooled_mean(gaps, np.broadcast_to(windows, gaps.shape)).interval(alpha)


@pytest.mark.parametrize(("subjects", "seeds", "seed_sd"), [(30, 3, 2.0), (15, 5, 1.0)])
def test_a_table_s_intervals_hold_together(subjects, seeds, seed_sd):
    rng, held = np.random.default_rng(0), {"whole": [], "uncorrected": [], "first seed": []}
    pairs = [(0, 3), (1, 3), (2, 3), (1, 0), (2, 0)]
    for _ in range(400):
        maes, windows = study(rng, subjects, seeds, seed_sd)
        ways = {
            "whole": (maes, 0.01),
            "uncorrected": (maes, 0.05),
            "first seed": (maes[:, :1], 0.01),
        }
        for way, (own, alpha) in ways.items():
            low, high = np.array(
                [paired_interval(own[a] - own[b], windows, alpha) for a, b in pairs]
            ).T
            held[way].append(((low < 0) & (high > 0)).all())
    coverage = {way: np.mean(each) for way, each in held.items()}
    assert 0.94 <= coverage["whole"] <= 0.995
    assert coverage["uncorrected"] < 0.93 and coverage["first seed"] < 0.93


def test_the_correction_counts_every_interval_of_the_comparison():
    rng = np.random.default_rng(0)
    sbp, dbp = (study(rng, 12, 1, 0)[0] / 50 for _ in range(2))
    scores = as_scores(np.concatenate([sbp, dbp]), np.ones(12), leaked=["b"])
    found = comparison_contrasts({"one": scores, "other": scores})
    assert len(found["one"]) == 10
    pair = next(e for e in found["one"] if list(e.values())[:3] == ["c", "a", "dbp"])
    # With one window each, it is the paired t interval.
    wanted = stats.ttest_rel(dbp[2, 0], dbp[0, 0]).confidence_interval(1 - 0.05 / 20)
    assert pair["difference_ci"] == pytest.approx(list(wanted))
    assert all((each["verdict"] == "leak") == (each["model"] == "b") for each in found["one"])


def test_figures_over_seeds_are_means_of_errors_and_grades_the_worst():
    def scored(error):
        table = pd.DataFrame({"subject": np.repeat(range(5), 2)})
        for target in ("sbp", "dbp", "map"):
            truth = 100.0 + table.index
            table[[f"{n}_{target}" for n in ("ref", "net", "mean")]] = np.c_[
                truth, truth + error, truth + 9
            ]
        sums = terms(table, ["net", "mean"]).groupby(table["subject"]).sum()
        metrics = dict.fromkeys(UNAVERAGED) | {"audit": {"models": []}}
        metrics["models"] = summarise(sums, ["net", "mean"])
        return Scores(metrics, _names=["net", "mean"], _sums=sums)

    found = over_seeds([scored(4), scored(-6)]).metrics["models"]
    net, half = found["net"]["sbp"], stats.t.isf(0.025, 1)
    assert (net["mae"], net["me"], net["mae_by_seed"]) == (5, -1, [4, 6])
    assert net["mae_ci"] == pytest.approx([0, 5 + half])  # an MAE cannot be negative
    assert net["difference_ci"] == pytest.approx([-4 - half, -4 + half])
    assert (net["aami_errors"], net["ieee1708"]) == (False, "B")
    # Each seed alone is better, but two seeds say too little, whatever the number of people.
    assert (net["verdict"], net["subjects_needed"]) == ("undecided", None)
    assert found["mean"]["sbp"]["mae_seed_sd"] == 0
