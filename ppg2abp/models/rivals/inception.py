"""InceptionTime (Ismail Fawaz et al., InceptionTime: Finding AlexNet for Time Series)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import convolution, normed_convolution, ppg_channels
from ppg2abp.models.readout import Readout

MODULES_PER_BLOCK = 3


class _Inception(nn.Module):
    """Convolutions of several lengths side by side, and a maximum beside them."""

    def __init__(self, inputs: int, width: int, kernels: Sequence[int]) -> None:
        """Build an Inception module: a bottleneck, a branch for each kernel, and a pooled one."""
        super().__init__()
        self.bottleneck = convolution(inputs, width, 1, bias=False)
        self.scales = nn.ModuleList(convolution(width, width, k, bias=False) for k in kernels)
        self.pooled = nn.Sequential(
            nn.MaxPool2d((1, 3), 1, (0, 1)), convolution(inputs, width, 1, bias=False)
        )
        self.norm = nn.BatchNorm2d(width * (len(kernels) + 1))

    def forward(self, x: Tensor) -> Tensor:
        """Run every branch on the input, and set their outputs side by side as channels."""
        narrow = self.bottleneck(x)
        # An even kernel gives one step too many. The first is dropped, as with "same" padding.
        scales = [scale(narrow)[..., -x.shape[-1] :] for scale in self.scales]
        return self.norm(torch.cat([*scales, self.pooled(x)], dim=1)).relu()


class InceptionTime(nn.Module):
    """One network of the paper's ensemble, with `blocks` residual blocks of three modules."""

    def __init__(
        self,
        blocks: int,
        width: int,
        kernels: Sequence[int],
        stride: int,
        derivatives: int,
        dropout: float,
        calibrated: bool,
    ) -> None:
        """Build the residual blocks of Inception modules, their shortcuts, and the output layer."""
        super().__init__()
        self.stride, self.derivatives = stride, derivatives
        inputs, outputs = 1 + derivatives, width * (len(kernels) + 1)
        self.blocks, self.shortcuts = nn.ModuleList(), nn.ModuleList()
        for block_inputs in [inputs] + [outputs] * (blocks - 1):
            first = _Inception(block_inputs, width, kernels)
            rest = [_Inception(outputs, width, kernels) for _ in range(MODULES_PER_BLOCK - 1)]
            self.blocks.append(nn.Sequential(first, *rest))
            self.shortcuts.append(normed_convolution(block_inputs, outputs, 1))
        self.out = Readout(outputs, dropout, calibrated)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        """Estimate the pressures of PPG windows (batch, 1, samples) from the blocks' mean map."""
        x = ppg_channels(ppg[:, 0], self.stride, self.derivatives)
        for block, shortcut in zip(self.blocks, self.shortcuts, strict=True):
            x = (block(x) + shortcut(x)).relu()
        return self.out(x.mean((2, 3)))
