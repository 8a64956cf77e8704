"""1D layers on (batch, channels, 1, time) in channels-last memory.

On a CPU this trains about twice as fast as Conv1d on (batch, channels, time).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

VARIANCE_FLOOR = 1e-10  # a flat signal has no spread to divide by


def convolution(inputs: int, width: int, kernel: int, bias: bool = True) -> nn.Conv2d:
    """Return a convolution along time, padded so that an odd `kernel` keeps the length."""
    return nn.Conv2d(inputs, width, (1, kernel), padding=(0, kernel // 2), bias=bias)


class _Normed(nn.Sequential):
    """A convolution and its batch norm, which prediction folds into one pass."""

    def forward(self, x: Tensor) -> Tensor:
        """Apply the convolution and its batch norm.

        In prediction the norm is only a fixed scale and shift. It is then merged into the
        convolution's weights, which saves a pass over the data.
        """
        layer: Any
        norm: Any
        layer, norm = self
        if norm.training or torch.is_grad_enabled():
            return norm(layer(x))
        scale = norm.weight * (norm.running_var + norm.eps).rsqrt()
        weight, bias = layer.weight * scale.view(-1, 1, 1, 1), norm.bias - norm.running_mean * scale
        return nn.functional.conv2d(x, weight, bias, layer.stride, layer.padding)


def normed_convolution(inputs: int, width: int, kernel: int) -> nn.Sequential:
    """Return a convolution along time followed by batch norm, which makes a bias needless."""
    return _Normed(convolution(inputs, width, kernel, bias=False), nn.BatchNorm2d(width))


def downsampler(inputs: int, widths: Sequence[int], kernel: int) -> nn.Sequential:
    """Return a stack of convolutions with these `widths`, each of which halves the rate."""
    layers = nn.Sequential()
    for before, width in pairwise([inputs, *widths]):
        layers.extend([normed_convolution(before, width, kernel), nn.MaxPool2d((1, 2)), nn.ReLU()])
    return layers.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def halve(x: Tensor) -> Tensor:
    """Halve a feature map's length by keeping the larger of each two neighbours in time."""
    if torch.is_grad_enabled():
        return nn.functional.max_pool2d(x, (1, 2))
    return torch.maximum(x[..., :-1:2], x[..., 1::2])  # far faster, as it keeps no indices


def double(x: Tensor) -> Tensor:
    """Double a feature map's length by repeating each step in time."""
    return nn.functional.interpolate(x, scale_factor=(1.0, 2.0), mode="nearest")


def fold(signal: Tensor, stride: int) -> Tensor:
    """Turn signals (batch, time) into a map whose channels hold `stride` consecutive samples.

    A network then runs at 1/stride of the rate, and no sample is lost.
    """
    return signal.reshape(signal.shape[0], 1, -1, stride).permute(0, 3, 1, 2)


def unfold(x: Tensor) -> Tensor:
    """Undo `fold`: lay a map's channels out as consecutive samples, giving (batch, time)."""
    return x.permute(0, 2, 3, 1).flatten(1)


def ppg_channels(ppg: Tensor, stride: int, derivatives: int) -> Tensor:
    """Turn PPG windows (batch, time) into a network's input, (batch, channels, 1, time / stride).

    Each `stride` samples are averaged. The channels are that signal and its first `derivatives`
    differences, each scaled to mean 0 and spread 1. With neither, the PPG is passed as it is.
    """
    if stride == 1 and not derivatives:
        return fold(ppg, 1)
    blocks = ppg[:, : ppg.shape[1] // stride * stride].reshape(ppg.shape[0], -1, stride)
    # Autocast would round this product to 16 bits, and each difference magnifies that error.
    with torch.autocast(ppg.device.type, enabled=False):
        signals = [blocks @ ppg.new_full((stride,), 1 / stride)]
    for _ in range(derivatives):
        slope = signals[-1][:, 1:] - signals[-1][:, :-1]
        signals.append(torch.cat([slope[:, :1], slope], dim=1))  # as long as the signal again
    channels = torch.stack(signals, dim=1)
    channels = channels - channels.mean(-1, keepdim=True)
    channels = channels / (channels.square().mean(-1, keepdim=True) + VARIANCE_FLOOR).sqrt()
    return channels.unsqueeze(2).contiguous(memory_format=torch.channels_last)
