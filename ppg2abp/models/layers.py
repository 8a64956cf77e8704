"""1D layers on (batch, channels, 1, time) in channels-last memory.

On a CPU this trains about twice as fast as Conv1d on (batch, channels, time).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn


def convolution(inputs: int, width: int, kernel: int, bias: bool = True) -> nn.Conv2d:
    return nn.Conv2d(inputs, width, (1, kernel), padding=(0, kernel // 2), bias=bias)


class _Normed(nn.Sequential):
    """A convolution and its batch norm, which prediction folds into one pass."""

    def forward(self, x: Tensor) -> Tensor:
        layer: Any
        norm: Any
        layer, norm = self
        if norm.training or torch.is_grad_enabled():
            return norm(layer(x))
        scale = norm.weight * (norm.running_var + norm.eps).rsqrt()
        weight, bias = layer.weight * scale.view(-1, 1, 1, 1), norm.bias - norm.running_mean * scale
        return nn.functional.conv2d(x, weight, bias, layer.stride, layer.padding)


def normed_convolution(inputs: int, width: int, kernel: int) -> nn.Sequential:
    return _Normed(convolution(inputs, width, kernel, bias=False), nn.BatchNorm2d(width))


def downsampler(inputs: int, widths: Sequence[int], kernel: int) -> nn.Sequential:
    """Convolutions that each halve the rate."""
    layers = nn.Sequential()
    for a, b in zip([inputs, *widths], widths, strict=False):
        layers.extend([normed_convolution(a, b, kernel), nn.MaxPool2d((1, 2)), nn.ReLU()])
    return layers.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def halve(x: Tensor) -> Tensor:
    if torch.is_grad_enabled():
        return nn.functional.max_pool2d(x, (1, 2))
    return torch.maximum(x[..., :-1:2], x[..., 1::2])  # far faster, as it keeps no indices


def double(x: Tensor) -> Tensor:
    return nn.functional.interpolate(x, scale_factor=(1.0, 2.0), mode="nearest")


def fold(signal: Tensor, stride: int) -> Tensor:
    """(batch, time) to a map whose channels hold `stride` consecutive samples."""
    return signal.reshape(signal.shape[0], 1, -1, stride).permute(0, 3, 1, 2)


def unfold(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1).flatten(1)


def ppg_channels(ppg: Tensor, stride: int, derivatives: int) -> Tensor:
    """PPG (batch, time) as a map at 1/stride of its rate, with derivatives of unit spread."""
    if stride == 1 and not derivatives:
        return fold(ppg, 1)
    ppg = ppg[:, : ppg.shape[1] // stride * stride]
    signals = [ppg.reshape(ppg.shape[0], -1, stride) @ ppg.new_full((stride,), 1 / stride)]
    for _ in range(derivatives):
        slope = signals[-1][:, 1:] - signals[-1][:, :-1]
        signals.append(torch.cat([slope[:, :1], slope], dim=1))
    x = torch.stack(signals, dim=1)
    x = x - x.mean(-1, keepdim=True)
    x = x / (x.square().mean(-1, keepdim=True) + 1e-10).sqrt()
    return x.unsqueeze(2).contiguous(memory_format=torch.channels_last)
