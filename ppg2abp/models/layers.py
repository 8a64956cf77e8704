"""1D layers on (batch, channels, 1, time) in channels-last memory.

On a CPU this trains about twice as fast as Conv1d on (batch, channels, time).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ppg2abp.errors import UserError

VARIANCE_FLOOR = 1e-10  # a flat signal has no spread to divide by


class Joined(NamedTuple):
    """Stands for the map that `join` makes in training: `coarse` doubled, beside `skip`."""

    coarse: Tensor
    skip: Tensor


class _Convolution(nn.Conv2d):
    """A convolution that also reads a `Joined` map."""

    def forward(self, input: Tensor | Joined) -> Tensor:
        """Convolve a map with this layer's own weights."""
        return self.with_weights(input, self.weight, self.bias)

    def with_weights(self, x: Tensor | Joined, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Convolve a map with the given weights."""
        if not isinstance(x, Joined):
            return self._conv_forward(x, weight, bias)
        for_coarse, for_skip = weight.split([x.coarse.shape[1], x.skip.shape[1]], dim=1)
        # Each coarse step would be repeated, so would meet two neighbouring taps. A transposed
        # convolution with the sums of such pairs gives the same result for about half the work.
        taps = nn.functional.pad(for_coarse.transpose(0, 1).flip(3), (1, 1))
        pairs = taps[..., :-1] + taps[..., 1:]
        padding = (0, weight.shape[3] // 2)
        from_coarse = nn.functional.conv_transpose2d(x.coarse, pairs, None, (1, 2), padding)
        return from_coarse.add_(self._conv_forward(x.skip, for_skip, bias))


def convolution(inputs: int, width: int, kernel: int, bias: bool = True) -> nn.Conv2d:
    """Return a convolution along time, padded so that an odd `kernel` keeps the length."""
    return _Convolution(inputs, width, (1, kernel), padding=(0, kernel // 2), bias=bias)


def check_odd(kernel: int) -> None:
    """Refuse an even kernel, whose longer output would not fit a skip connection or a shortcut."""
    if kernel % 2 == 0:
        raise UserError(f"model.kernel is {kernel}, and must be odd. Use {kernel + 1}.")


def _scale_and_shift(norm: Any) -> tuple[Tensor, Tensor]:
    """Return each channel's scale and shift, which is all that a batch norm is in prediction."""
    scale = norm.weight * (norm.running_var + norm.eps).rsqrt()
    return scale, norm.bias - norm.running_mean * scale


class InPlaceNorm(nn.BatchNorm2d):
    """Batch norm of a map that nothing else reads, which prediction may therefore overwrite."""

    def forward(self, input: Tensor) -> Tensor:
        """Normalise a map. In place it takes half the time, as the map is in the CPU's cache."""
        if self.training or torch.is_grad_enabled():
            return super().forward(input)
        scale, shift = _scale_and_shift(self)
        return torch.addcmul(shift.view(-1, 1, 1), input, scale.view(-1, 1, 1), out=input)


class _Normed(nn.Sequential):
    """A convolution and its batch norm, which prediction folds into one pass."""

    def forward(self, x: Tensor | Joined) -> Tensor:
        """Apply the convolution and its batch norm.

        In prediction the norm is only a fixed scale and shift. It is then merged into the
        convolution's weights, which saves a pass over the data.
        """
        layer: Any
        norm: Any
        layer, norm = self
        if norm.training or torch.is_grad_enabled():
            return norm(layer(x))
        scale, shift = _scale_and_shift(norm)
        return layer.with_weights(x, layer.weight * scale.view(-1, 1, 1, 1), shift)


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


def join(coarse: Tensor, skip: Tensor) -> Tensor | Joined:
    """Double a decoder's `coarse` map and set it beside its `skip`, for a `convolution` to read.

    Prediction never makes that large map, as convolving its two parts is faster.
    """
    if torch.is_grad_enabled():
        return torch.cat([double(coarse), skip], dim=1)
    return Joined(coarse, skip)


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
