import numpy as np
import pytest
import torch
import yaml

from ppg2abp.data.batches import Examples, RandomBatches
from ppg2abp.files import packaged
from ppg2abp.models.build import build
from ppg2abp.models.network import Ensemble
from ppg2abp.training.losses import PressureLoss, standard_batch


def member(name, **changes):
    config = yaml.safe_load((packaged("configs") / "model" / f"{name}.yaml").read_text())
    torch.manual_seed(0)
    return build(config | {"fs_hz": 125} | changes).members[0]


def count(module):
    return sum(parameter.numel() for parameter in module.parameters())


def loss(model, batch):
    return sum(PressureLoss()(model.unit(batch), standard_batch(batch, model)).values())


@pytest.fixture
def batch(simulated_set):
    return RandomBatches(Examples(simulated_set), 8, 2, 0, {})[0, 0]


def test_the_paper_s_sizes():
    network = member("cascade_paper").network
    assert count(network.unet) == pytest.approx(10.5e6, rel=0.01)
    assert count(network.refiner) == pytest.approx(11.7e6, rel=0.01)


@pytest.mark.parametrize("separate_level", [True, False])
def test_a_small_cascade_overfits_one_batch(batch, separate_level):
    changes = {"separate_level": separate_level, "calibrated": False}
    model = member("cascade", dropout=0.0, decoded_share=1.0, **changes)
    model.centre[:], model.spread[:] = torch.tensor([120, 70, 90]), 15
    optimiser = torch.optim.Adam(model.parameters(), 0.005)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 150)
    abp = batch["abp"][:, 0]
    for _ in range(150):
        optimiser.zero_grad()
        loss(model, batch).backward()
        optimiser.step()
        schedule.step()
    flat = (abp - abp.nanmean()).abs().nanmean()
    assert (model(batch)["abp"] - abp).abs().nanmean() < 0.15 * flat


@pytest.mark.parametrize("heads", [["sine"], ["sech"], ["sine", "sech"]])
def test_a_head_s_loss_moves_the_unet_and_its_features_reach_the_level(batch, heads):
    model = member("cascade", heads=heads)
    model.unit(batch)["head_loss"].backward()
    assert model.network.unet.down[0][0].weight.grad.abs().sum() > 0
    model.zero_grad()
    torch.nn.init.normal_(model.network.level[-1].weight)
    model.unit(batch)["pressures"].square().sum().backward()
    for head in model.network.heads:
        assert any(p.grad is not None and p.grad.any() for p in head.parameters())


def test_the_second_stage_leaves_the_first_untouched(batch):
    model = member("cascade")
    model.network.set_stage("refine")
    before = {name: value.clone() for name, value in model.state_dict().items()}
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    loss(model.train(), batch).backward()
    optimiser.step()
    changed = [name for name, value in model.state_dict().items() if not value.equal(before[name])]
    assert changed and all("refiner" in name for name in changed)


@pytest.mark.parametrize("samples", [1024, 1000, 333])
def test_any_length_and_no_window_depends_on_its_batch(samples):
    model, ppg = member("cascade").eval(), torch.rand(3, 1, samples)
    together, alone = model({"ppg": ppg})["abp"], model({"ppg": ppg[:1]})["abp"]
    assert together.shape == (3, samples)
    np.testing.assert_allclose(together[:1].detach(), alone.detach(), atol=1e-4)


def test_an_ensemble_s_wave_spans_the_mean_of_its_members_levels(batch):
    members = [member("cascade"), member("cascade")]
    members[0].centre[:], members[1].centre[:] = torch.tensor([[110, 60, 0], [150, 80, 0]])
    torch.nn.init.normal_(members[0].network.unet.out.weight, std=30)
    out = Ensemble(members).eval()(batch)
    assert out["sbp"].tolist() == [130] * 8 and out["dbp"].tolist() == [70] * 8
    assert 130 <= out["abp"].max() < 150 and 50 < out["abp"].min() <= 70
