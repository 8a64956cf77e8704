"""A transformer encoder on convolutional tokens."""

from collections.abc import Sequence

from torch import Tensor, nn

from ppg2abp.models.layers import downsampler, ppg_channels
from ppg2abp.models.readout import Readout

POSITION_KERNEL = 7


class Transformer(nn.Module):
    """Positions come from a convolution, as in wav2vec 2.0, so it takes windows of any length."""

    def __init__(
        self,
        widths: Sequence[int],
        kernel: int,
        layers: int,
        attention_heads: int,
        stride: int,
        derivatives: int,
        dropout: float,
        calibrated: bool,
    ) -> None:
        super().__init__()
        self.stride, self.derivatives, width = stride, derivatives, widths[-1]
        self.tokens = downsampler(1 + derivatives, widths, kernel)
        self.position = nn.Conv1d(width, width, POSITION_KERNEL, padding="same", groups=width)
        shape = (width, attention_heads, 2 * width, 0.0, "gelu")
        self.layers = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(*shape, batch_first=True, norm_first=True)
                for _ in range(layers)
            )
        )
        self.out = Readout(width, dropout, calibrated)

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        x = self.tokens(ppg_channels(ppg[:, 0], self.stride, self.derivatives))[:, :, 0]
        return self.out(self.layers((x + self.position(x)).transpose(1, 2)).mean(1))
