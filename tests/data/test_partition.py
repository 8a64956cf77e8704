from dataclasses import replace

import numpy as np
import pytest

from ppg2abp.data import dataset, partition
from ppg2abp.data.partition import LEAKY_NOTE, Partition, Split, scheme_folds, subject_folds
from ppg2abp.data.schemes import PERSONAL, SCHEMES
from ppg2abp.errors import UserError


def members(data, split=None):
    table = Partition.draw(data, split or Split()).data.read(["start_s"]).table
    return {name: set(group) for name, group in table.groupby("split")["subject"]}


def rows(data):
    return set(data.accepted().labelled().table["row"])


def test_each_subject_has_one_split_and_the_seed_decides(simulated_set):
    found = members(simulated_set)
    assert {name: len(each) for name, each in found.items()} == {"train": 8, "val": 2, "test": 2}
    assert len(set().union(*found.values())) == 12
    assert members(simulated_set) == found != members(simulated_set, Split(seed=1))


def test_declared_splits_stand_and_val_is_taken_from_train(simulated_set):
    records = simulated_set.records.assign(split=["train"] * 11 + ["test"])
    found = members(replace(simulated_set, records=records))
    assert found["test"] == {"simulated-7-011"} and len(found["val"]) == 2


def test_folds_cover_train_and_val_once_and_never_touch_the_test(simulated_set):
    plain = members(simulated_set)
    folds = [members(simulated_set, Split(folds=3, fold=fold)) for fold in range(3)]
    held = [subject for fold in folds for subject in fold["test"]]
    assert sorted(held) == sorted(plain["train"] | plain["val"])
    assert all(fold["unused"] == plain["test"] for fold in folds)


def test_the_three_fold_settings_cut_the_same_folds(simulated_set):
    pool = Partition.draw(simulated_set, Split()).pool()
    swept = [members(simulated_set, Split(folds=3, fold=fold))["test"] for fold in range(3)]
    for folds in (subject_folds(pool, 3), scheme_folds(pool, SCHEMES["leave_subject_out"], 3)):
        assert [set(fold.test.subjects) for fold in folds] == swept


def test_a_fold_is_a_run_of_neighbours(simulated_set):
    held = [subject for fold in subject_folds(simulated_set, 4) for subject in fold.test.subjects]
    assert held == simulated_set.subjects
    with pytest.raises(UserError, match="12 subjects"):
        subject_folds(simulated_set, 13)


def test_a_window_split_is_marked(simulated_set):
    split = Split(by="leaky_window")
    data, found = Partition.draw(simulated_set, split).data, members(simulated_set, split)
    assert data.notes[0] == LEAKY_NOTE and found["test"] <= found["train"]
    assert not rows(data.part("test")) & rows(data.part("train"))


@pytest.mark.parametrize("name", [n for n, each in SCHEMES.items() if not each.across_data_sets])
def test_a_scheme_s_folds_keep_their_promise(simulated_set, name):
    data, scheme = simulated_set.where([0, 1, 2]), SCHEMES[name]
    found, tested = scheme_folds(data, scheme, None), []
    assert (PERSONAL in found.notes) == (name != "leave_subject_out")
    for fold in found:
        train, test = (set(part.rows()[0]) for part in (fold.train, fold.test))
        assert bool(train & test) == (name == "training")
        if name == "leave_subject_out":
            assert not set(fold.train.subjects) & set(fold.test.subjects)
        else:
            assert (len(fold.test.subjects), len(fold.train.subjects)) == (1, 1 + 2 * scheme.pooled)
        assert name != "time_series" or max(train) < min(test)
        tested.append(test)
    assert len(tested) == len(found) and sum(map(len, tested)) == len(set().union(*tested))
    assert (set().union(*tested) >= rows(data)) == (name != "time_series")


def test_a_subject_with_few_windows_is_named_and_not_scored(simulated_set):
    few = simulated_set.at(
        np.array(sorted(rows(simulated_set.where([0])))[:4] + list(rows(simulated_set.where([1]))))
    )
    found = scheme_folds(few, SCHEMES["blocked"], 4)
    assert len(found) == 4 and "1 subject(s)" in found.notes[-1]


@pytest.mark.parametrize(
    ("name", "people", "folds", "cause"),
    [
        ("leave_subject_out", 1, None, "two or more subjects"),
        ("leave_subject_out", 2, 3, "3 folds need"),
        ("blocked", 2, 40, "none has that many"),
        ("left_one_out", 2, None, "past the limit"),
    ],
)
def test_impossible_folds_are_refused(simulated_set, monkeypatch, name, people, folds, cause):
    monkeypatch.setattr(partition, "MAX_LEFT_OUT", 20)
    with pytest.raises(UserError, match=cause):
        scheme_folds(simulated_set.where(np.arange(people)), SCHEMES[name], folds)


def test_pieces_hold_every_window_once_and_a_person_s_records_in_time(simulated_set, monkeypatch):
    monkeypatch.setattr(dataset, "PIECE_WINDOWS", 60)
    records = simulated_set.records.assign(subject=list("abc") * 4, start_unix_s=-np.arange(12.0))
    pieces = list(replace(simulated_set, records=records).pieces("subject"))
    assert [piece.subjects for piece in pieces] == [["a"], ["b"], ["c"]]
    assert all(piece.records["start_unix_s"].is_monotonic_increasing for piece in pieces)
    whole, parts = simulated_set.accepted(), [piece.accepted() for piece in pieces]
    order = np.argsort(np.concatenate([part.table["row"] for part in parts]))
    assert np.array_equal(np.vstack([part.ppg[:] for part in parts])[order], whole.ppg[:])
