import pytest
import torch

from ppg2abp import pulse
from ppg2abp.errors import UserError
from ppg2abp.models import heads

# The features, then the loss.
RELEASE_1 = {
    "sine": [0.247, 0.3532, 0.2451, -0.052, 0.1665, 2.7628, 0.5672],
    "sech": [
        0.247,
        0.3532,
        0.2451,
        -0.052,
        -0.3474,
        -0.4381,
        -0.2737,
        0.0161,
        0.2237,
        0.1665,
        1.5855,
        0.3215,
    ],
}


@pytest.mark.parametrize("name", RELEASE_1)
def test_a_head_has_the_weights_and_outputs_of_release_1(name):
    head = heads.make_head(name, 1, 125.0)
    state = head.state_dict()
    assert list(state) == [f"predict.{n}.{kind}" for n in (0, 2) for kind in ("weight", "bias")]
    head.load_state_dict(
        {key: 0.2 * torch.arange(v.numel()).sin().view(v.shape) for key, v in state.items()}
    )
    phase = 1.2 * torch.arange(1024) / 125 % 1
    ppg = (torch.exp(-4 * phase) * torch.sin(torch.pi * phase))[None]
    features, loss = head(ppg[:, None] / ppg.max(), ppg / ppg.max())
    assert [*features[0].tolist(), loss.item()] == pytest.approx(RELEASE_1[name], abs=2e-4)


def test_the_classes_keep_their_old_path():
    assert (heads.SineHead, heads.SechHead) == (pulse.SineHead, pulse.SechHead)


def test_an_unknown_head_is_named():
    with pytest.raises(UserError, match="sech, sine"):
        heads.make_head("cosine", 4, 125.0)
