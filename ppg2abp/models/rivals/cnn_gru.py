"""Convolutions followed by a GRU, after Slapničar et al. (2019)."""

from collections.abc import Sequence

from torch import Tensor, nn

from ppg2abp.models.layers import downsampler, ppg_channels
from ppg2abp.models.readout import Readout


class CnnGru(nn.Module):
    def __init__(
        self,
        widths: Sequence[int],
        kernel: int,
        hidden: int,
        stride: int,
        derivatives: int,
        dropout: float,
        calibrated: bool,
    ) -> None:
        """Build convolutions that lower the rate, a two-way GRU, and the output layer."""
        super().__init__()
        self.stride, self.derivatives = stride, derivatives
        self.convolutions = downsampler(1 + derivatives, widths, kernel)
        self.gru = nn.GRU(widths[-1], hidden, batch_first=True, bidirectional=True)
        self.out = Readout(2 * hidden, dropout, calibrated)

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        """Estimate the pressures of PPG windows (batch, 1, samples) from the GRU's mean state."""
        x = self.convolutions(ppg_channels(ppg[:, 0], self.stride, self.derivatives))
        states, _ = self.gru(x[:, :, 0].transpose(1, 2))  # (batch, steps, features)
        # The mean of the states, unlike the last one, means the same for a crop and a window.
        return self.out(states.mean(1))
