import pytest
import torch

from ppg2abp.models.cascade import Cascade
from ppg2abp.models.layers import halve, normed_convolution, ppg_channels
from ppg2abp.models.rivals.inception import InceptionTime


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


@pytest.mark.filterwarnings("ignore:Using padding='same' with even kernel")
def test_inception_takes_its_authors_even_kernels_with_same_padding():
    network = InceptionTime(2, 4, [40, 20, 10], 4, 1, 0.0, calibrated=False).eval()
    ppg = torch.rand(3, 1, 256)
    embedding = network(ppg)["embedding"]
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d):
            layer.padding = "same"
    torch.testing.assert_close(embedding, network(ppg)["embedding"])
