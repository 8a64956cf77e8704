"""Any network's own outputs and losses, and the config groups of the recipe."""

import numpy as np
import pytest
import torch
from lightning import Callback
from torch import nn

from ppg2abp.cli.arguments import parse
from ppg2abp.errors import UserError
from ppg2abp.experiments.config import compose
from ppg2abp.experiments.folder import write_config
from ppg2abp.files import packaged

HERE = __name__
GROUPS = ("loss", "optimizer", "scheduler", "augment", "callbacks")
OPTIONS = [(g, p.stem) for g in GROUPS for p in sorted((packaged("configs") / g).glob("*.yaml"))]
STEPS = []


class Wave(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Conv1d(1, 3, 5, padding=2), nn.Conv1d(3, 1, 1)

    def forward(self, ppg):
        return self.last(self.first(ppg).relu())


class Namesake(Wave):
    stage, calibrated = "refine", True

    def set_stage(self, stage):
        raise AssertionError


class Pulled(Wave):
    def __init__(self):
        super().__init__()
        self.free = nn.Parameter(torch.zeros(()))

    def forward(self, ppg):
        return {"abp": super().forward(ppg), "pull_loss": (self.free - 1).square()}


class OneLength(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Flatten(), nn.Linear(1024, 2))


class Returns(Wave):
    def __init__(self, **shapes):
        super().__init__()
        self.shapes = shapes

    def forward(self, ppg):
        return {name: torch.zeros(len(ppg), *shape) for name, shape in self.shapes.items()}


class Spy(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        STEPS.append((trainer.optimizers[0], trainer.optimizers[0].param_groups[0]["lr"], batch))


def wide(activation, width):
    return nn.Sequential(nn.Conv1d(1, width, 1), activation, nn.Conv1d(width, 1, 1))


def towards(outputs, batch, unit):
    assert outputs["abp"].shape == batch["abp"].shape and batch["pressures"].abs().max() < 5
    return {"towards": (outputs["abp"] - unit).square()}


def blanked(ppg):
    return 0 * ppg


def reversed_in_time(batch, fs_hz):
    return {"ppg": torch.full_like(batch["ppg"], fs_hz), "abp": batch["abp"].flip(-1)}


def weights(fitted):
    return torch.cat([each.flatten() for each in fitted.estimator.members[0].parameters()])


@pytest.fixture
def steps(fit):
    def steps(changes):
        STEPS.clear()
        fit(Wave, {"+callbacks.spy._target_": f"{HERE}.Spy"} | changes)
        return list(zip(*STEPS, strict=True))

    return steps


def test_an_attribute_s_name_changes_nothing(fit):
    plain, named = (fit(kind, {"training.stages": "two"}) for kind in (Wave, Namesake))
    assert torch.equal(weights(plain), weights(named))


def test_a_network_s_own_loss_is_minimised(fit):
    assert fit(Pulled).estimator.members[0].network.free > 0.004


@pytest.mark.parametrize(("group", "name"), OPTIONS)
def test_every_option_of_a_group_trains_and_only_the_default_changes_nothing(fit, group, name):
    same = torch.equal(weights(fit(Wave, {group: name})), weights(fit(Wave)))
    assert same == (f"- {group}: {name}\n" in (packaged("configs") / "fitting.yaml").read_text())


def test_a_loss_that_names_the_batch_replaces_the_default(fit, set_with_channels):
    loss = {"_target_": f"{HERE}.towards", "unit": 3.0}
    model = fit(Wave, {"loss": loss, "training.lr": 0.2, "training.steps_per_epoch": 40}).estimator
    member, found = model.members[0], model.predict(set_with_channels.where([5]).accepted())
    assert found.abp.mean() == pytest.approx(member.centre[2] + 3 * member.spread[2], abs=3)


def test_the_keys_of_training_reach_any_optimizer(steps):
    flat = {"training.lr": 0.02, "training.weight_decay": 0.3, "training.schedule": "constant"}
    (optimizer, *_), rates, _ = steps(flat | {"optimizer._target_": "torch.optim.RMSprop"})
    assert type(optimizer) is torch.optim.RMSprop and optimizer.defaults["weight_decay"] == 0.3
    assert rates == (0.02,) * 3 and steps(flat | {"optimizer.lr": 0.5})[1] == (0.5,) * 3


def test_a_scheduler_steps_by_epoch_unless_it_counts_the_steps(steps):
    halving = {
        "_target_": "torch.optim.lr_scheduler.ExponentialLR",
        "gamma": 0.5,
        "_partial_": True,
    }
    run = {"training.lr": 0.08, "trainer.max_epochs": 2, "training.steps_per_epoch": 2}
    assert steps(run | {"scheduler": halving})[1] == (0.08, 0.08, 0.04, 0.04)
    assert steps(run | {"scheduler": halving | {"interval": "step"}})[1] == (0.08, 0.04, 0.02, 0.01)
    cycle = {"_target_": "torch.optim.lr_scheduler.OneCycleLR", "max_lr": 0.1, "pct_start": 0.5}
    assert np.argmax(steps(run | {"scheduler": cycle})[1]) == 1


def test_an_augmentation_takes_the_ppg_or_the_batch(steps):
    assert not steps({"augment._target_": f"{HERE}.blanked"})[2][0]["ppg"].any()
    batch = steps({"augment": {"_target_": f"{HERE}.reversed_in_time"}})[2][0]
    assert batch["ppg"].shape == (8, 1, 512) and batch["ppg"].eq(125).all()


def test_callbacks_under_trainer_join_the_group_s(steps):
    assert len(steps({"+trainer.callbacks": [{"_target_": f"{HERE}.Spy"}]})[0]) == 6


def test_a_callback_may_not_stop_a_fold_by_its_held_out_subjects(fit, steps):
    stop = {"_target_": "lightning.pytorch.callbacks.EarlyStopping", "monitor": "val/error"}
    run = {"+callbacks.stop": stop | {"patience": 1, "min_delta": 99}, "trainer.max_epochs": 9}
    assert len(steps(run)[0]) == 6
    with pytest.raises(UserError, match="monitors val/error"):
        fit(Wave, run | {"training.folds": 2})


def test_a_model_from_a_function_with_a_nested_target(fit):
    config = {"name": "made", "_target_": f"{HERE}.wide", "width": 5}
    network = (
        fit(config | {"activation": {"_target_": "torch.nn.GELU"}}).estimator.members[0].network
    )
    assert isinstance(network[1], nn.GELU) and network[0].out_channels == 5


@pytest.mark.parametrize(
    ("model", "changes", "cause"),
    [
        (OneLength, {}, "512 samples.*training.crop_samples=null"),
        (Returns(sbp=(), dbp=()), {}, "returned sbp, dbp.*needs `pressures`"),
        (Returns(pressures=(4,)), {}, r"pressures as \(4, 4\)"),
        (Returns(abp=(1, 1024)), {}, "512 samples.*training.crop_samples=null"),
        (Returns(pressures=(2,)), {}, "No trainable weight"),
        (Wave, {"+trainer.callbacks": ["early"]}, "callbacks gives a str"),
        (Wave, {"optimizer._target_": "torch.optim.Adan"}, "cannot be imported"),
        (Wave, {"+optimizer.momentum": 0.9}, "momentum.*optimizer config"),
        (Wave, {"scheduler._target_": "torch.optim.lr_scheduler.StepLR"}, "step_size"),
        (Wave, {"+augment.strech": 0.1}, "Unknown setting 'augment.strech'"),
        (Wave, {"augment.stretch": "much"}, "Give a number"),
        (Wave, {"augment._target_": "torch.nn.Flatten"}, "augment must return"),
    ],
)
def test_a_fault_gets_one_line(fit, model, changes, cause):
    with pytest.raises(UserError, match=cause):
        fit(model, changes)


def test_python_s_settings_take_a_class_but_no_object(steps):
    assert type(steps({"optimizer": torch.optim.Adagrad})[0][0]) is torch.optim.Adagrad
    with pytest.raises(UserError, match="loss cannot be this.*_target_"):
        steps({"loss": nn.MSELoss()})
    with pytest.raises(UserError, match="loss has no import path"):
        steps({"loss": lambda outputs, batch: 0})


def test_an_instance_with_lazy_layers_trains(fit):
    assert weights(fit(nn.Sequential(nn.LazyConv1d(1, 1)))).shape == (2,)


def test_the_older_keys_still_change_a_saved_run(tmp_path):
    saved = compose(parse("train", ["augment={noise:0.2}"]))
    write_config(tmp_path / "config.yaml", saved)
    words = ["--config", str(tmp_path / "config.yaml"), "training.lr=0.1", "augment={stretch:0.3}"]
    found = compose(parse("train", words))
    assert (
        found["augment"] == saved["augment"] | {"stretch": 0.3} and found["augment"]["noise"] == 0.2
    )
    assert (found["training"]["lr"], found["optimizer"]["lr"]) == (0.1, None)
