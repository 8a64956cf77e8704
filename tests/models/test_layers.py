import pytest
import torch

from ppg2abp.models.cascade import Cascade
from ppg2abp.models.layers import halve, normed_convolution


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
