"""The cascade's second stage: a 1D MultiResUNet (Ibtehaz et al., PPG2ABP)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import InPlaceNorm, Joined, convolution, halve, join, normed_convolution


def _convolution(inputs: int, width: int) -> nn.Sequential:
    """Return a convolution of three taps with batch norm, the only kind that this network uses."""
    return normed_convolution(inputs, width, 3)


class _MultiResBlock(nn.Module):
    """Three convolutions in a row, whose outputs side by side see three scales."""

    def __init__(self, inputs: int, base: int, alpha: float) -> None:
        """Build a MultiRes block: three chained convolutions and a shortcut past them.

        They share `alpha * base` channels as 1 to 2 to 3, as in the MultiResUNet paper.
        """
        super().__init__()
        widths = [max(1, int(alpha * base * share)) for share in (1 / 6, 1 / 3, 1 / 2)]
        self.width = sum(widths)
        self.chain = nn.ModuleList(map(_convolution, [inputs, *widths], widths))
        self.shortcut = _convolution(inputs, self.width)
        self.joined = InPlaceNorm(self.width)
        self.summed = InPlaceNorm(self.width)

    def forward(self, x: Tensor | Joined) -> Tensor:
        """Run the chained convolutions, set their outputs side by side, and add the shortcut."""
        first, *later = self.chain
        scales = [first(x).relu_()]
        for step in later:
            scales.append(step(scales[-1]).relu_())
        return self.summed((self.shortcut(x) + self.joined(torch.cat(scales, dim=1))).relu_())


class _ResidualStep(nn.Module):
    """One step of a skip connection's path: two convolutions side by side, summed."""

    def __init__(self, inputs: int, width: int) -> None:
        """Build a convolution, a shortcut convolution beside it, and the norm of their sum."""
        super().__init__()
        self.main = _convolution(inputs, width)
        self.shortcut = _convolution(inputs, width)
        self.norm = InPlaceNorm(width)

    def forward(self, x: Tensor) -> Tensor:
        """Add the main convolution to its shortcut, then rectify and normalise."""
        return self.norm((self.main(x).relu_() + self.shortcut(x)).relu_())


class MultiResUNet(nn.Module):
    """A U-Net of MultiRes blocks, with residual convolutions on its skip connections."""

    def __init__(self, channels: int, widths: Sequence[int], alpha: float = 2.5) -> None:
        """Build an encoder level for each of the `widths`, their skip paths, and the decoder."""
        super().__init__()
        self.down, self.paths, self.up = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
        inputs = channels
        for depth, base in enumerate(widths):
            block = _MultiResBlock(inputs, base, alpha)
            self.down.append(block)
            inputs = block.width
            # A skip path has a step for each level below it, so the deepest level has none.
            if steps := len(widths) - 1 - depth:
                first = _ResidualStep(inputs, base)
                rest = [_ResidualStep(base, base) for _ in range(steps - 1)]
                self.paths.append(nn.Sequential(first, *rest))
        for base in reversed(widths[:-1]):
            block = _MultiResBlock(inputs + base, base, alpha)
            self.up.append(block)
            inputs = block.width
        self.out = convolution(inputs, channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        """Refine a wave: encode it at ever lower rates, then decode it with skip connections."""
        skips = []
        for block, path in zip(self.down, self.paths, strict=False):
            x = block(x)
            skips.append(path(x))
            x = halve(x)
        x = self.down[-1](x)
        for block in self.up:
            x = block(join(x, skips.pop()))
        return self.out(x)
