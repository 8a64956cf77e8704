import json
import shutil
from pathlib import Path

import hydra
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import ppg2abp
from ppg2abp.cli import main

WORDS = ["data.subjects=10", "data.duration_s=100", "workers=1"]
STEPS = {"training.batch_size": 16, "training.steps_per_epoch": 3, "trainer.max_epochs": 1}


@pytest.fixture(scope="module")
def data():
    return ppg2abp.dataset("simulated", subjects=10, duration_s=100, settings={"workers": 1})


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def by_command(*words):
    assert main([*words, *WORDS, "output_dir=command"]) == 0
    return metrics("command")


def test_the_windows_and_the_torch_data_agree(data):
    usable = data.windows.query("split == 'val' and accepted and ref_sbp == ref_sbp")
    batch = next(iter(torch.utils.data.DataLoader(data.torch("val"), batch_size=999)))
    assert batch["ppg"].shape == batch["abp"].shape == (len(usable), 1, 1024)
    assert batch["record"] == usable["record"].tolist()
    assert np.allclose(batch["start_s"], usable["start_s"])
    assert np.allclose(batch["sbp"], usable["ref_sbp"])


def test_training_gives_the_command_s_metrics(data):
    model = ppg2abp.train(data, "resnet", output_dir="python", settings=STEPS)
    words = [f"{key}={value}" for key, value in STEPS.items()]
    assert metrics("python") == by_command("train", "model=resnet", *words)
    scores = ppg2abp.evaluate(model, data)
    assert scores.metrics["models"] == metrics("python")["models"]
    assert not scores.metrics["audit"]["leak"] and not Path("runs").exists()


def test_evaluating_gives_the_command_s_files(data, trained):
    scores = ppg2abp.evaluate(ppg2abp.load(trained), data, calibration="first")
    words = [f"checkpoint={trained}", "calibration=first", "part=test"]
    assert scores.metrics == by_command("evaluate", *words)
    written = pd.read_csv("command/windows.csv")
    assert list(written) == list(scores.windows)
    np.testing.assert_allclose(written["sbp"], scores.windows["sbp"], atol=1e-3)
    assert "<table" in scores._repr_html_() and "hold_cuff" in repr(scores)


def test_comparing_gives_the_command_s_metrics_inside_a_user_s_hydra_program(data):
    with hydra.initialize(version_base="1.3"):
        scores = ppg2abp.compare(["rtbp"], data, settings={"folds": 2})
        assert hydra.compose(overrides=["+mine=1"]).mine == 1
    assert scores.metrics == by_command("compare", "models=[rtbp]", "folds=2")


class Small(nn.Module):
    def __init__(self, width=3):
        super().__init__()
        self.first, self.out = nn.Conv1d(1, width, 5), nn.Linear(width, 2)

    def forward(self, ppg):
        return self.out(self.first(ppg).relu().mean(2))


def test_a_class_or_an_instance_trains(data):
    assert ppg2abp.train(data, Small, settings=STEPS).name == "small"
    mine = Small(7)
    start = mine.first.weight.detach().clone()
    model = ppg2abp.train(data, mine, output_dir="mine", settings=STEPS | {"training.lr": 1e-5})
    kernel = model._checkpoint.estimator.members[0].network.first.weight
    assert torch.equal(mine.first.weight, start) and not torch.equal(kernel, start)
    assert torch.allclose(kernel, start, atol=1e-3)
    with pytest.MonkeyPatch.context() as patch:  # as in a new process
        patch.setattr("ppg2abp.models.build._GIVEN", {f"{__name__}.Small": Small})
        with pytest.raises(ppg2abp.UserError, match="model="):
            ppg2abp.load("mine")
        assert ppg2abp.load("mine", model=Small(7)).name == "small"


@pytest.fixture
def predictions(data):
    table = data.windows.query("accepted")
    return table[["record", "start_s"]].assign(sbp=table["ref_sbp"] + 3, dbp=table["ref_dbp"] - 2)


def test_another_program_s_predictions_get_our_baselines(data, predictions, trained):
    scores = ppg2abp.score(predictions.sample(frac=1, random_state=0).round(2), data)
    models = scores.metrics["models"]
    assert [models["predictions"][t]["me"] for t in ("sbp", "dbp")] == pytest.approx(
        [3, -2], abs=0.01
    )
    assert models["mean"]["sbp"] == metrics(trained)["models"]["mean"]["sbp"]
    assert scores.metrics["part"] == "test" and not scores.metrics["audit"]["leak"]
    assert ppg2abp.score(predictions, data, part="all").metrics["audit"]["leak"]


def test_exported_windows_come_back_as_a_file(data):
    data.export("exported")
    windows, ppg, abp = (
        pd.read_csv("exported/windows.csv"),
        *(np.load(f"exported/{n}.npy") for n in ("ppg", "abp")),
    )
    assert len(ppg) == len(windows) == data.windows["accepted"].sum()
    windows["sbp"], windows["dbp"] = abp.max(axis=1), abp.min(axis=1)
    windows.to_csv("theirs.csv", sep=";", decimal=",", index=False)
    found = by_command("evaluate", "predictions=theirs.csv", "calibration=first", "beside=[]")
    assert 0 < found["models"]["predictions"]["sbp"]["me"] < 8 and "hold_cuff" in found["models"]
    again = ppg2abp.score("theirs.csv", data, calibration="first", settings={"beside": []})
    assert again.metrics == found


def test_windows_left_out_lower_the_coverage_and_are_named(data, predictions):
    whole, half = (ppg2abp.score(each, data) for each in (predictions, predictions[::2]))
    assert half.metrics["coverage"] == pytest.approx(whole.metrics["coverage"] / 2, abs=0.06)
    assert "unpredicted" in half.metrics["note_codes"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: table.drop(columns="dbp"), "no 'dbp' column"),
        (lambda table: table.assign(record="x"), "'x' is not in simulated"),
        (lambda table: pd.concat([table, table[:1]]), "two rows"),
        (lambda table: table.assign(sbp=0.3, dbp=0.1), "in mmHg"),
        (lambda table: table.assign(start_s=table["start_s"] + 4), "no row for any"),
    ],
)
def test_predictions_that_cannot_be_matched_are_refused(data, predictions, change, cause):
    with pytest.raises(ppg2abp.UserError, match=cause):
        ppg2abp.score(change(predictions), data)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"trainer.max_epoch": 2}, "trainer.max_epochs"), ({"seed": "one"}, "whole number")],
)
def test_a_bad_setting_is_named(data, settings, cause):
    with pytest.raises(ppg2abp.UserError, match=cause):
        ppg2abp.train(data, settings=settings)


def test_the_waveform_s_rival_is_the_best_of_the_average_beat_and_the_ppg(trained):
    models = metrics(trained)["models"]
    maes = {name: models[name]["waveform"]["mae"] for name in ("average_beat", "stretched_ppg")}
    assert models["cascade"]["waveform"]["trivial"] == min(maes, key=maes.get)
    assert max(maes.values()) < models["mean"]["waveform"]["mae"]


def test_an_old_run_s_config_repeats_it():
    old = shutil.copytree(Path(__file__).parents[1] / "fixtures/v1/run", "old")
    assert main(["train", "--config", "old/config.yaml", "output_dir=again"]) == 0
    before, after = (
        metrics(folder)["models"]["cascade"]["sbp"]["mae"] for folder in (old, "again")
    )
    assert after == pytest.approx(before, abs=0.05)


def test_predictions_are_scored_under_the_gate_that_listed_their_windows(data, predictions):
    scored = ppg2abp.score(predictions, data, part="all").windows
    assert scored["pulse_score"].tolist() == pytest.approx(
        data.windows["pulse_score"].tolist(), nan_ok=True
    )
