"""XResNet1d (Strodthoff et al., Deep Learning for ECG Analysis)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import halve, normed_convolution, ppg_channels
from ppg2abp.models.readout import Readout


class _Bottleneck(nn.Module):
    """It starts as its shortcut, and halves the rate by averaging, so that no sample is skipped."""

    def __init__(self, inputs: int, width: int, expansion: int, kernel: int, halves: bool) -> None:
        super().__init__()
        outputs = width * expansion
        pool = nn.AvgPool2d((1, 2)) if halves else nn.Identity()
        last = normed_convolution(width, outputs, 1)
        nn.init.zeros_(last[1].weight)  # type: ignore[arg-type]
        first, middle = (
            normed_convolution(inputs, width, 1),
            normed_convolution(width, width, kernel),
        )
        self.main = nn.Sequential(first, nn.ReLU(), middle, nn.ReLU(), pool, last)
        widen = nn.Identity() if inputs == outputs else normed_convolution(inputs, outputs, 1)
        self.shortcut = nn.Sequential(pool, widen)

    def forward(self, x: Tensor) -> Tensor:
        return (self.shortcut(x) + self.main(x)).relu()


class XResNet1d(nn.Module):
    """`blocks` counts the bottlenecks of each stage."""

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
        super().__init__()
        self.stride, self.derivatives = stride, derivatives
        sizes, self.stem = [1 + derivatives, width // 2, width // 2, width], nn.Sequential()
        for inputs, outputs in zip(sizes, sizes[1:], strict=False):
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
        x = self.stages(halve(self.stem(ppg_channels(ppg[:, 0], self.stride, self.derivatives))))
        return self.out(torch.cat([x.mean((2, 3)), x.amax((2, 3))], dim=1))
