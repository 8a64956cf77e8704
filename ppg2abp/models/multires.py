"""The cascade's second stage: a 1D MultiResUNet (Ibtehaz et al., PPG2ABP)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import convolution, double, halve, normed_convolution


def _convolution(inputs: int, width: int) -> nn.Sequential:
    return normed_convolution(inputs, width, 3)


class _MultiResBlock(nn.Module):
    """Three convolutions in a row, whose outputs side by side see three scales."""

    def __init__(self, inputs: int, base: int, alpha: float) -> None:
        super().__init__()
        parts = [max(1, int(alpha * base * share)) for share in (1 / 6, 1 / 3, 1 / 2)]
        self.width = sum(parts)
        self.chain = nn.ModuleList(map(_convolution, [inputs, *parts], parts))
        self.shortcut = _convolution(inputs, self.width)
        self.joined = nn.BatchNorm2d(self.width)
        self.summed = nn.BatchNorm2d(self.width)

    def forward(self, x: Tensor) -> Tensor:
        scales = [x]
        for step in self.chain:
            scales.append(step(scales[-1]).relu())
        return self.summed((self.shortcut(x) + self.joined(torch.cat(scales[1:], dim=1))).relu())


class _ResidualStep(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.main = _convolution(inputs, width)
        self.shortcut = _convolution(inputs, width)
        self.norm = nn.BatchNorm2d(width)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm((self.main(x).relu() + self.shortcut(x)).relu())


class MultiResUNet(nn.Module):
    def __init__(self, channels: int, widths: Sequence[int], alpha: float = 2.5) -> None:
        super().__init__()
        self.down, self.paths, self.up = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
        inputs = channels
        for level, base in enumerate(widths):
            self.down.append(block := _MultiResBlock(inputs, base, alpha))
            inputs = block.width
            if steps := len(widths) - 1 - level:
                self.paths.append(
                    nn.Sequential(
                        *(_ResidualStep(base if n else inputs, base) for n in range(steps))
                    )
                )
        for base in widths[-2::-1]:
            self.up.append(block := _MultiResBlock(inputs + base, base, alpha))
            inputs = block.width
        self.out = convolution(inputs, channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        skips = []
        for block, path in zip(self.down, self.paths, strict=False):
            x = block(x)
            skips.append(path(x))
            x = halve(x)
        x = self.down[-1](x)
        for block in self.up:
            x = block(torch.cat([double(x), skips.pop()], dim=1))
        return self.out(x)
