import numpy as np
import pandas as pd
import pytest

from ppg2abp.errors import UserError
from ppg2abp.evaluation.schemes import MAX_LEFT_OUT, PERSONAL, SCHEMES, plan


def table(counts):
    subject = np.repeat([f"s{n}" for n in range(len(counts))], counts)
    return pd.DataFrame({"source": "x", "record": subject, "subject": subject, "ref_sbp": 120.0})


@pytest.mark.parametrize("name", SCHEMES)
def test_folds_keep_their_promise(name):
    windows, scheme = table([12, 18, 24]), SCHEMES[name]
    found = plan(scheme, windows, None)
    folds = list(found)
    assert len(folds) == len(found)
    assert (PERSONAL in found.notes) == (name != "leave_subject_out")
    for train, test in folds:
        fitted, scored = (set(windows["subject"][rows]) for rows in (train, test))
        assert bool(np.intersect1d(train, test).size) == (name == "training")
        if name == "leave_subject_out":
            assert not fitted & scored
        else:
            assert len(scored) == 1 and len(fitted) == (3 if scheme.pooled else 1)
        if name == "time_series":
            assert train.max() < test.min()
    tested = np.concatenate([test for _, test in folds])
    assert len(set(tested)) == len(tested) == (45 if name == "time_series" else 54)


def test_folds_of_subjects_skip_those_without_a_reference():
    windows = table([5] * 7)
    windows.loc[windows["subject"] == "s0", "ref_sbp"] = np.nan
    tests = [set(windows["subject"][t]) for _, t in plan(SCHEMES["leave_subject_out"], windows, 3)]
    assert tests == [{"s1", "s2"}, {"s3", "s4"}, {"s5", "s6"}]


def test_a_subject_with_few_windows_is_named_and_not_scored():
    found = plan(SCHEMES["blocked"], table([4, 20]), 4)
    assert len(found) == 4 and "1 subject(s)" in found.notes[-1]


@pytest.mark.parametrize(
    ("name", "counts", "folds", "cause"),
    [
        ("leave_subject_out", [30], None, "two or more subjects"),
        ("leave_subject_out", [30, 30], 3, "3 folds need"),
        ("blocked", [30], 1, "folds=1"),
        ("blocked", [3, 3], None, "none has that many"),
        ("left_one_out", [MAX_LEFT_OUT + 1], None, "past the limit"),
    ],
)
def test_impossible_plans_are_refused(name, counts, folds, cause):
    with pytest.raises(UserError, match=cause):
        plan(SCHEMES[name], table(counts), folds)
