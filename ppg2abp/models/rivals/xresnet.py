"""XResNet1d (Strodthoff et al., Deep Learning for ECG Analysis)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import check_odd, halve, normed_convolution, ppg_channels
from ppg2abp.models.readout import Readout


class _Bottleneck(nn.Module):
    """A residual block that narrows to `width`, convolves, and widens again by `expansion`."""

    def __init__(self, inputs: int, width: int, expansion: int, kernel: int, halves: bool) -> None:
        """Build a bottleneck block and its shortcut, both at half the rate if it `halves`.

        The last batch norm starts at zero, so the block starts as its shortcut. The rate is halved
        by averaging, so that no sample is skipped.
        """
        super().__init__()
        check_odd(kernel)
        outputs = width * expansion
        pool = nn.AvgPool2d((1, 2)) if halves else nn.Identity()
        last = normed_convolution(width, outputs, 1)
        nn.init.zeros_(last[1].weight)  # type: ignore[arg-type]
        first = normed_convolution(inputs, width, 1)
        middle = normed_convolution(width, width, kernel)
        self.main = nn.Sequential(first, nn.ReLU(), middle, nn.ReLU(), pool, last)
        widen = nn.Identity() if inputs == outputs else normed_convolution(inputs, outputs, 1)
        self.shortcut = nn.Sequential(pool, widen)

    def forward(self, x: Tensor) -> Tensor:
        """Add the bottleneck's output to the shortcut's, and rectify."""
        return (self.shortcut(x) + self.main(x)).relu()


class XResNet1d(nn.Module):
    """A stem of three convolutions, then stages of as many bottlenecks as `blocks` counts.

    It departs from the authors' network in how the rate is lowered. Their stem starts with a
    convolution of stride 2; here it has none, as `stride` has already averaged the PPG down. They
    pool the stem's output over three steps; here it is two. Each of their later stages starts with
    a strided convolution; here that block averages each two steps. So weights cannot be carried
    over from theirs.
    """

    def __init__(
        self,
        blocks: Sequence[int],
        width: int,
        expansion: int,
        kernel: int,
        stride: int,
        derivatives: int,
        dropout: float,
        calibrated: bool,
    ) -> None:
        """Build the stem, the stages, and the output layer. Each later stage halves the rate."""
        super().__init__()
        self.stride, self.derivatives = stride, derivatives
        self.stem = nn.Sequential()
        for inputs, outputs in pairwise([1 + derivatives, width // 2, width // 2, width]):
            self.stem.extend([normed_convolution(inputs, outputs, kernel), nn.ReLU()])
        self.stages = nn.Sequential()
        for stage, count in enumerate(blocks):
            for number in range(count):
                inputs = width * expansion if self.stages else width
                halves = stage > 0 and number == 0
                self.stages.append(_Bottleneck(inputs, width, expansion, kernel, halves))
        self.out = Readout(2 * width * expansion, dropout, calibrated)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        """Estimate the pressures of PPG windows from the last map's mean and maximum over time."""
        x = self.stem(ppg_channels(ppg[:, 0], self.stride, self.derivatives))
        x = self.stages(halve(x))
        return self.out(torch.cat([x.mean((2, 3)), x.amax((2, 3))], dim=1))
