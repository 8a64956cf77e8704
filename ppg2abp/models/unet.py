"""The cascade's first stage: a 1D U-Net with deep supervision (Ibtehaz et al., PPG2ABP)."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from ppg2abp.models.layers import InPlaceNorm, check_odd, convolution, halve, join


def _block(inputs: int, width: int, kernel: int, convolutions: int) -> nn.Sequential:
    """Return one level of the U-Net: so many `convolutions`, each with ReLU and batch norm."""
    layers: list[nn.Module] = []
    for channels in [inputs] + [width] * (convolutions - 1):
        layers += [
            convolution(channels, width, kernel),
            nn.ReLU(inplace=True),
            InPlaceNorm(width),
        ]
    return nn.Sequential(*layers)


class Encoder(nn.ModuleList):
    """The U-Net's way down: a level for each of the `widths`, each at half the rate of the last."""

    def __init__(self, inputs: int, widths: Sequence[int], kernel: int, convolutions: int) -> None:
        """Build the levels, the first of which takes so many `inputs`."""
        check_odd(kernel)
        levels = pairwise([inputs, *widths])
        super().__init__(_block(before, width, kernel, convolutions) for before, width in levels)

    def forward(self, x: Tensor) -> list[Tensor]:
        """Return the feature map at each level, the finest first."""
        first, *deeper = self
        maps = [first(x)]
        for block in deeper:
            maps.append(block(halve(maps[-1])))
        return maps


class UNet(nn.Module):
    """An encoder and a decoder with skip connections, which also outputs at each lower rate."""

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], kernel: int, convolutions: int
    ) -> None:
        """Build a level for each of the `widths`, down and up again, and the output layers."""
        super().__init__()
        self.down = Encoder(inputs, widths, kernel, convolutions)
        deepest_first = list(reversed(widths))
        self.up = nn.ModuleList(
            _block(below + width, width, kernel, convolutions)  # `width` more from the skip
            for below, width in pairwise(deepest_first)
        )
        self.coarse = nn.ModuleList(convolution(width, 1, 1) for width in deepest_first[:-1])
        self.out = convolution(widths[0], outputs, 1)

    def encode(self, x: Tensor) -> list[Tensor]:
        """Return the encoder's feature map at each level, each at half the rate of the last."""
        return self.down(x)

    def decode(self, maps: list[Tensor]) -> tuple[Tensor, list[Tensor], Tensor]:
        """Decode the encoder's `maps`, doubling the rate at each level and joining its skip.

        Returns the output, the coarser outputs that deep supervision trains (finest first), and
        the last feature map.
        """
        *skips, x = maps
        coarser_outputs: list[Tensor] = []
        for block, coarse_layer, skip in zip(self.up, self.coarse, reversed(skips), strict=True):
            coarser_outputs.insert(0, coarse_layer(x))
            x = block(join(x, skip))
        return self.out(x), coarser_outputs, x
