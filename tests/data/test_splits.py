import numpy as np
import pytest

from ppg2abp.data.splits import LEAKY_NOTE, Split, assign, subject_folds
from ppg2abp.errors import UserError


def members(data):
    return {split: set(group) for split, group in data.table.groupby("split")["subject"]}


def test_each_subject_has_one_split_and_the_seed_decides(simulated_set):
    data = assign(simulated_set, Split())
    assert {split: len(names) for split, names in members(data).items()} == {
        "train": 8,
        "val": 2,
        "test": 2,
    }
    assert data.table.groupby("subject")["split"].nunique().max() == 1
    assert set(data.part("val").windows.table["subject"]) == members(data)["val"]
    assert members(assign(simulated_set, Split())) == members(data)
    assert members(assign(simulated_set, Split(seed=1))) != members(data)


def test_declared_splits_stand_and_val_is_taken_from_train(simulated_set):
    last = simulated_set.table["subject"] == "simulated-7-011"
    found = members(assign(simulated_set.with_splits(np.where(last, "test", "train")), Split()))
    assert found["test"] == {"simulated-7-011"} and len(found["val"]) == 2


def test_folds_cover_train_and_val_once_and_never_touch_the_test(simulated_set):
    plain = members(assign(simulated_set, Split()))
    folds = [members(assign(simulated_set, Split(folds=3, fold=fold))) for fold in range(3)]
    held = [subject for fold in folds for subject in fold["test"]]
    assert sorted(held) == sorted(plain["train"] | plain["val"])
    assert all(fold["unused"] == plain["test"] for fold in folds)


def test_a_fold_is_a_run_of_neighbours(simulated_set):
    assert (np.diff(subject_folds(simulated_set.table, 4)) >= 0).all()
    with pytest.raises(UserError, match="12 subjects"):
        subject_folds(simulated_set.table, 13)


def test_a_window_split_is_marked(simulated_set):
    data = assign(simulated_set, Split(by="leaky_window"))
    assert data.notes[0] == LEAKY_NOTE and members(data)["test"] <= members(data)["train"]
