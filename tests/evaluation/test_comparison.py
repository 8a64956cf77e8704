from pathlib import Path

import numpy as np
import pytest

from ppg2abp.data.partition import scheme_folds
from ppg2abp.data.schemes import SCHEMES
from ppg2abp.errors import UserError
from ppg2abp.evaluation import published
from ppg2abp.evaluation.beat_fits import waveform_errors
from ppg2abp.evaluation.scored_models import same_times
from ppg2abp.experiments import compare
from ppg2abp.experiments.candidates import Candidate, candidates_of
from ppg2abp.experiments.config import Request, compose
from ppg2abp.experiments.cross_validation import CrossValidation
from ppg2abp.models.estimator import Estimate, FittedEstimator
from ppg2abp.models.regression import BestSubset
from ppg2abp.validation import validated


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
def data(simulated_set):
    return simulated_set.where([0, 1, 2])


@pytest.fixture
def windows(data):
    return data.accepted().labelled()


@pytest.fixture(scope="module")
def run():
    settings = validated(compare.Settings, compose(Request("compare")))

    def run(name, data, calibration=(None,), **models):
        candidates = [Candidate(label, {}, model, settings) for label, model in models.items()]
        scoring = settings.scoring(calibration, headline=False)
        validation = CrossValidation(candidates, [], data, "all", scoring, Path())
        return list(validation.results(scheme_folds(data, SCHEMES[name], None), 0).values())

    return run


def scored(scores):
    return scores.windows.query("scored").reset_index(drop=True)


@pytest.mark.parametrize("name", ["leave_subject_out", "time_series", "blocked", "training"])
def test_only_the_training_scheme_scores_what_was_fitted(run, data, name):
    (result,) = run(name, data, memory=Memory())
    assert (scored(result)["memory_sbp"] == 300).mean() == (name != "training")
    assert result.metrics["optimistic"] == (name == "training")
    assert not result.metrics["audit"]["leak"]
    assert len(result.metrics["audit"]["folds"]) == result.metrics["folds"]


def test_the_guess_is_the_subjects_own_training_mean_only_in_personal_schemes(run, data, windows):
    sbp = windows.table.groupby("subject", observed=True)["ref_sbp"]
    own, count, table = sbp.transform("sum"), sbp.transform("size"), windows.table
    (personal,) = run("left_one_out", data, memory=Memory())
    assert np.allclose(scored(personal)["mean_sbp"], (own - table["ref_sbp"]) / (count - 1))
    (across,) = run("leave_subject_out", data, memory=Memory())
    others = (table["ref_sbp"].sum() - own) / (len(own) - count)
    assert np.allclose(scored(across)["mean_sbp"], others)


def test_differences_are_paired(run, data):
    (result,) = run("leave_subject_out", data, far=Memory(300), near=Memory(297))
    found = next(each for each in result.metrics["differences"] if each["target"] == "sbp")
    assert (found["model"], found["against"]) == ("near", "far")
    assert [found["difference"], *found["difference_ci"]] == pytest.approx([-3] * 3)


def test_a_cuff_reading_serves_every_fold_and_is_not_scored(run, data, windows):
    _, calibrated = run("blocked", data, ["none", "first"], memory=Memory())
    assert calibrated.metrics["windows"] == len(windows) - 3
    first = windows.table.groupby("record", observed=True)["ref_sbp"].first()
    table = scored(calibrated)
    assert np.allclose(table["hold_cuff_sbp"], first[table["record"]])


def test_personal_folds_honour_a_tracker_and_say_when_they_use_an_offset(data, tmp_path):
    def blocked(cuff_method):
        config = compose(Request("compare", ["models=[rtbp]", f"cuff_method={cuff_method}"]))
        scoring = validated(compare.Settings, config).scoring(["first"], headline=False)
        validation = CrossValidation(candidates_of(config, []), [], data, "all", scoring, tmp_path)
        (scores,) = validation.results(scheme_folds(data, SCHEMES["blocked"], 2), 0).values()
        assert not scores.metrics["audit"]["leak"]
        return scored(scores)["rtbp_sbp"], " ".join(scores.metrics["cautions"])

    auto, offset, tracker = map(blocked, ("auto", "offset", "tracker"))
    assert auto[0].equals(offset[0]) and (tracker[0] - offset[0]).abs().mean() > 0.1
    assert "as an offset" in auto[1] and "tracker" not in offset[1]
    assert "starting settings" in tracker[1]


def test_one_recording_under_two_names_is_a_leak(run, data):
    twice = data.where([0, 0])
    twice.records = twice.records.assign(subject=["a", "b"], record=["a", "b"])
    (result,) = run("leave_subject_out", twice, memory=Memory())
    assert result.metrics["audit"]["models"] == ["memory"]
    assert "windows are copies" in result.metrics["cautions"][0]


def test_a_scored_reference_reaches_its_subset_only_in_the_optimistic_scheme(
    run, data, windows, with_references
):
    person = data.at(windows.table["row"][:14])
    changed = with_references(person, lambda table: 80 * (table["row"] == windows.table["row"][5]))
    for name, moves in {"left_one_out": False, "left_one_out_optimistic": True}.items():
        before, after = (
            scored(run(name, each, sech=BestSubset())[0])["sech_sbp"][5]
            for each in (person, changed)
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
