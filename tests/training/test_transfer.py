"""Pretraining, and loading and freezing an encoder."""

import json
import os

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate
from ppg2abp.errors import UserError
from ppg2abp.inference.provenance import subject_hash
from ppg2abp.training.loop import Loop

STEPS = ["training.batch_size=16", "training.steps_per_epoch=3", "trainer.max_epochs=1"]
PEOPLE = ["data.subjects=7", "data.duration_s=40", "workers=1"]


class Foreign(nn.Module):
    """As PaPaGei is laid out: the embedding comes first in a tuple, beside heads of no use here."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Conv1d(1, 4, 9), nn.BatchNorm1d(4), nn.ReLU(), nn.Dropout())
        self.dense, self.expert = nn.Linear(4, 6), nn.Linear(4, 1)

    def forward(self, x):
        pooled = self.body(x).mean(2)
        return self.dense(pooled), self.expert(pooled)


class WithSpare(Foreign):
    def __init__(self):
        super().__init__()
        self.body[2].spare = nn.BatchNorm1d(4)


class FrozenByHand(nn.Module):
    def __init__(self):
        super().__init__()
        self.front, self.out = Foreign().requires_grad_(False), nn.Linear(6, 2)

    def forward(self, ppg):
        return self.out(self.front(ppg)[0])


PROBE = {"model.encoder": {"_target_": f"{__name__}.Foreign"}, "model.standardise": True}


def network(fitted):
    return fitted.estimator.members[0].network


def saved(path):
    return torch.load(path, weights_only=True)


@pytest.fixture
def foreign(tmp_path):
    state = {name: torch.rand(x.shape).to(x) for name, x in Foreign().state_dict().items()}
    torch.save({f"module.{name}": x for name, x in state.items()}, tmp_path / "theirs.pt")
    return state, str(tmp_path / "theirs.pt")


@pytest.fixture(scope="module")
def pretrained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pretrained")
    longer = ["model=resnet", "trainer.max_epochs=4", "training.steps_per_epoch=8"]
    assert main(["pretrain", *PEOPLE, STEPS[0], *longer, f"output_dir={folder}"]) == 0
    return folder


def test_pretraining_learns_and_keeps_the_encoder_and_who_trained_it(pretrained):
    loss, content = (
        pd.read_csv(pretrained / "curves.csv")["train/loss"],
        saved(pretrained / "encoder.pt"),
    )
    assert loss.iloc[-1] < 0.85 * loss[0]
    assert {key.partition(".")[0] for key in content["state"]["members"][0]} == {"blocks"}
    windows = ppg2abp.dataset("simulated", subjects=7, duration_s=40).windows
    train = set(map(subject_hash, windows.query("split == 'train'")["subject"]))
    assert set(content["provenance"]["subjects"]) == train and len(train) == 5


def test_pretraining_needs_no_reference(tmp_path):
    for number in range(3):
        table = pd.DataFrame({"time_s": np.arange(3750) / 125, "ppg": simulate(number, 30).ppg})
        table.to_csv(tmp_path / f"p{number}.csv", index=False)
    words = ["data=smartphone", f"data.root={tmp_path}", "workers=1", *STEPS]
    assert main(["pretrain", *words, f"output_dir={tmp_path / 'out'}"]) == 0
    keys = saved(tmp_path / "out/encoder.pt")["state"]["members"][0]
    assert all(key.startswith("unet.down.") for key in keys)


def test_a_linear_probe_keeps_the_encoder_and_its_subjects_count_as_seen(pretrained, tmp_path):
    words = ["model=probe", f"training.encoder_from={pretrained}", "training.freeze_encoder=true"]
    assert main(["train", *PEOPLE, *STEPS, *words, "split.seed=1", f"output_dir={tmp_path}"]) == 0
    encoder, probe = (
        saved(path)["state"]["members"][0]
        for path in (pretrained / "encoder.pt", tmp_path / "model.ckpt")
    )
    for key in (key for key in encoder if "num_batches" not in key):
        assert torch.equal(encoder[key], probe[f"network.encoder.{key}"])
    audit = json.loads((tmp_path / "metrics.json").read_text())["audit"]
    assert audit["leak"] and audit["checkpoint_training_subjects"]

    ppg = simulate(9, 30).ppg
    ppg[1100:1700] = np.nan
    np.save(tmp_path / "ppg.npy", ppg)
    words = [str(tmp_path / "ppg.npy"), "fs=125", f"checkpoint={tmp_path}", "embeddings=true"]
    assert main(["predict", *words, f"output_dir={tmp_path / 'out'}"]) == 0
    written = pd.read_csv(tmp_path / "out/embeddings.csv")
    assert written.shape == (3, 65) and written["e0"].isna().tolist() == [False, True, False]


def test_each_fold_pretrains_on_its_own_training_subjects_alone(fit, monkeypatch):
    met, pretrain = [], Loop.pretrain

    def spy(loop, model, examples, *rest):
        assert not {"abp", "sbp", "dbp", "map"} & set(examples.batch(np.arange(2)))
        before = model.network.blocks[0].first[0].weight.clone()
        pretrain(loop, model, examples, *rest)
        assert not torch.equal(before, model.network.blocks[0].first[0].weight)
        met.append(set(examples.records["subject"]))

    monkeypatch.setattr(Loop, "pretrain", spy)
    fitted = fit("resnet", {"training.pretrain_epochs": 1, "training.folds": 2})
    assert met == [set(fold.train.subjects) for fold, _ in fitted.folds] and not met[0] & met[1]


def test_an_outside_encoder_is_loaded_and_frozen_with_its_statistics(fit, foreign):
    state, path = foreign
    for frozen in (True, False):
        changes = {"training.encoder_from": path, "training.freeze_encoder": frozen}
        found = network(fit("probe", PROBE | changes)).encoder.state_dict()
        for key in ("body.0.weight", "body.1.running_mean", "dense.weight"):
            assert torch.equal(found[key], state[key]) == frozen
            assert torch.allclose(found[key], state[key], atol=0.05) or "running" in key


def test_a_frozen_encoder_s_dropout_is_off_though_some_of_its_weights_are_unused(fit):
    encoder = {"model.encoder": {"_target_": f"{__name__}.WithSpare"}}
    for frozen in (True, False):
        member = fit("probe", encoder | {"training.freeze_encoder": frozen}).estimator.members[0]
        assert member.train().network.encoder.body[3].training != frozen


def test_a_part_that_a_network_freezes_itself_keeps_its_statistics(fit, foreign):
    assert not network(fit(FrozenByHand)).front.body[1].running_mean.any()
    changes = {"training.encoder_from": foreign[1], "training.encoder": "front"}
    assert torch.equal(
        network(fit(FrozenByHand, changes)).front.expert.bias, foreign[0]["expert.bias"]
    )


def test_the_encoder_of_a_checkpoint_comes_without_its_other_layers(fit, trained):
    changes = {"model.widths": [8, 8], "training.encoder_from": str(trained), "training.lr": 0}
    found = network(fit("cascade", changes)).state_dict()
    theirs = saved(trained / "model.ckpt")["state"]["members"][0]
    for key, copied in (("unet.down.1.0.weight", True), ("unet.up.0.0.weight", False)):
        assert torch.equal(found[key], theirs[f"network.{key}"]) == copied


def test_weights_that_do_not_fit_or_hold_code_are_refused(fit, foreign, tmp_path):
    class Pickled:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    state, path = foreign
    for content, cause in (
        (state | {"dense.weight": torch.zeros(7, 4)}, r"shape \(6, 4\) for encoder.dense.weight"),
        ({"student": state, "teacher": state}, "several encoders"),
        (state | {"more": Pickled()}, "more than weights"),
    ):
        torch.save(content, path)
        with pytest.raises(UserError, match=cause):
            fit("probe", PROBE | {"training.encoder_from": path})
    assert not (tmp_path / "ran").exists()
    with pytest.raises(UserError, match="absent.pt: holds no weights"):
        fit("probe", {"training.encoder_from": "absent.pt"})
    with pytest.raises(UserError, match="training.encoder to one of: front, out"):
        fit(FrozenByHand, {"training.freeze_encoder": True})
