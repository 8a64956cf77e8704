"""A plain U-Net from PPG to the pressure wave (Athaya and Choi 2021)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import ppg_channels, unfold
from ppg2abp.models.unet import UNet


class PlainUNet(nn.Module):
    """The cascade's first stage alone, without deep supervision."""

    def __init__(
        self, widths: Sequence[int], kernel: int, convolutions: int, stride: int, derivatives: int
    ) -> None:
        """Build a U-Net on the PPG and its `derivatives`, at 1/`stride` of its rate."""
        super().__init__()
        self.stride, self.derivatives = stride, derivatives
        # Each level halves the length, so a window is padded to a multiple of this.
        self.multiple = stride * 2 ** (len(widths) - 1)
        self.unet = UNet(1 + derivatives, stride, widths, kernel, convolutions)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        """Estimate the pressure wave of PPG windows (batch, 1, samples), in standard units."""
        samples = ppg.shape[-1]
        ppg = nn.functional.pad(ppg, (0, -samples % self.multiple), mode="reflect")
        maps = self.unet.encode(ppg_channels(ppg[:, 0], self.stride, self.derivatives))
        wave, _, _ = self.unet.decode(maps)
        return {"abp": unfold(wave)[:, :samples], "embedding": maps[-1].mean((2, 3))}
