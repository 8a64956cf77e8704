"""The cascade: a U-Net approximates the pressure wave and a MultiResUNet refines it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ppg2abp.errors import UserError, unknown
from ppg2abp.models.contract import Preparing, Staged
from ppg2abp.models.heads import make_head
from ppg2abp.models.layers import fold, ppg_channels, unfold
from ppg2abp.models.multires import MultiResUNet
from ppg2abp.models.readout import level_and_change
from ppg2abp.models.unet import Encoder, UNet
from ppg2abp.pulse.cutter import CutBeats
from ppg2abp.pulse.sensors import through_random_sensors

HEAD_INPUTS = ("encoder", "decoder")


class _Prepared(NamedTuple):
    """The padded PPG, the channels that the encoder reads, and the beats for any pulse heads."""

    ppg: Tensor
    channels: Tensor
    beats: CutBeats | None


class Cascade(Staged, Preparing):
    """With the defaults, the network of Ibtehaz et al., PPG2ABP.

    `stride` runs it at a fraction of the rate, and `derivatives` adds the PPG's as inputs.
    With `separate_level` the wave is a shape from 0 (DBP) to 1 (SBP), and the two pressures
    are read from the encoder and the pulse `heads`. `calibrated` adds an output for change
    within a person, which cuff readings anchor.

    The shape and the pressures need different features. With `shape_encoder` the decoder has an
    encoder of its own, which training shows the PPG through random sensors. Without one,
    `detach_decoder` keeps the shape from training the shared encoder. Training may decode only
    `decoded_share` of each batch, unless the heads read the decoder (`heads_read`).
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
        shape_encoder: bool = False,
        heads_read: str = "decoder",
    ) -> None:
        """Build the U-Net, its refiner, any pulse heads, and the layers that give SBP and DBP."""
        super().__init__()
        sizes = (min(widths, default=0), min(refiner_widths, default=0), convolutions, stride)
        shares_fit = 0 <= dropout < 1 and 0 < decoded_share <= 1
        if min(sizes) < 1 or not shares_fit:
            raise UserError(
                "model: widths, convolutions and stride must be at least 1, and "
                "dropout and decoded_share between 0 and 1. See configs/model/cascade.yaml."
            )
        if heads_read not in HEAD_INPUTS:
            raise unknown("model.heads_read", heads_read, HEAD_INPUTS)
        self.stride, self.derivatives, self.calibrated = stride, derivatives, calibrated
        self.fs_hz, self.head_names = fs_hz, list(heads)
        self.heads_need_decoder = bool(heads) and heads_read == "decoder"
        self.decoded_share = 1.0 if self.heads_need_decoder else decoded_share
        self.detach_decoder = detach_decoder and not self.heads_need_decoder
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
        self.shape_encoder: Encoder | None = None
        if shape_encoder and self.level is not None:
            self.shape_encoder = Encoder(1 + derivatives, widths, kernel, convolutions)
        self.stage = "joint"
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def set_stage(self, stage: str) -> None:
        """Train the U-Net (`approximate`), its refiner (`refine`) or both (`joint`)."""
        self.stage = stage
        self.requires_grad_(stage != "refine")
        self.refiner.requires_grad_(stage != "approximate")

    def prepare(self, ppg: Tensor) -> _Prepared:
        """Pad PPG windows (batch, 1, samples), make the encoder's input, and cut the beats."""
        if padding := -ppg.shape[-1] % self.multiple:
            ppg = nn.functional.pad(ppg, (0, padding), mode="reflect")
        heads: list[Any] = list(self.heads)
        beats = heads[0].cutter(ppg[:, 0].detach().float()) if heads else None
        return _Prepared(ppg, ppg_channels(ppg[:, 0], self.stride, self.derivatives), beats)

    def forward(
        self, ppg: Tensor, wave_wanted: bool = True, prepared: _Prepared | None = None
    ) -> dict[str, Any]:
        """Estimate the pressure wave of PPG windows (batch, 1, samples), in standard units.

        The U-Net approximates the wave and the refiner corrects it. Without `self.level` the
        result is `abp`. With it, the wave is only a `shape`, and `pressures` (SBP and DBP) are
        read from the encoder's `embedding` and the pulse heads' features.
        """
        samples = ppg.shape[-1]
        ppg, channels, beats = prepared or self.prepare(ppg)
        maps = self.unet.encode(channels)
        embedding = torch.cat([each.mean((2, 3)) for each in maps], dim=1)
        out: dict[str, Any] = {"embedding": embedding}

        map_for_heads = maps[0]
        if wave_wanted or self.level is None or self.heads_need_decoder:
            waves, last_map = self._draw_wave(self._maps_to_decode(ppg, channels, maps), samples)
            out |= waves
            if self.heads_need_decoder:
                map_for_heads = last_map
        if self.level is None:
            return out

        pulse_features, pulse_outputs = self._describe_beats(
            map_for_heads[:, :, 0], ppg[:, 0], beats
        )
        features = torch.cat([embedding, *pulse_features], dim=1)
        return out | pulse_outputs | self._pressures(features)

    def _draw_wave(self, maps: list[Tensor], samples: int) -> tuple[dict[str, Any], Tensor]:
        """Decode and refine a wave of so many `samples`. Return its outputs and the last map."""
        wave, coarser_waves, last_map = self.unet.decode(maps)
        out: dict[str, Any] = {}
        if self.training:
            # Each is a wave of block means, with the samples that one of its points covers.
            approximations = [unfold(each) for each in (wave, *coarser_waves)]
            padded = approximations[0].shape[1]
            out["approximations"] = [(each, padded // each.shape[1]) for each in approximations]
        name = "abp" if self.level is None else "shape"
        out[name] = unfold(self._refined(wave))[:, :samples]
        return out, last_map

    def _maps_to_decode(self, ppg: Tensor, channels: Tensor, maps: list[Tensor]) -> list[Tensor]:
        """Return the maps that the decoder gets: the shape encoder's, or else the encoder's `maps`.

        Where the wave is only a shape, training decodes just a share of each batch.
        """
        if not self.training or self.level is None:
            return maps if self.shape_encoder is None else self.shape_encoder(channels)
        count = math.ceil(len(ppg) * self.decoded_share)
        if self.shape_encoder is not None:
            sensed = through_random_sensors(ppg[:count], self.fs_hz)[:, 0]
            return self.shape_encoder(ppg_channels(sensed, self.stride, self.derivatives))
        maps = [each[:count] for each in maps]
        return [each.detach() for each in maps] if self.detach_decoder else maps

    def _describe_beats(
        self, feature_map: Tensor, ppg: Tensor, beats: CutBeats | None
    ) -> tuple[list[Tensor], dict[str, Any]]:
        """Run the pulse heads on the same beats. Return their features, and their named outputs.

        Those are their parameters, the sum of their losses, and in training each one's own.
        """
        heads: list[Any] = list(self.heads)
        if not heads:
            return [], {}
        features, losses = [], {}
        out: dict[str, Any] = {}
        for name, head in zip(self.head_names, heads, strict=True):
            own_features, losses[name] = head(feature_map, ppg, beats)
            features.append(own_features)
            out |= head.pulse_parameters(own_features)
        out["head_loss"] = sum(losses.values())
        if self.training:
            out["head_losses"] = losses
        return features, out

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
