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
        super().__init__()
        sizes = (min(widths, default=0), min(refiner_widths, default=0), convolutions, stride)
        if kernel % 2 == 0 or min(sizes) < 1 or not (0 <= dropout < 1 and 0 < decoded_share <= 1):
            raise UserError(
                "model: kernel must be odd; widths, convolutions and stride at least 1; and "
                "dropout and decoded_share between 0 and 1. See configs/model/cascade.yaml."
            )
        self.stride, self.derivatives, self.calibrated = stride, derivatives, calibrated
        self.decoded_share = 1.0 if heads else decoded_share
        self.detach_decoder = detach_decoder and not heads  # the heads read the decoder's map
        self.multiple = stride * 2 ** (max(len(widths), len(refiner_widths)) - 1)
        self.unet = UNet(1 + derivatives, stride, widths, kernel, convolutions)
        self.refiner = MultiResUNet(stride, refiner_widths, alpha)
        heads_built: list[Any] = [make_head(name, widths[0], fs_hz) for name in heads]
        self.heads = nn.ModuleList(heads_built)
        self.level: nn.Module | None = None
        if separate_level or calibrated or heads:
            features = sum(widths) + sum(head.width for head in heads_built)
            last = nn.Linear(level_width, 4 if calibrated else 2)
            hidden = (nn.Linear(features, level_width), nn.GELU())
            self.level = nn.Sequential(nn.BatchNorm1d(features), nn.Dropout(dropout), *hidden, last)
            # Start at the training mean, and with a refiner that changes nothing.
            for parameter in (*last.parameters(), *self.refiner.out.parameters()):
                nn.init.zeros_(parameter)
        self.stage = "joint"
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def set_stage(self, stage: str) -> None:
        """`approximate` skips the refiner, `refine` freezes the rest, `joint` trains both."""
        self.stage = stage
        self.requires_grad_(stage != "refine")
        self.refiner.requires_grad_(stage != "approximate")

    def forward(self, ppg: Tensor, wave_wanted: bool = True) -> dict[str, Any]:
        samples = ppg.shape[-1]
        if padding := -samples % self.multiple:
            ppg = nn.functional.pad(ppg, (0, padding), mode="reflect")
        maps = self.unet.encode(ppg_channels(ppg[:, 0], self.stride, self.derivatives))
        features = [each.mean((2, 3)) for each in maps]
        out: dict[str, Any] = {"embedding": torch.cat(features, dim=1)}
        if not wave_wanted and self.level is not None and not self.heads:
            return out | self._levels(out["embedding"])
        if self.training and self.level is not None:
            maps = [each[: math.ceil(len(each) * self.decoded_share)] for each in maps]
            if self.detach_decoder:
                maps = [each.detach() for each in maps]
        wave, coarse, last_map = self.unet.decode(maps)
        if self.training:
            # Each is a wave of block means, with the samples that one of its points covers.
            out["approximations"] = [
                (unfold(each), ppg.shape[-1] // (each.shape[1] * each.shape[-1]))
                for each in (wave, *coarse)
            ]
        if self.stage == "approximate":
            wave = wave.detach()  # it learns as the first of the approximations
        else:
            refined = self.refiner(fold(unfold(wave), self.stride))
            wave = refined if self.level is None else wave + refined
        if self.level is None:
            return out | {"abp": unfold(wave)[:, :samples]}
        features = [out["embedding"]]
        head: Any
        for head in self.heads:
            pulse, loss = head(last_map[:, :, 0], ppg[:, 0])
            features.append(pulse)
            out["head_loss"] = out.get("head_loss", 0) + loss
            out |= head.pulse_parameters(pulse)
        return out | self._levels(torch.cat(features, dim=1)) | {"shape": unfold(wave)[:, :samples]}

    def _levels(self, features: Tensor) -> dict[str, Tensor]:
        assert self.level is not None
        level = self.level(features)
        return level_and_change(level) if self.calibrated else {"pressures": level}
