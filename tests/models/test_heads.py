import numpy as np
import pytest
import torch
from torch import nn

from ppg2abp.errors import UserError
from ppg2abp.models.heads import locate_beats, make_head

FS_HZ = 125.0
every_head = pytest.mark.parametrize("name", ["sine", "sech"])


def pulses(rates_bpm, samples=1024):
    """Windows whose feet are at whole periods, each beat with a dicrotic wave."""
    phase = (torch.arange(samples) / FS_HZ * torch.tensor(rates_bpm)[:, None] / 60) % 1
    systole = (phase / 0.18) ** 2 * torch.exp(2 - 2 * phase / 0.18)
    return (
        systole
        + 0.25 * torch.exp(-(((phase - 0.55) / 0.09) ** 2))
        + 0.1 * (1 - phase) * (phase / 0.18).clamp(max=1)
    ) / 1.1


def test_beats_are_located_at_any_rate():
    rates = [40.0, 60.0, 95.0, 140.0, 190.0]
    onset, length, found = locate_beats(pulses(rates), FS_HZ)
    assert (found.sum(1) >= 3).all()
    period = 60 * FS_HZ / torch.tensor(rates)[:, None, None]
    assert ((length - period).abs() * found).max() <= 2
    assert (((onset + period / 2) % period - period / 2).abs() * found).max() <= 2


@every_head
@pytest.mark.parametrize("stride", [1, 4])
def test_the_loss_trains_the_network_under_the_head(name, stride):
    torch.manual_seed(0)
    body, head = nn.Conv1d(1, 6, 9, stride, 4), make_head(name, 6, FS_HZ)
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
def test_flat_windows_are_finite_and_windows_independent(name):
    head = make_head(name, 3, FS_HZ).eval()
    ppg = torch.cat([pulses([70.0]), torch.zeros(1, 1024), torch.full((1, 1024), 0.5)])
    feature_map = torch.randn(3, 3, 256, requires_grad=True)
    features, loss = head(feature_map, ppg)
    (features.sum() + loss).backward()
    assert feature_map.grad[0].any() and not feature_map.grad[1:].any()
    assert not features[1:].any()
    torch.testing.assert_close(head(feature_map[:1], ppg[:1]), (features[:1], loss))
    assert head(feature_map[1:], ppg[1:])[1] == 0


def test_heads_export_with_free_batch_and_length(tmp_path):
    runtime = pytest.importorskip("onnxruntime")

    class Both(nn.Module):
        def __init__(self):
            super().__init__()
            self.heads = nn.ModuleList(make_head(name, 1, FS_HZ) for name in ("sine", "sech"))

        def forward(self, ppg):
            return torch.cat([head(ppg[:, None], ppg)[0] for head in self.heads], 1)

    model, path, free = Both().eval(), tmp_path / "heads.onnx", torch.export.Dim.DYNAMIC
    torch.onnx.export(
        model, (pulses([60.0, 80.0]),), path, dynamic_shapes=({0: free, 1: free},), verbose=False
    )
    ppg = pulses([52.0, 77.0, 131.0], 901)
    (found,) = runtime.InferenceSession(path).run(None, {"ppg": ppg.numpy()})
    np.testing.assert_allclose(found, model(ppg).detach(), atol=1e-3)


def test_an_unknown_head_is_named():
    with pytest.raises(UserError, match="sech, sine"):
        make_head("cosine", 4, FS_HZ)
