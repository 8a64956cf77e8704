"""A 1D ResNet that regresses SBP, DBP and MAP: the field's usual model to compare with."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import check_odd, halve, normed_convolution, ppg_channels
from ppg2abp.models.readout import Readout


class _Block(nn.Module):
    """A residual block: two convolutions, added to their input."""

    def __init__(self, inputs: int, width: int, kernel: int) -> None:
        """Build two convolutions, and a shortcut that widens the input where it has to."""
        super().__init__()
        check_odd(kernel)
        self.first = normed_convolution(inputs, width, kernel)
        self.second = normed_convolution(width, width, kernel)
        self.shortcut = nn.Identity() if inputs == width else normed_convolution(inputs, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        """Add the two convolutions' output to the shortcut's, and rectify."""
        return (self.shortcut(x) + self.second(self.first(x).relu())).relu()


class Blocks(nn.ModuleList):
    """Residual blocks, each at half the rate of the last, from a map to its mean features."""

    def __init__(self, inputs: int, widths: Sequence[int], kernel: int) -> None:
        """Build a residual block for each of the `widths`; the first takes `inputs` channels."""
        super().__init__(
            _Block(before, width, kernel) for before, width in pairwise([inputs, *widths])
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, x: Tensor) -> Tensor:
        """Run the blocks, halving the rate between them, and average the result over time."""
        first, *others = self
        x = first(x)
        for block in others:
            x = block(halve(x))
        return x.mean((2, 3))


class ResNet(nn.Module):
    """Residual blocks on the PPG and its `derivatives`, at 1/`stride` of its rate."""

    def __init__(
        self,
        widths: Sequence[int],
        kernel: int,
        stride: int,
        derivatives: int,
        dropout: float,
        calibrated: bool = False,
    ) -> None:
        """Build a residual block for each of the `widths`, and the layer that gives pressures."""
        super().__init__()
        self.stride, self.derivatives = stride, derivatives
        self.blocks = Blocks(1 + derivatives, widths, kernel)
        self.out = Readout(widths[-1], dropout, calibrated)

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        """Estimate the pressures of PPG windows (batch, 1, samples), in standard units."""
        return self.out(self.blocks(ppg_channels(ppg[:, 0], self.stride, self.derivatives)))
