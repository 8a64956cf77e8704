import numpy as np
import pytest
import torch
import yaml

from ppg2abp.data.batches import Examples, RandomBatches
from ppg2abp.files import packaged
from ppg2abp.models.build import build
from ppg2abp.models.network import Ensemble
from ppg2abp.pulse.sensors import through_random_sensors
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
    model = member("cascade", dropout=0.0, decoded_share=1.0, shape_encoder=False, **changes)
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


def reached_by(term, model):
    model.zero_grad()
    term.backward(retain_graph=True)
    moved = (name for name, p in model.network.named_parameters() if p.grad is not None)
    return {name.removeprefix("unet.").partition(".")[0] for name in moved}


def test_the_shape_and_the_pressures_share_no_weight(batch):
    model = member("cascade", heads=["sine", "sech"])
    out = model.unit(batch)
    assert reached_by(out["shape"].sum(), model) == {"shape_encoder", "up", "out", "refiner"}
    assert reached_by(out["pressures"].sum(), model) == {"down", "heads", "level"}


def test_heads_leave_the_decoder_its_share_and_each_reports_its_loss(batch):
    model = member("cascade", heads=["sine", "sech"])
    out = model.unit(batch)
    assert len(out["shape"]) == 2 and len(out["sine_alpha"]) == 8
    assert out["head_loss"] == out["head_losses"]["sine"] + out["head_losses"]["sech"]
    without_wave = model.eval().unit(batch, wave_wanted=False)
    assert "shape" not in without_wave and "sech_delay_2_s" in without_wave


def test_random_sensors_act_in_training_alone_and_change_no_rhythm(batch):
    model = member("cascade").eval()
    assert model.unit(batch)["shape"].equal(model.unit(batch)["shape"])
    tone = torch.sin(2 * torch.pi * 2 * torch.arange(1000) / 125).expand(400, 1, -1)
    spectrum = torch.fft.rfft(through_random_sensors(tone, 125))[:, 0]
    assert (spectrum.abs().argmax(1) == 16).all()
    # As often louder as quieter, and as often early as late.
    response = (spectrum[:, 16] / torch.fft.rfft(tone[0, 0])[16]).log()
    assert response.mean().abs() < 0.06 and min(response.real.std(), response.imag.std()) > 0.2


def test_the_beats_loss_forgives_a_small_shift_and_sees_a_wrong_peak():
    time_s = torch.arange(512) / 125
    beats = torch.sin(torch.pi * 1.25 * time_s).square()[None]
    target = torch.cat([beats, torch.full_like(beats, torch.nan)])  # one has no reference
    beats_loss = PressureLoss(max_shift_samples=6, peak_weight=1.0)

    def terms(wave, loss=beats_loss):
        return loss({"shape": wave.expand(2, -1)}, {"shape": target, "pressures": None})

    late = torch.sin(torch.pi * 1.25 * (time_s - 4 / 125)).square()[None]
    assert terms(late)["wave"] < 1e-5 < 0.1 < terms(late, PressureLoss())["wave"]
    assert terms(beats.roll(12, 1))["wave"] > 0.1
    assert terms(1.2 * beats)["peaks"] < 1e-3
    assert terms(beats * torch.where(time_s < 1.6, 1.2, 1))["peaks"] > 0.1


@pytest.mark.parametrize("heads_read", ["encoder", "decoder"])
@pytest.mark.parametrize("heads", [["sine"], ["sech"], ["sine", "sech"]])
def test_a_head_s_loss_moves_the_unet_and_its_features_reach_the_level(batch, heads, heads_read):
    model = member("cascade", heads=heads, heads_read=heads_read, shape_encoder=False)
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
