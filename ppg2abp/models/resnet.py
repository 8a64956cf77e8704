"""A 1D ResNet that regresses SBP, DBP and MAP: the field's usual rival."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import halve, normed_convolution, ppg_channels
from ppg2abp.models.readout import Readout


class _Block(nn.Module):
    def __init__(self, inputs: int, width: int, kernel: int) -> None:
        super().__init__()
        self.first = normed_convolution(inputs, width, kernel)
        self.second = normed_convolution(width, width, kernel)
        self.shortcut = nn.Identity() if inputs == width else normed_convolution(inputs, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        return (self.shortcut(x) + self.second(self.first(x).relu())).relu()


class Blocks(nn.ModuleList):
    """Residual blocks, each at half the rate of the last, from a map to its mean features."""

    def __init__(self, inputs: int, widths: Sequence[int], kernel: int) -> None:
        super().__init__(
            _Block(a, b, kernel) for a, b in zip([inputs, *widths], widths, strict=False)
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, x: Tensor) -> Tensor:
        for level, block in enumerate(self):
            x = block(halve(x) if level else x)
        return x.mean((2, 3))


class ResNet(nn.Module):
    def __init__(
        self,
        widths: Sequence[int],
        kernel: int,
        stride: int,
        derivatives: int,
        dropout: float,
        calibrated: bool = False,
    ) -> None:
        super().__init__()
        self.stride, self.derivatives = stride, derivatives
        self.blocks = Blocks(1 + derivatives, widths, kernel)
        self.out = Readout(widths[-1], dropout, calibrated)

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        return self.out(self.blocks(ppg_channels(ppg[:, 0], self.stride, self.derivatives)))
