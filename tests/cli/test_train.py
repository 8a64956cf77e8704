import json

import numpy as np
import pandas as pd
import pytest
import torch

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate

OWN_MODEL = """
from torch import nn

class Mine(nn.Sequential):
    def __init__(self, width):
        super().__init__(nn.Conv1d(1, width, 9, padding=4), nn.ReLU(), nn.Conv1d(width, 1, 1))
"""


def train(folder, *arguments):
    assert main(["train", *arguments, f"output_dir={folder}"]) == 0
    return json.loads((folder / "metrics.json").read_text())


def saved(folder):
    return torch.load(folder / "model.ckpt", weights_only=True)


def weights(folder):
    return torch.cat([v.flatten() for v in saved(folder)["state"]["members"][0].values()])


@pytest.fixture
def any_model(tiny):
    return [setting for setting in tiny if not setting.startswith("model.")]


def test_a_run_writes_what_is_promised_and_learns_the_wave(trained):
    metrics = json.loads((trained / "metrics.json").read_text())
    files = {"config.yaml", "model.ckpt", "metrics.json", "windows.csv", "report.html"}
    assert files <= {path.name for path in trained.iterdir()}
    assert metrics["models"]["cascade"]["waveform"]["r"] > 0.8
    assert metrics["val"]["models"]["mean"]["sbp"]["mae"] > 0 and not metrics["audit"]["leak"]


@pytest.mark.parametrize(("seed", "same"), [(0, True), (1, False)])
def test_seeds_repeat(trained, tiny, tmp_path, seed, same):
    train(tmp_path, *tiny, f"seed={seed}")
    assert torch.equal(weights(tmp_path), weights(trained)) == same


def test_early_stopping_ends_a_run_that_does_not_improve(tiny, tmp_path, capsys):
    train(
        tmp_path,
        *tiny,
        "training.lr=0",
        "trainer.max_epochs=50",
        "training.patience=1",
        "training.steps_per_epoch=2",
    )
    assert 2 <= capsys.readouterr().out.count("of 50") < 20


def test_the_paper_s_cascade_trains_in_two_stages(tmp_path, capsys):
    data = ["data.subjects=3", "data.duration_s=20", "data.motion=0", "model=cascade_paper"]
    steps = ["training.batch_size=2", "training.group=1", "training.steps_per_epoch=2"]
    metrics = train(
        tmp_path, *data, *steps, "training.stages=two", "trainer.max_epochs=1", "training.lr=1e-4"
    )
    said = capsys.readouterr().out
    assert "approximate epoch 1" in said and "refine epoch 1" in said
    assert np.isfinite(metrics["models"]["cascade_paper"]["waveform"]["mae"])


@pytest.mark.parametrize(
    "model", ["resnet", "ridge", "ridge_calibrated", "sinbp_d", "sech", "blend"]
)
def test_every_kind_of_model_trains_saves_and_predicts(any_model, tmp_path, model):
    metrics = train(tmp_path, *any_model, f"model={model}", "calibration=first")
    assert metrics["models"][metrics["model"]]["sbp"]["mae"] < 30
    windows = ppg2abp.load(tmp_path).predict(simulate(40, 40), calibration=[(0, 140, 90)]).windows
    assert windows["sbp"].between(100, 180).all()


def test_folds_give_an_ensemble_with_cross_validated_figures(tiny, tmp_path):
    metrics = train(
        tmp_path, *tiny, "training.folds=2", "cross_validate=[none,first]", "model.heads=[sine]"
    )
    found = metrics["cross_validation"]["first"]["simulated"]
    assert found["subjects"] == 8 and "blend" in found["models"] and not metrics["audit"]["leak"]
    assert len(saved(tmp_path)["state"]["members"]) == 2
    curves = pd.read_csv(tmp_path / "curves.csv")
    assert curves["train/sine_head"].tolist() == pytest.approx(curves["train/heads"].tolist())
    distortion = metrics["heads"]["sine_distortion_share"]
    assert 0 < distortion["solver"] < distortion["head"]  # no head beats the best fit
    assert "Beats as the pulse heads draw them" in (tmp_path / "report.html").read_text("utf-8")


def test_fine_tuning_starts_from_the_checkpoint_and_remembers_its_subjects(
    trained, any_model, tmp_path
):
    train(tmp_path, *any_model, f"init_from={trained}", "data.seed=5", "training.lr=1e-6")
    first, tuned = (saved(folder) for folder in (trained, tmp_path))
    kernels = [
        each["state"]["members"][0]["network.unet.down.0.0.weight"] for each in (first, tuned)
    ]
    assert torch.allclose(*kernels, atol=1e-3) and not torch.equal(*kernels)
    assert set(first["provenance"]["subjects"]) < set(tuned["provenance"]["subjects"])


def test_a_window_split_is_loud_wherever_its_checkpoint_goes(tiny, tmp_path):
    metrics = train(tmp_path, *tiny, "split.by=leaky_window")
    assert metrics["audit"]["leak"] and any("LEAKY SPLIT" in note for note in metrics["notes"])
    assert any("LEAKY" in said for said in ppg2abp.load(tmp_path).predict(simulate()).warnings)


def test_a_user_s_own_module_needs_one_config_file(any_model, tmp_path, monkeypatch):
    (tmp_path / "configs/model").mkdir(parents=True)
    (tmp_path / "configs/model/mine.yaml").write_text(
        "name: mine\n_target_: my_nets.Mine\nwidth: 4"
    )
    (tmp_path / "my_nets.py").write_text(OWN_MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    metrics = train(
        tmp_path / "out", *any_model, "model=mine", "--config-dir", str(tmp_path / "configs")
    )
    assert metrics["models"]["mine"]["waveform"]["r"] > 0.5
    assert ppg2abp.load(tmp_path / "out").name == "mine"
    monkeypatch.setenv("PPG2ABP_CACHE", str(tmp_path / "another user"))
    with pytest.raises(ppg2abp.UserError, match="trust=my_nets.Mine"):
        ppg2abp.load(tmp_path / "out")
    assert ppg2abp.load(tmp_path / "out", trust="my_nets.Mine").name == "mine"


def test_folds_of_subjects_that_the_start_has_seen_are_a_leak(trained, any_model, tmp_path):
    metrics = train(
        tmp_path, *any_model, f"init_from={trained}", "training.folds=2", "trainer.max_steps=1"
    )
    assert any(note.startswith("LEAK in fold 0") for note in metrics["notes"])


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("model.widths=[0]", "at least 1"),
        ("model.widths=[2,2,2,2,2,2,2,2,2,2,2]", "fails on windows"),
    ],
)
def test_a_network_that_cannot_run_gets_one_line(tiny, tmp_path, capsys, setting, cause):
    assert main(["train", *tiny, setting, f"output_dir={tmp_path}"]) == 1
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1
