import numpy as np
import pytest
import torch

from ppg2abp.data.augment import Augment
from ppg2abp.data.batches import Examples, RandomBatches


def batches(data, balance=0.5):
    return RandomBatches(Examples(data), 64, 4, balance, {})


def test_a_group_is_from_one_record_and_batches_repeat(simulated_set):
    windows = simulated_set.accepted().labelled()
    record_of = dict(
        zip(windows.table["ref_sbp"].astype("f4"), windows.table["record"], strict=True)
    )
    batch = batches(simulated_set)[0, 3]
    assert batch["ppg"].shape == batch["abp"].shape == (64, 1, 1024) and batch["group"] == 4
    groups = batch["sbp"].reshape(16, 4).numpy()
    assert all(len({record_of[sbp] for sbp in group}) == 1 for group in groups)
    assert batch["record"] == [record_of[sbp] for sbp in groups.flat]
    assert torch.equal(batch["ppg"], batches(simulated_set)[0, 3]["ppg"])
    assert not torch.equal(batch["ppg"], batches(simulated_set)[1, 3]["ppg"])


@pytest.mark.parametrize(("balance", "share"), [(0, 2 / 20), (1, 1 / 2)])
def test_balance_moves_from_windows_to_subjects(simulated_set, balance, share):
    windows = simulated_set.accepted().labelled()
    first, second, *_ = windows.records()
    own = batches(simulated_set.at(windows.table["row"][np.r_[first[:2], second[:18]]]), balance)
    drawn = torch.cat([own[0, step]["sbp"][::4] for step in range(50)])
    rare = np.isin(drawn, windows.table["ref_sbp"][:2].astype("f4"))
    assert rare.mean() == pytest.approx(share, abs=0.06)


@pytest.mark.parametrize(
    "setting", [{"device": 1}, {"frame_rate": 1}, {"wander": 0.2}, {"noise": 0.1}, {"shape": 0.2}]
)
def test_augmentation_changes_the_ppg_but_keeps_its_pulse_and_the_reference(simulated_set, setting):
    torch.manual_seed(0)
    batch = batches(simulated_set)[0, 0]
    reference = batch["abp"].nan_to_num()
    changed = Augment(**setting)(batch | {"abp": reference}, 125)
    ppg, abp = changed["ppg"], changed["abp"]
    assert torch.equal(abp, reference)
    assert (ppg - batch["ppg"]).abs().mean() > 0.002
    assert ppg.min() == 0 and ppg.max() == pytest.approx(1)
    assert np.corrcoef(ppg.flatten(), batch["ppg"].flatten())[0, 1] > 0.7


def test_stretching_keeps_ppg_and_pressure_in_step(simulated_set):
    torch.manual_seed(0)
    before = batches(simulated_set)[0, 0]["ppg"]
    changed = Augment(stretch=0.2)({"ppg": before, "abp": before[:, 0], "group": 4}, 125)
    ppg, abp = changed["ppg"], changed["abp"]
    assert np.corrcoef(ppg.flatten(), abp.flatten())[0, 1] > 0.99
    assert np.corrcoef(ppg.flatten(), before.flatten())[0, 1] < 0.6
