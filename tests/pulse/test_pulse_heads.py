import numpy as np
import pytest
import torch
from torch import nn

from ppg2abp.errors import UserError
from ppg2abp.pulse import BeatCutter, SechHead, SineHead

FS_HZ = 125.0
every_head = pytest.mark.parametrize("kind", [SineHead, SechHead])


def pulses(rates_bpm, samples=1024, fs_hz=FS_HZ):
    """Windows whose feet are at whole periods, each beat with a dicrotic wave."""
    phase = (torch.arange(samples) / fs_hz * torch.tensor(rates_bpm)[:, None] / 60) % 1
    systole = (phase / 0.18) ** 2 * torch.exp(2 - 2 * phase / 0.18)
    return (
        systole
        + 0.25 * torch.exp(-(((phase - 0.55) / 0.09) ** 2))
        + 0.1 * (1 - phase) * (phase / 0.18).clamp(max=1)
    ) / 1.1


@pytest.mark.parametrize("fs_hz", [30.0, 64.0, FS_HZ, 500.0])
def test_beats_are_cut_from_foot_to_foot_at_any_rate(fs_hz):
    rates = [40.0, 60.0, 95.0, 140.0, 190.0]
    cut = BeatCutter(fs_hz)(pulses(rates, round(8.2 * fs_hz), fs_hz))
    assert (cut.found.sum(1) >= 3).all()
    period, tolerance = 60 * fs_hz / torch.tensor(rates)[:, None], max(2, 0.016 * fs_hz)
    assert (cut.end - cut.onset - period)[cut.found].abs().max() <= tolerance
    assert ((cut.onset + period / 2) % period - period / 2)[cut.found].abs().max() <= tolerance


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1e-9, 0), (3e4, -1e5)])
def test_a_cut_beat_is_the_window_s_own_in_any_unit(gain, offset):
    ppg = pulses([60.0]).double()
    cut = BeatCutter(FS_HZ, beats=2, points=126)(gain * ppg[:, None] + offset)
    assert cut.found.all() and cut.onset.tolist() == [[125, 500]]
    beat = ppg[0, 125:251]
    expected = (beat - beat.min()) / (beat.max() - beat.min())
    torch.testing.assert_close(cut.curves[0, 0], expected, atol=1e-4, rtol=0)


def test_gradients_reach_only_the_windows_with_beats():
    ppg = pulses([70.0] * 4)
    ppg[1], ppg[2, 9], ppg[3, 500] = 0.5, torch.nan, torch.inf
    cut = BeatCutter(FS_HZ)(ppg.requires_grad_())
    cut.curves.square().sum().backward()
    assert cut.found[0].all() and not any(part[1:].any() for part in cut)
    assert ppg.grad[0].any() and not ppg.grad[1:].any() and ppg.grad.isfinite().all()


@every_head
@pytest.mark.parametrize("stride", [1, 4])
def test_the_loss_trains_the_network_under_the_head(kind, stride):
    torch.manual_seed(0)
    body, head = nn.Conv1d(1, 6, 9, stride, 4), kind(6, FS_HZ)
    ppg, before = pulses([55.0, 70.0, 90.0, 120.0]), body.weight.detach().clone()
    optimiser = torch.optim.Adam([*body.parameters(), *head.parameters()], 0.01)
    losses = []
    for _ in range(30):
        features, loss = head(body(ppg[:, None]), ppg)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.7 * losses[0]
    assert not torch.equal(body.weight, before)
    assert features.shape == (4, head.width) and features.abs().max() < 4


@every_head
def test_flat_windows_are_finite_and_windows_independent(kind):
    head = kind(3, FS_HZ).eval()
    ppg = torch.cat([pulses([70.0]), torch.zeros(1, 1024), torch.full((1, 1024), 0.5)])
    feature_map = torch.randn(3, 3, 256, requires_grad=True)
    features, loss = head(feature_map, ppg)
    (features.sum() + loss).backward()
    assert feature_map.grad[0].any() and not feature_map.grad[1:].any()
    assert not features[1:].any()
    torch.testing.assert_close(head(feature_map[:1], ppg[:1]), (features[:1], loss))
    assert head(feature_map[1:], ppg[1:])[1] == 0
    named = head.pulse_parameters(features)
    assert tuple(named) == head.parameter_names
    assert all(value.isnan().tolist() == [False, True, True] for value in named.values())


def drawn(kind, named, time_s):
    """The beat that these parameters describe, by the papers' equations."""
    if kind is SineHead:
        beat_s, amplitude, foot_s, alpha, mean, _ = named.values()
        phase = (time_s - foot_s) / beat_s % 1
        theta = np.interp(phase, [0, alpha, 1], np.pi * np.array([-0.5, 0.5, 1.5]))
        return mean + amplitude / 2 * np.sin(theta)
    curve = 0
    for n in (1, 2, 3):
        peak_s = named["sech_peak_1_s"] + named.get(f"sech_delay_{n}_s", 0)
        u = np.arccosh(2) * (time_s - peak_s) / named[f"sech_half_width_{n}_s"]
        curve += named[f"sech_amplitude_{n}"] / np.cosh(u)
    return curve


@every_head
def test_the_parameters_draw_the_beat_in_seconds_with_the_error_they_state(kind):
    torch.manual_seed(0)
    head, ppg = kind(1, FS_HZ), pulses([50.0])
    with torch.no_grad():
        head.predict[-1].bias.uniform_(-1, 1)
        features, _ = head(ppg[:, None], ppg[:, None])
    named = {name: value.item() for name, value in head.pulse_parameters(features).items()}
    beat_s, *_, distortion = named.values()
    assert beat_s == pytest.approx(1.2, abs=1e-3)
    miss = drawn(kind, named, np.linspace(0, 1.2, 32)) - head.cutter(ppg).curves[0, 0].numpy()
    assert np.sqrt(np.mean(miss**2)) == pytest.approx(distortion, rel=1e-3)


def test_heads_and_their_parameters_export_with_free_batch_and_length(tmp_path):
    runtime = pytest.importorskip("onnxruntime")

    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.body = nn.Conv1d(1, 3, 9, stride=4)
            self.heads = nn.ModuleList([SineHead(3, FS_HZ), SechHead(3, FS_HZ)])

        def forward(self, ppg):
            outputs = []
            for head in self.heads:
                features, _ = head(self.body(ppg), ppg)
                outputs += [features, *head.pulse_parameters(features).values()]
            return outputs

    model, path, free = Network().eval(), tmp_path / "heads.onnx", torch.export.Dim.DYNAMIC
    example = pulses([60.0, 80.0])[:, None]
    torch.onnx.export(model, (example,), path, dynamic_shapes=({0: free, 2: free},), verbose=False)
    ppg = pulses([52.0, 77.0, 131.0, 0.0], 901)[:, None]
    outputs = runtime.InferenceSession(path).run(None, {"ppg": ppg.numpy()})
    assert np.isnan(outputs[-1]).tolist() == [False, False, False, True]
    for found, expected in zip(outputs, model(ppg), strict=True):
        np.testing.assert_allclose(found, expected.detach(), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BeatCutter(0), "at least 5 Hz"),
        (lambda: BeatCutter(FS_HZ, beats=0), "1 beat"),
        (lambda: BeatCutter(FS_HZ)(torch.zeros(2, 3, 500)), "batch, 1, samples"),
        (lambda: BeatCutter(FS_HZ)(torch.zeros(2, 3)), "longer than"),
        (lambda: SineHead(4, FS_HZ)(torch.zeros(2, 64, 4), torch.zeros(2, 500)), "2, 4, steps"),
        (lambda: SechHead(4, FS_HZ).pulse_parameters(torch.zeros(2, 6)), "batch, 11"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(UserError, match=message):
        call()
