"""PressureTask in a user's own Trainer, and the network's way in and out of a model."""

import os
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from torch import nn

import ppg2abp
from ppg2abp.data.simulator import simulate
from ppg2abp.datamodules import PPGDataModule
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.training.losses import PressureLoss

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
# It draws no random number in training, since the command seeds each epoch and a Trainer does not.
SMALL = {"widths": [4, 4], "refiner_widths": [4], "dropout": 0.0, "shape_encoder": False}
# The U-Net has weights that its loss never reaches.
DDP_SCRIPT = """\
import lightning, torch, ppg2abp
from ppg2abp.datamodules import SimulatedDataModule

class Recording(ppg2abp.PressureTask):
    batches = []

    def on_train_batch_start(self, batch, index):
        self.batches.append(str([batch["record"], batch["start_s"]]))

    def on_train_end(self):
        weights = [each.detach() for each in self.parameters()]
        torch.save({"batches": self.batches, "weights": weights}, f"rank{self.global_rank}.pt")

options = {"subjects": 10, "duration_s": 100, "settings": {"workers": 1}}
module = SimulatedDataModule(8, steps_per_epoch=2, num_workers=1, **options)
task = Recording(ppg2abp.create_model("unet"))
trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp_fork", max_epochs=2)
trainer.fit(task, module)
ppg2abp.from_module(task, module.data).save("model.ckpt")
"""


class Level(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.out = nn.Conv1d(1, 3, 5), nn.Linear(3, 2)

    def forward(self, ppg):
        return self.out(self.first(ppg).relu().mean(2))


class InMmHg(Level):
    def forward(self, ppg):
        return super().forward(ppg) + torch.tensor([120.0, 70.0])


class WaveInMmHg(nn.Conv1d):
    def __init__(self):
        super().__init__(1, 1, 1)
        nn.init.constant_(self.weight, 40), nn.init.constant_(self.bias, 70)


class Unsure(nn.Module):
    """It guesses the training mean, and learns only how far off that is."""

    def __init__(self):
        super().__init__()
        self.log_sd = nn.Parameter(torch.full((2,), -0.5))

    def forward(self, ppg):
        sd = self.log_sd.exp().expand(len(ppg), 2)
        return {"pressures": torch.zeros(len(ppg), 2), "sd": sd, "own": sd[:, 0]}


class WithEcg(Level):
    def forward(self, ppg, ecg):
        return super().forward(ppg + ecg.nan_to_num())


@pytest.fixture(scope="module")
def data():
    return ppg2abp.dataset("simulated", subjects=10, duration_s=100, settings={"workers": 1})


def trainer(**more):
    return lightning.Trainer(max_epochs=1, enable_checkpointing=False, **QUIET, **more)


def fitted(network, data, steps=3, **options):
    task = ppg2abp.PressureTask(network, **options)
    trainer().fit(task, PPGDataModule(data, 16, steps_per_epoch=steps, seed=0))
    return task


@pytest.fixture(scope="module")
def task(data):
    torch.manual_seed(0)
    return fitted(ppg2abp.create_model("cascade", **SMALL), data)


@pytest.fixture(scope="module")
def model(task, data):
    return ppg2abp.from_module(task, data)


@pytest.fixture(scope="module")
def ppg(data):
    return next(iter(PPGDataModule(data, 99).test_dataloader()))["ppg"]


def test_the_public_names_are_listed():
    assert {*ppg2abp.__all__, "datamodules"} <= set(dir(ppg2abp))
    assert all(getattr(ppg2abp, name) for name in dir(ppg2abp))


@pytest.mark.parametrize("name", sorted(set(ppg2abp.list_models()) - {"cascade_paper"}))
def test_every_listed_network_trains(name, data):
    network = ppg2abp.create_model(name)
    before = torch.nn.utils.parameters_to_vector(each.flatten() for each in network.parameters())
    assert fitted(network, data, 1).network is network
    after = torch.nn.utils.parameters_to_vector(each.flatten() for each in network.parameters())
    assert not torch.equal(before, after)


@pytest.mark.skipif(sys.platform != "linux", reason="starts its processes with fork")
def test_plain_ddp_trains_with_workers_and_other_batches_in_each_process(tmp_path):
    (tmp_path / "script.py").write_text(DDP_SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(ppg2abp.__file__).parents[1])}
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=environment, check=True)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert len(set(first["batches"] + second["batches"])) == 8
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert ppg2abp.load(tmp_path / "model.ckpt").name == "unet"


def test_a_bad_name_or_argument_is_refused():
    with pytest.raises(ppg2abp.UserError, match="Choose from: cascade"):
        ppg2abp.create_model("ridge")
    with pytest.raises(ppg2abp.UserError, match="widht"):
        ppg2abp.create_model("resnet", widht=3)


def test_the_command_gives_the_weights_of_the_public_parts(task, data, tmp_path):
    settings = {f"model.{key}": value for key, value in SMALL.items()}
    settings |= {"training.batch_size": 16, "training.steps_per_epoch": 3, "augment": "none"}
    settings |= {"trainer.max_epochs": 1, "training.crop_samples": None}
    by_command = ppg2abp.train(data, "cascade", output_dir=tmp_path, settings=settings)
    (weights,) = by_command._checkpoint.estimator.state_dict()["members"]
    torch.testing.assert_close(weights, dict(task.model.state_dict()), rtol=0, atol=0)


def test_a_task_tests_predicts_and_comes_back_from_lightning_s_checkpoint(data, ppg, tmp_path):
    own, module = trainer(), PPGDataModule(data, 32, steps_per_epoch=2)
    with pytest.raises(ppg2abp.UserError, match="not been trained"):
        own.test(ppg2abp.PressureTask(Level()), module, verbose=False)
    own.fit(task := ppg2abp.PressureTask(WithEcg()), module)
    (figures,) = own.test(task, module, verbose=False)
    batches = own.predict(task, module)
    columns = ("record", "start_s", "sbp", "dbp")
    table = {name: np.concatenate([batch[name] for batch in batches]) for name in columns}
    scores = ppg2abp.score(type(data.windows)(table), data).metrics["models"]
    assert figures["test/sbp_mae"] == pytest.approx(scores["predictions"]["sbp"]["mae"], abs=0.01)
    own.save_checkpoint(tmp_path / "own.ckpt")
    again = ppg2abp.PressureTask.load_from_checkpoint(tmp_path / "own.ckpt", network=WithEcg())
    assert again.model.has_scaling and torch.equal(again(ppg)["sbp"], task(ppg)["sbp"])


def test_a_task_takes_a_plain_loader(data, task):
    own = ppg2abp.PressureTask(Level(), nn.SmoothL1Loss())
    trainer(max_steps=2).fit(own, torch.utils.data.DataLoader(data.torch("train"), 8))
    torch.testing.assert_close(own.model.centre, task.model.centre)


def test_a_task_becomes_a_model_that_saves_and_scores(model, task, data, ppg, tmp_path):
    assert torch.equal(model.module(ppg)["sbp"], task.eval()(ppg)["sbp"])
    recording = simulate(40, 40)
    before = model.predict(recording, calibration=[(0, 140, 90)])
    model.save(tmp_path / "mine.ckpt")
    with pytest.MonkeyPatch.context() as patch:  # as in a new process
        patch.setattr("ppg2abp.models.build._GIVEN", {})
        loaded = ppg2abp.load(tmp_path / "mine.ckpt")
    assert loaded.predict(recording, calibration=[(0, 140, 90)]).windows.equals(before.windows)
    later = [each.predict(recording, calibration=before.calibration) for each in (model, loaded)]
    assert later[0].windows.equals(later[1].windows)
    found = ppg2abp.evaluate(model, data, calibration="first").metrics
    assert found["part"] == "test" and not found["audit"]["leak"] and "cascade" in found["models"]
    assert any("outside ppg2abp" in note and "cannot tell" in note for note in found["notes"])
    assert ppg2abp.evaluate(model, data, part="train").metrics["audit"]["leak"]
    compared = ppg2abp.compare([model], data, settings={"part": "test"})
    assert "cascade" in compared.metrics["models"]


def test_the_audit_knows_whom_a_task_has_met_under_another_split(task):
    options = {"subjects": 10, "duration_s": 100, "settings": {"workers": 1, "split.seed": 3}}
    other = ppg2abp.dataset("simulated", **options)
    with pytest.warns(UserWarning, match="too narrow"):
        model = ppg2abp.from_module(task, other)
    assert ppg2abp.evaluate(model, other, part="test").metrics["audit"]["leak"]


def test_a_bare_module_answers_in_mmhg_and_keeps_that_when_it_trains_on(data, ppg, tmp_path):
    model = ppg2abp.from_module(network := InMmHg(), data, name="mine")
    torch.testing.assert_close(model.module(ppg)["sbp"], network(ppg)[:, 0])
    model.save(tmp_path / "mine.ckpt")
    settings = {"init_from": tmp_path / "mine.ckpt", "training.lr": 0, "trainer.max_steps": 1}
    tuned = ppg2abp.train(data, output_dir=tmp_path / "tuned", settings=settings)
    torch.testing.assert_close(tuned.module(ppg)["sbp"], network(ppg)[:, 0])


def test_what_cannot_be_a_model_is_refused(task, data):
    with pytest.raises(ppg2abp.UserError, match="mmHg.*give the task"):
        ppg2abp.from_module(task.network, data)
    with pytest.raises(ppg2abp.UserError, match="not been trained"):
        ppg2abp.from_module(ppg2abp.PressureTask(Level()), data)
    with pytest.raises(ppg2abp.UserError, match="from_module"):
        ppg2abp.evaluate(task, data)
    with pytest.raises(ppg2abp.UserError, match="no network"):
        _ = ppg2abp.load("ridge_calibrated").module


@pytest.mark.parametrize("kind", ["default", "wave only"])
def test_the_module_is_differentiable_and_agrees_with_the_estimates(kind, data):
    model = ppg2abp.load() if kind == "default" else ppg2abp.from_module(WaveInMmHg(), data)
    windows = data._data.part("test").accepted().take(range(3)).blind()
    expected = model._checkpoint.estimator.predict(windows)
    outputs = model.module(ppg := torch.tensor(windows.ppg[:], requires_grad=True))
    assert list(outputs) == ["sbp", "dbp", "map", "abp"]
    for name, value in outputs.items():
        np.testing.assert_allclose(value.detach(), getattr(expected, name), atol=1e-3)
    outputs["sbp"][1].backward()
    assert ppg.grad.any(dim=1).tolist() == [False, True, False]


def test_saving_copies_an_unchanged_file_and_writes_changed_weights(ppg, tmp_path):
    model, path = ppg2abp.load("default_v1"), tmp_path / "copy.ckpt"
    model.save(path)
    assert load_checkpoint(path).fingerprint == model._checkpoint.fingerprint
    for weight in model.module.parameters():
        weight.data *= 0.9
    model.save(path)
    assert torch.equal(ppg2abp.load(path).module(ppg)["sbp"], model.module(ppg)["sbp"])


def test_loading_puts_the_weights_into_the_given_network(data, tmp_path):
    task = fitted(Level(), data)
    ppg2abp.from_module(task, data).save(tmp_path / "mine.ckpt")
    ppg2abp.load(tmp_path / "mine.ckpt", model=(network := Level()))
    torch.testing.assert_close(network.state_dict(), task.network.state_dict(), rtol=0, atol=0)


def test_a_model_describes_itself_and_its_name_stays_text(task, data):
    model = ppg2abp.from_module(task, data, name="<b>")
    assert "&lt;b&gt;" in model._repr_html_() and "<b>" not in model._repr_html_()
    assert "1024 samples at 125 Hz" in repr(model) and "6 bedside subjects" in repr(model)


def test_a_loss_sees_who_and_the_mmhg_and_a_network_does_not(data):
    seen = []

    def loss(outputs, batch):
        seen.append(batch)
        return outputs["pressures"].sum()

    task = fitted(Level(), data, 1, loss=loss)
    (batch,), centre, spread = seen, task.model.centre, task.model.spread
    torch.testing.assert_close(batch["pressures"][:, 0] * spread[0] + centre[0], batch["sbp"])
    assert batch["abp"].shape == batch["shape"].shape == (16, 1024) and batch["labels"] == {}
    assert len(batch["subject"]) == 16 and set(batch["source"]) == {"simulated"}


def test_a_criterion_gets_a_row_for_each_window_with_a_reference():
    shapes = []

    def criterion(prediction, target):
        shapes.append((prediction.shape, target.shape))
        return (prediction - target).abs()

    abp = torch.ones(4, 64).index_fill(0, torch.tensor([1]), torch.nan)
    outputs = {"abp": torch.zeros(4, 64), "change": torch.zeros(4, 2)}
    batch = {"abp": abp, "pressures": torch.ones(4, 3), "group": 2}
    assert PressureLoss(criterion=criterion)(outputs, batch) == {"wave": 1, "change": 0}
    assert shapes == [((3, 64), (3, 64)), ((4, 2), (4, 2))]


def test_sd_learns_the_size_of_the_error_and_becomes_columns_in_mmhg(data):
    task = fitted(Unsure(), data, 60, lr=0.05, weight_decay=0)
    windows = ppg2abp.from_module(task, data).predict(simulate(40, 20)).windows
    train = data.windows.query("split == 'train' and accepted")
    for target in ("sbp", "dbp"):
        expected = train[f"ref_{target}"].std()
        assert windows[f"{target}_sd"].mean() == pytest.approx(expected, rel=0.15)
    assert windows["own"].mean() == pytest.approx(1, rel=0.15)


def test_an_ensemble_s_sd_includes_its_members_disagreement(data, ppg):
    estimator = ppg2abp.from_module(fitted(Unsure(), data, 1), data)._checkpoint.estimator
    estimator.load_state_dict({"members": estimator.state_dict()["members"] * 2})
    windows = data._data.part("test").accepted().blind()
    alone = estimator.predict(windows).sd
    estimator.members[1].centre += 8
    np.testing.assert_allclose(estimator.predict(windows).sd, np.hypot(alone, 4), rtol=1e-5)


def test_an_output_that_would_be_dropped_is_named(data):
    class Misnamed(Level):
        def forward(self, ppg):
            return {"pressures": super().forward(ppg), "sigma": super().forward(ppg)}

    with pytest.warns(UserWarning, match=r"'sigma' of shape \(batch, 2\)"):
        fitted(Misnamed(), data, 1)
