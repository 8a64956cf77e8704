"""A 1D ResNet that regresses SBP, DBP and MAP: the field's usual rival."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import halve, normed_convolution, ppg_channels


class _Block(nn.Module):
    def __init__(self, inputs: int, width: int, kernel: int) -> None:
        super().__init__()
        self.first = normed_convolution(inputs, width, kernel)
        self.second = normed_convolution(width, width, kernel)
        self.shortcut = nn.Identity() if inputs == width else normed_convolution(inputs, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        return (self.shortcut(x) + self.second(self.first(x).relu())).relu()


class ResNet(nn.Module):
    def __init__(
        self, widths: Sequence[int], kernel: int, stride: int, derivatives: int, dropout: float
    ) -> None:
        super().__init__()
        self.stride, self.derivatives = stride, derivatives
        self.blocks = nn.ModuleList(
            _Block(a, b, kernel) for a, b in zip([1 + derivatives, *widths], widths, strict=False)
        )
        last = nn.Linear(widths[-1], 3)
        nn.init.zeros_(last.weight)
        self.out = nn.Sequential(nn.BatchNorm1d(widths[-1]), nn.Dropout(dropout), last)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, ppg: Tensor) -> Tensor:
        whole = ppg[:, 0, : ppg.shape[-1] // self.stride * self.stride]
        x = ppg_channels(whole, self.stride, self.derivatives)
        for level, block in enumerate(self.blocks):
            x = block(halve(x) if level else x)
        return self.out(x.mean((2, 3)))
