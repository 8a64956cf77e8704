import numpy as np
import pandas as pd
import pytest

from ppg2abp.errors import UserError
from ppg2abp.evaluation import published
from ppg2abp.evaluation.beat_fits import waveform_errors
from ppg2abp.evaluation.comparison import compare
from ppg2abp.evaluation.entrants import Candidate, same_times
from ppg2abp.evaluation.schemes import SCHEMES, plan
from ppg2abp.models.estimator import Estimate, FittedEstimator
from ppg2abp.models.regression import BestSubset


class Memory(FittedEstimator):
    """Exact on a window that it was fitted to, and `otherwise` on any other."""

    def __init__(self, otherwise=300.0):
        self.otherwise = otherwise

    def fit(self, windows):
        self.known = windows.table.groupby("digest")["ref_sbp"].first()

    def predict(self, windows, cuff=None):
        assert not windows.table.filter(like="ref_").size
        sbp = windows.table["digest"].map(self.known).fillna(self.otherwise).to_numpy()
        return Estimate(sbp, sbp - 40, sbp - 25)

    def state_dict(self):
        return {}

    def load_state_dict(self, state):
        pass


@pytest.fixture
def windows(simulated_set):
    subject = simulated_set.windows.table["subject"]
    return simulated_set.windows.take(subject.isin(subject.unique()[:3])).labelled()


def run(name, windows, calibrations=("none",), **models):
    candidates = [Candidate(label, {}, model) for label, model in models.items()]
    folds = plan(SCHEMES[name], windows.table, None)
    return list(compare(folds, windows, candidates, [], calibrations, None, lambda *_: None))


@pytest.mark.parametrize("name", ["leave_subject_out", "time_series", "blocked", "training"])
def test_only_the_training_scheme_scores_what_was_fitted(windows, name):
    (result,) = run(name, windows, memory=Memory())
    assert (result.scored["memory_sbp"] == 300).mean() == (name != "training")
    assert result.metrics["optimistic"] == (name == "training")
    assert not result.metrics["audit"]["leak"]
    assert result.scored["ref_sbp"].equals(windows.table["ref_sbp"][result.scored.index])


def test_the_guess_is_the_subjects_own_training_mean_only_in_personal_schemes(windows):
    sbp = windows.table.groupby("subject", observed=True)["ref_sbp"]
    own, count, table = sbp.transform("sum"), sbp.transform("size"), windows.table
    (personal,) = run("left_one_out", windows, memory=Memory())
    assert np.allclose(personal.table["mean_sbp"], (own - table["ref_sbp"]) / (count - 1))
    (across,) = run("leave_subject_out", windows, memory=Memory())
    assert np.allclose(
        across.table["mean_sbp"], (table["ref_sbp"].sum() - own) / (len(own) - count)
    )


def test_differences_are_paired(windows):
    (result,) = run("leave_subject_out", windows, far=Memory(300), near=Memory(297))
    found = next(each for each in result.metrics["differences"] if each["target"] == "sbp")
    assert (found["model"], found["against"]) == ("near", "far")
    assert [found["difference"], *found["difference_ci"]] == pytest.approx([-3] * 3)


def test_a_cuff_reading_serves_every_fold_and_is_not_scored(windows):
    plain, calibrated = run("blocked", windows, ["none", "first"], memory=Memory())
    assert (plain.key, calibrated.key) == ("blocked", "blocked+first")
    assert calibrated.metrics["windows"] == len(windows) - 3
    first = windows.table.groupby("record", observed=True)["ref_sbp"].transform("first")
    assert np.allclose(calibrated.scored["hold_cuff_sbp"], first[calibrated.scored.index])


def test_one_recording_under_two_names_is_a_leak(windows):
    twice = windows.take(np.tile(np.arange(20), 2))
    for column in ("subject", "record"):
        twice.table[column] = pd.Categorical(np.repeat(["a", "b"], 20))
    (result,) = run("leave_subject_out", twice, memory=Memory())
    assert result.metrics["audit"]["models"] == ["memory"]
    assert "40 held-out windows are copies" in result.metrics["cautions"][0]


def test_a_scored_reference_reaches_its_subset_only_in_the_optimistic_scheme(windows):
    person = windows.take(np.arange(14))
    changed = person.take(np.arange(14))
    changed.table.loc[5, "ref_sbp"] += 80
    for name, moves in {"left_one_out": False, "left_one_out_optimistic": True}.items():
        before, after = (
            run(name, each, sech=BestSubset())[0].table["sech_sbp"][5] for each in (person, changed)
        )
        assert (before != after) == moves


def test_windows_are_matched_by_record_and_time(windows):
    wanted = windows.take([3, 30])
    assert np.array_equal(same_times("x", wanted, windows).ppg[:], wanted.ppg[:])
    with pytest.raises(UserError, match="lose 1 of the compared windows"):
        same_times("x", wanted, windows.take(np.arange(10)))


def test_a_beat_matches_itself_better_than_its_sine(windows):
    found = waveform_errors(windows, windows)
    assert (found["raw"]["mae"], found["raw"]["r"]) == pytest.approx((0, 1))
    assert 0.1 < found["sine"]["mae"] < 2 and 0.7 < found["sine"]["r"] < 1


def test_published_figures_stand_beside_measured_ones():
    figures = {"a": {"mae": 1, "r": 0.9}, "b": {"mae": 2, "r": 0.1}, "absent": {"mae": 0}}
    paper = published.read_published({"source": "", "published": {"blocked": {"sbp": figures}}})
    models = {"a": {"mae": 5, "r": 0.2}, "b": {"mae": 6, "r": 0.3}, "mean": {"mae": 9}}
    measured = {"blocked": {"models": {name: {"sbp": own} for name, own in models.items()}}}
    found = published.beside(paper, measured, {})
    assert [found["figures"][0][key] for key in ("published", "measured", "trivial")] == [1, 5, 9]
    assert {each["metric"]: each["holds"] for each in found["rankings"]} == {
        "mae": True,
        "r": False,
    }
    with pytest.raises(UserError, match="Nest it"):
        published.read_published({"source": "", "published": {"blocked": 1}})
