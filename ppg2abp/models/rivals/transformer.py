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
        """Build convolutions that make tokens, their position code, the encoder and the output."""
        super().__init__()
        self.stride, self.derivatives, width = stride, derivatives, widths[-1]
        self.tokens = downsampler(1 + derivatives, widths, kernel)
        self.position = nn.Conv1d(width, width, POSITION_KERNEL, padding="same", groups=width)
        self.layers = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(
                    width,
                    attention_heads,
                    dim_feedforward=2 * width,
                    dropout=0.0,
                    activation="gelu",
                    batch_first=True,
                    norm_first=True,
                )
                for _ in range(layers)
            )
        )
        self.out = Readout(width, dropout, calibrated)

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        """Estimate the pressures of PPG windows (batch, 1, samples) from the mean encoded token."""
        tokens = self.tokens(ppg_channels(ppg[:, 0], self.stride, self.derivatives))[:, :, 0]
        tokens = (tokens + self.position(tokens)).transpose(1, 2)  # (batch, steps, features)
        return self.out(self.layers(tokens).mean(1))
