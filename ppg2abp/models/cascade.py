"""The cascade: a U-Net approximates the pressure wave and a MultiResUNet refines it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ppg2abp.errors import UserError
from ppg2abp.models.contract import Staged
from ppg2abp.models.heads import make_head
from ppg2abp.models.layers import fold, ppg_channels, unfold
from ppg2abp.models.multires import MultiResUNet
from ppg2abp.models.readout import level_and_change
from ppg2abp.models.unet import UNet


class Cascade(Staged):
    """With the defaults, the network of Ibtehaz et al., PPG2ABP.

    `stride` runs it at a fraction of the rate, and `derivatives` adds the PPG's as inputs.
    With `separate_level` the wave is a shape from 0 (DBP) to 1 (SBP), and the two pressures
    are read from the encoder and the pulse `heads`. `calibrated` adds an output for change
    within a person, which cuff readings anchor. The shape is far easier to learn than the
    level, so training may decode only `decoded_share` of each batch, and with `detach_decoder`
    the shape does not train the encoder.
    """

    def __init__(
        self,
        widths: Sequence[int] = (64, 128, 256, 512, 1024),
        refiner_widths: Sequence[int] = (32, 64, 128, 256, 512),
        alpha: float = 2.5,
        kernel: int = 3,
        convolutions: int = 2,
        stride: int = 1,
        derivatives: int = 0,
        separate_level: bool = False,
        calibrated: bool = False,
        heads: Sequence[str] = (),
        level_width: int = 64,
        dropout: float = 0.0,
        decoded_share: float = 1.0,
        fs_hz: float = 125.0,
        detach_decoder: bool = False,
    ) -> None:
        """Build the U-Net, its refiner, any pulse heads, and the layers that give SBP and DBP."""
        super().__init__()
        sizes = (min(widths, default=0), min(refiner_widths, default=0), convolutions, stride)
        shares_fit = 0 <= dropout < 1 and 0 < decoded_share <= 1
        if kernel % 2 == 0 or min(sizes) < 1 or not shares_fit:
            raise UserError(
                "model: kernel must be odd; widths, convolutions and stride at least 1; and "
                "dropout and decoded_share between 0 and 1. See configs/model/cascade.yaml."
            )
        self.stride, self.derivatives, self.calibrated = stride, derivatives, calibrated
        # The heads read the decoder's map, so with them all is decoded and nothing detached.
        self.decoded_share = 1.0 if heads else decoded_share
        self.detach_decoder = detach_decoder and not heads
        # Each level halves the length, so a window is padded to a multiple of this.
        self.multiple = stride * 2 ** (max(len(widths), len(refiner_widths)) - 1)
        self.unet = UNet(1 + derivatives, stride, widths, kernel, convolutions)
        self.refiner = MultiResUNet(stride, refiner_widths, alpha)
        pulse_heads = [make_head(name, widths[0], fs_hz) for name in heads]
        self.heads = nn.ModuleList(pulse_heads)
        self.level: nn.Module | None = None  # gives SBP and DBP apart from the wave's shape
        if separate_level or calibrated or heads:
            features = sum(widths) + sum(head.width for head in pulse_heads)
            last = nn.Linear(level_width, 4 if calibrated else 2)  # SBP and DBP, and their change
            hidden = (nn.Linear(features, level_width), nn.GELU())
            self.level = nn.Sequential(nn.BatchNorm1d(features), nn.Dropout(dropout), *hidden, last)
            # Start at the training mean, and with a refiner that changes nothing.
            for parameter in (*last.parameters(), *self.refiner.out.parameters()):
                nn.init.zeros_(parameter)
        self.stage = "joint"
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def set_stage(self, stage: str) -> None:
        """Train the U-Net (`approximate`), its refiner (`refine`) or both (`joint`)."""
        self.stage = stage
        self.requires_grad_(stage != "refine")
        self.refiner.requires_grad_(stage != "approximate")

    def forward(self, ppg: Tensor, wave_wanted: bool = True) -> dict[str, Any]:
        """Estimate the pressure wave of PPG windows (batch, 1, samples), in standard units.

        The U-Net approximates the wave and the refiner corrects it. Without `self.level` the
        result is `abp`. With it, the wave is only a `shape`, and `pressures` (SBP and DBP) are
        read from the encoder's `embedding` and the pulse heads' features.
        """
        samples = ppg.shape[-1]
        if padding := -samples % self.multiple:
            ppg = nn.functional.pad(ppg, (0, padding), mode="reflect")
        maps = self.unet.encode(ppg_channels(ppg[:, 0], self.stride, self.derivatives))
        embedding = torch.cat([each.mean((2, 3)) for each in maps], dim=1)
        out: dict[str, Any] = {"embedding": embedding}
        if not wave_wanted and self.level is not None and not self.heads:
            return out | self._pressures(embedding)  # nothing needs the decoder

        wave, coarser_waves, last_map = self.unet.decode(self._maps_to_decode(maps))
        if self.training:
            # Each is a wave of block means, with the samples that one of its points covers.
            approximations = [unfold(each) for each in (wave, *coarser_waves)]
            out["approximations"] = [
                (each, ppg.shape[-1] // each.shape[1]) for each in approximations
            ]
        wave = unfold(self._refined(wave))[:, :samples]
        if self.level is None:
            return out | {"abp": wave}

        features = [embedding]
        head: Any
        for head in self.heads:
            pulse_features, loss = head(last_map[:, :, 0], ppg[:, 0])
            features.append(pulse_features)
            out["head_loss"] = out.get("head_loss", 0) + loss
            out |= head.pulse_parameters(pulse_features)
        return out | self._pressures(torch.cat(features, dim=1)) | {"shape": wave}

    def _maps_to_decode(self, maps: list[Tensor]) -> list[Tensor]:
        """Return the encoder's maps that the decoder gets. In training that may be only a share.

        Where the wave is only a shape, it is easy to learn: a share of each batch is enough, and
        `detach_decoder` keeps its loss from training the encoder.
        """
        if not self.training or self.level is None:
            return maps
        maps = [each[: math.ceil(len(each) * self.decoded_share)] for each in maps]
        return [each.detach() for each in maps] if self.detach_decoder else maps

    def _refined(self, wave: Tensor) -> Tensor:
        """Pass the U-Net's wave through the refiner, unless this stage trains the U-Net alone.

        In the published network the refiner's output is the wave. For a shape it is a correction.
        """
        if self.stage == "approximate":
            return wave.detach()  # it learns as the first of the approximations
        refined = self.refiner(fold(unfold(wave), self.stride))
        return refined if self.level is None else wave + refined

    def _pressures(self, features: Tensor) -> dict[str, Tensor]:
        """Read SBP and DBP off a window's features, and if `calibrated` their `change` too."""
        assert self.level is not None
        scores = self.level(features)
        return level_and_change(scores) if self.calibrated else {"pressures": scores}
