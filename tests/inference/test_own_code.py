"""A checkpoint of a user's model: the code that it may run, and the files and edits it outlives."""

import importlib
import sys

import numpy as np
import pytest
import torch

import ppg2abp
from ppg2abp.data.simulator import simulate
from ppg2abp.errors import UserError, codes
from ppg2abp.inference.provenance import Provenance
from ppg2abp.training.fit import make_checkpoints

MODULE = """
import torch
from torch import nn


def squashed(x):
    return x.tanh()


class Net(nn.Module):
    def __init__(self, start=None, activation=None):
        super().__init__()
        self.first, self.out = nn.Conv1d(1, 3, 5), nn.Linear(3, 2)
        self.last = activation or nn.Identity()
        if start:
            self.first.load_state_dict(torch.load(start))

    def forward(self, ppg):
        return self.out(self.last(squashed(self.first(ppg))).mean(2))


def soft():
    return nn.Softplus()


def make(start=None):
    return Net(start)
"""
NET = {"name": "net", "_target_": "own_code.Net"}


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes the user's module, for a user who has trusted nothing yet."""

    def write(text):
        (tmp_path / "own_code.py").write_text(text)
        sys.modules.pop("own_code", None)
        importlib.invalidate_caches()

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PPG2ABP_CACHE", str(tmp_path / "author"))
    monkeypatch.setattr("ppg2abp.models.build._GIVEN", {})
    monkeypatch.syspath_prepend(tmp_path)
    write(MODULE)
    yield write
    sys.modules.pop("own_code", None)


@pytest.fixture
def save(write, fit, tmp_path):
    def save(model, changes=None):
        fitted = fit(model, changes)
        model, training = fitted.settings.model, fitted.settings.training
        make_checkpoints(model, fitted, training, Provenance())[0].save(tmp_path / "model.ckpt")
        return tmp_path / "model.ckpt"

    return save


def predicted(path, **trust):
    return ppg2abp.load(path, **trust).predict(simulate(9, 20))


def test_an_edit_that_changes_the_estimates_is_said(save, write, recwarn):
    path = save(NET)
    write(f"# A comment changes nothing.\n{MODULE}")
    assert "edited_model" not in codes(predicted(path).warnings)
    assert not [each for each in recwarn if "EDITED" in str(each.message)]
    write(MODULE.replace("tanh", "relu"))
    with pytest.warns(UserWarning, match="EDITED MODEL.*differ by up to"):
        assert "edited_model" in codes(predicted(path).warnings)
    write(MODULE.replace("1, 3, 5", "1, 3, 7"))
    with pytest.raises(UserError, match="may have been edited"):
        ppg2abp.load(path)


@pytest.mark.parametrize("named_by", ["model", "training"])
def test_a_checkpoint_loads_without_the_pretrained_file(save, tmp_path, named_by):
    torch.save(torch.nn.Conv1d(1, 3, 5).state_dict(), start := tmp_path / "start.pt")
    if named_by == "model":
        path = save(NET | {"start": str(start)})
    else:
        path = save(NET, {"training.encoder_from": str(start), "training.encoder": "first"})
    before = predicted(path).windows["sbp"]
    start.unlink()
    assert np.array_equal(predicted(path).windows["sbp"], before) and before.notna().all()


def test_a_function_is_trusted_only_with_the_arguments_that_it_was_trained_with(save):
    content = torch.load(path := save({"name": "made", "_target_": "own_code.make"}))
    assert ppg2abp.load(path).name == "made"
    content["model"]["start"] = "elsewhere.pt"
    torch.save(content, path)
    with pytest.raises(UserError, match="add trust=own_code.make"):
        ppg2abp.load(path)


def test_nothing_is_imported_until_every_target_is_trusted(save, write, tmp_path, monkeypatch):
    path = save(NET | {"activation": {"_target_": "own_code.soft"}})
    monkeypatch.setenv("PPG2ABP_CACHE", str(tmp_path / "colleague"))
    write(MODULE)
    for trust in (None, "own_code.Net", "own_code"):
        with pytest.raises(UserError, match=r"trust=\[own_code.Net,own_code.soft\]"):
            ppg2abp.load(path, trust=trust)
    assert "own_code" not in sys.modules
    assert ppg2abp.load(path, trust=["own_code.Net", "own_code.soft"]).name == "net"
    with pytest.raises(UserError, match="trust="):  # for that once only
        ppg2abp.load(path)
    net = sys.modules["own_code"].Net
    with pytest.raises(UserError, match="add trust=own_code.soft"):
        ppg2abp.load(path, model=net)
    assert ppg2abp.load(path, model=net, trust="own_code.soft").name == "net"


def test_an_instance_that_its_config_cannot_rebuild_must_be_given(save, monkeypatch):
    net = importlib.import_module("own_code").Net
    before = predicted(path := save(net(activation=torch.nn.Softplus()))).windows["sbp"]
    monkeypatch.setattr("ppg2abp.models.build._GIVEN", {})  # as in a new process
    with pytest.raises(UserError, match=r"load\(path, model="):
        ppg2abp.load(path)
    with pytest.raises(UserError, match="does not fit the model that was given"):
        ppg2abp.load(path, model=torch.nn.Linear(1, 1))
    model = ppg2abp.load(path, model=net(activation=torch.nn.Softplus()))
    assert np.array_equal(model.predict(simulate(9, 20)).windows["sbp"], before)
    data = ppg2abp.dataset("simulated", subjects=3, duration_s=20, seed=5, settings={"workers": 1})
    assert model._checkpoint.label in ppg2abp.compare([model], data).metrics["models"]
