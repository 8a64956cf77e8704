import pytest
import torch

from ppg2abp import UserError, create_model
from ppg2abp.dsp.inputs import Inputs
from ppg2abp.models.cascade import Cascade
from ppg2abp.models.layers import convolution, halve, join, normed_convolution, ppg_channels
from ppg2abp.models.network import Ensemble, Scaled
from ppg2abp.models.rivals.inception import InceptionTime
from ppg2abp.pulse.cutter import BeatCutter
from ppg2abp.pulse.heads import SineHead


@pytest.mark.parametrize("samples", [16, 17])
def test_the_faster_layers_of_prediction_give_what_training_s_do(samples):
    torch.manual_seed(0)
    layer, x = normed_convolution(3, 4, 5), torch.randn(6, 3, 1, samples)
    torch.nn.init.normal_(layer[1].weight)
    torch.nn.init.normal_(layer[1].bias)
    layer(3 * x + 1)
    expected = halve(layer.eval()(x))
    with torch.no_grad():
        torch.testing.assert_close(halve(layer(x)), expected)


@pytest.mark.parametrize("kernel", [1, 3, 7])
@pytest.mark.parametrize("steps", [1, 9])
def test_convolving_the_parts_of_a_join_equals_convolving_the_whole(kernel, steps):
    torch.manual_seed(0)
    layer = convolution(5, 4, kernel)
    coarse, skip = torch.randn(6, 3, 1, steps), torch.randn(6, 2, 1, 2 * steps)
    expected = layer(torch.cat([coarse.repeat_interleave(2, dim=3), skip], dim=1))
    with torch.no_grad():
        torch.testing.assert_close(layer(join(coarse, skip)), expected)


def pulses(samples):
    rates_hz = torch.tensor([0.9, 1.2, 1.7])[:, None, None]
    return torch.sin(2 * torch.pi * rates_hz * torch.arange(samples) / 125)


def random_cascade(kind=Cascade, **settings):
    network = kind([4, 6, 8], [4, 6], stride=4, derivatives=2, heads=["sine", "sech"], **settings)
    for name, values in network.state_dict().items():
        if name.endswith("running_var"):
            values.uniform_(0.5, 2)
        elif values.is_floating_point():
            values.add_(0.2 * torch.randn_like(values))
    return network.eval()


@pytest.mark.parametrize("settings", [{}, {"heads_read": "encoder", "shape_encoder": True}])
def test_a_cascade_predicts_what_it_gives_with_gradients(settings):
    torch.manual_seed(0)
    network, ppg = random_cascade(**settings), pulses(1000)
    expected = network(ppg)
    with torch.no_grad():
        torch.testing.assert_close(network(ppg), expected, rtol=1e-4, atol=1e-4)
    assert torch.equal(ppg, pulses(1000))


class Mirrored(Cascade):
    def forward(self, ppg):
        return super().forward(-ppg)


@pytest.mark.parametrize(("kind", "cuts"), [(Cascade, 1), (Mirrored, 3)])
def test_members_share_the_cut_beats_unless_they_have_their_own_forward(kind, cuts, monkeypatch):
    torch.manual_seed(0)
    members = [Scaled(random_cascade(kind), Inputs(("ppg",))).eval() for _ in range(3)]
    batch = {"ppg": pulses(1000)}
    alone = [member(batch) for member in members]
    cut, calls = BeatCutter.forward, []
    monkeypatch.setattr(BeatCutter, "forward", lambda *given: calls.append(1) or cut(*given))
    together = Ensemble(members)(batch)
    assert len(calls) == cuts
    for name in ("sbp", "dbp", "further:sine_alpha", "further:sech_beat_s"):
        torch.testing.assert_close(together[name], sum(out[name] for out in alone) / 3)


def test_a_head_pools_each_window_s_own_map_over_the_quarters_of_its_beats():
    feature_map = torch.randn(2, 3, 60)
    onset = torch.tensor([[0, 12, 24, 48], [5, 5, 20, 31]])
    pooled = SineHead(3, 125)._pool_over_beats(feature_map, onset[..., None], torch.tensor(12), 60)
    for window, starts in enumerate(onset):
        for beat, start in enumerate(starts):
            quarters = feature_map[window, :, start : start + 12].reshape(3, 4, 3).mean(2)
            torch.testing.assert_close(pooled[window, beat], quarters.flatten())


@pytest.mark.parametrize("detach", [True, False])
def test_a_detached_decoder_does_not_train_the_encoder(detach):
    network = Cascade([4, 4], [4, 4], separate_level=True, detach_decoder=detach)
    network(torch.rand(4, 1, 64))["shape"].square().sum().backward()
    assert (network.unet.down[0][0].weight.grad is None) == detach
    assert network.unet.up[0][0].weight.grad.any()


def test_autocast_does_not_round_the_ppg_before_it_is_differentiated():
    ppg = 0.5 + 0.5 * torch.sin(torch.arange(1024) / 15).repeat(2, 1)
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = ppg_channels(ppg, stride=4, derivatives=3)
    torch.testing.assert_close(under_autocast, ppg_channels(ppg, 4, 3), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["cascade", "unet", "resnet", "xresnet", "siamese", "fusion"])
def test_a_network_that_needs_an_odd_kernel_says_so(name):
    with pytest.raises(UserError, match=r"model\.kernel is 4, and must be odd\. Use 5\."):
        create_model(name, kernel=4)


@pytest.mark.filterwarnings("ignore:Using padding='same' with even kernel")
def test_inception_takes_its_authors_even_kernels_with_same_padding():
    network = InceptionTime(2, 4, [40, 20, 10], 4, 1, 0.0, calibrated=False).eval()
    ppg = torch.rand(3, 1, 256)
    embedding = network(ppg)["embedding"]
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d):
            layer.padding = "same"
    torch.testing.assert_close(embedding, network(ppg)["embedding"])
