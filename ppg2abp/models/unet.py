"""The cascade's first stage: a 1D U-Net with deep supervision (Ibtehaz et al., PPG2ABP)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import convolution, double, halve


def _block(inputs: int, width: int, kernel: int, convolutions: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for channels in [inputs] + [width] * (convolutions - 1):
        layers += [
            convolution(channels, width, kernel),
            nn.ReLU(inplace=True),
            nn.BatchNorm2d(width),
        ]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], kernel: int, convolutions: int
    ) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            _block(a, b, kernel, convolutions)
            for a, b in zip([inputs, *widths], widths, strict=False)
        )
        self.up = nn.ModuleList(
            _block(a + b, b, kernel, convolutions)
            for a, b in zip(widths[:0:-1], widths[-2::-1], strict=True)
        )
        self.coarse = nn.ModuleList(convolution(width, 1, 1) for width in widths[:0:-1])
        self.out = convolution(widths[0], outputs, 1)

    def encode(self, x: Tensor) -> list[Tensor]:
        """The feature map of each level, finest first."""
        maps: list[Tensor] = []
        for block in self.down:
            maps.append(block(halve(maps[-1]) if maps else x))
        return maps

    def decode(self, maps: list[Tensor]) -> tuple[Tensor, list[Tensor], Tensor]:
        """The output, the coarser outputs for deep supervision (finest first), the last map."""
        x = maps[-1]
        coarse: list[Tensor] = []
        for block, head, skip in zip(self.up, self.coarse, maps[-2::-1], strict=True):
            coarse.insert(0, head(x))
            x = block(torch.cat([double(x), skip], dim=1))
        return self.out(x), coarse, x
