"""Heads that read each beat's pulse parameters off any network's feature map."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from ppg2abp.errors import UserError
from ppg2abp.pulse.cutter import BEATS, POINTS, BeatCutter
from ppg2abp.pulse.decomposition import HALF_WIDTH_PER_SIGMA, PulseDecomposition
from ppg2abp.pulse.layer import PulseLayer
from ppg2abp.pulse.sine import AsymmetricSine

# The feature map is averaged over this many parts of a beat, at this many points in each.
PARTS, PART_POINTS = 4, 3
HIDDEN = 32
# Typical of a beat scaled to 0..1. They only bring the outputs to about unit size.
BEAT_VARIANCE = 0.1
BEAT_S, LOG_BEAT_SPREAD = 0.8, 0.25
DISTORTION, DISTORTION_SPREAD = 0.1, 0.05


class PulseHead(nn.Module, ABC):
    """Predicts a few beats' parameters as scores about typical values, and draws the beats.

    The `width` features are the scores, the beat's length and the drawing's RMS error, averaged
    over the beats; all zero for a window without one. The loss is about the share of the beats'
    variance that the drawings miss.
    """

    scores: int
    layer: PulseLayer
    #: The keys of `pulse_parameters`.
    parameter_names: tuple[str, ...]

    def __init__(self, channels: int, fs_hz: float) -> None:
        super().__init__()
        self.channels, self.fs_hz = channels, fs_hz
        self.width = self.scores + 2
        self.cutter = BeatCutter(fs_hz)
        self.predict = nn.Sequential(
            nn.Linear(PARTS * channels + 1, HIDDEN), nn.GELU(), nn.Linear(HIDDEN, self.scores)
        )

    def forward(self, feature_map: Tensor, ppg: Tensor) -> tuple[Tensor, Tensor]:
        """The features (batch, width), and the loss.

        `feature_map` is (batch, channels, steps) and spans the same time as `ppg`, which is
        (batch, samples) or (batch, 1, samples).
        """
        beats = self.cutter(ppg.detach().float())
        if feature_map.ndim != 3 or feature_map.shape[:2] != (ppg.shape[0], self.channels):
            raise UserError(
                f"The feature map has shape {tuple(feature_map.shape)}. This head needs "
                f"({ppg.shape[0]}, {self.channels}, steps): windows, its `channels`, and time."
            )
        onset, found = beats.onset[..., None].float(), beats.found[..., None].float()
        length = (beats.end[..., None].float() - onset).clamp(min=1)
        log_length = torch.log(length / (self.fs_hz * BEAT_S)) / LOG_BEAT_SPREAD

        steps = PARTS * PART_POINTS
        at = onset + length * (torch.arange(steps, device=ppg.device) + 0.5) / steps
        cells = (at / ppg.shape[-1] * feature_map.shape[2]).long().flatten(1)
        pooled = feature_map.gather(2, cells[:, None].expand(-1, self.channels, -1))
        pooled = pooled.unflatten(2, (BEATS, PARTS, PART_POINTS)).mean(4).transpose(1, 2)
        raw = self.predict(torch.cat([pooled.flatten(2), log_length.to(pooled.dtype)], 2))
        scores = 3 * torch.tanh(raw.float() / 3)

        error = (self.draw(scores) - beats.curves).square().mean(2, keepdim=True)
        distortion = ((error + 1e-6).sqrt() - DISTORTION) / DISTORTION_SPREAD
        features = torch.cat([scores, log_length, distortion], 2)
        features = (features * found).sum(1) / found.sum(1).clamp(min=1)
        loss = (error * found).sum() / found.sum().clamp(min=1) / BEAT_VARIANCE
        return features.to(feature_map.dtype), loss

    def draw(self, scores: Tensor) -> Tensor:
        """The curves (..., POINTS) for scores within -3..3."""
        return self.layer.render(self._layer_params(scores), POINTS)

    def pulse_parameters(self, features: Tensor) -> dict[str, Tensor]:
        """Each window's typical beat, from the features that `forward` gave.

        The values are (batch,), in seconds or shares, and NaN for a window without a beat.
        After `sine_` or `sech_`, both heads have `beat_s`, and `distortion_share`, the drawings'
        RMS error. Amplitudes and other shares are of the beat's range. `foot_s` and `peak_1_s`
        count from the beat's start, and the delays from that peak. Half widths are at half height.
        """
        if features.shape[1:] != (self.width,):
            raise UserError(
                f"The features have shape {tuple(features.shape)}. Pass the (batch, {self.width}) "
                "that this head returned."
            )
        features = features.float()
        beat_s = BEAT_S * torch.exp(LOG_BEAT_SPREAD * features[:, -2])
        distortion = DISTORTION + DISTORTION_SPREAD * features[:, -1]
        shape = self._in_units(self._layer_params(features[:, :-2]), beat_s)
        found = features.abs().amax(1) > 0
        return {
            name: torch.where(found, value, torch.nan)
            for name, value in zip(self.parameter_names, (beat_s, *shape, distortion), strict=True)
        }

    @abstractmethod
    def _layer_params(self, scores: Tensor) -> Tensor:
        """What `layer` draws from, for a beat scaled to 0..1."""

    @abstractmethod
    def _in_units(self, params: Tensor, beat_s: Tensor) -> tuple[Tensor, ...]:
        """The values of `parameter_names`, between the beat's length and the distortion."""


class SineHead(PulseHead):
    """Describes each beat as an asymmetric sine. See `PulseHead`."""

    scores = 4
    layer = AsymmetricSine()
    parameter_names = (
        "sine_beat_s",
        "sine_amplitude_share",
        "sine_foot_s",
        "sine_alpha",
        "sine_mean_share",
        "sine_distortion_share",
    )

    def _layer_params(self, scores: Tensor) -> Tensor:
        amplitude, foot, alpha, mean = scores.unbind(-1)
        alpha = torch.sigmoid(0.5 * alpha - 1.1)
        return torch.stack([0.85 + 0.12 * amplitude, 0.05 * foot, alpha, 0.45 + 0.1 * mean], -1)

    def _in_units(self, params: Tensor, beat_s: Tensor) -> tuple[Tensor, ...]:
        amplitude, foot, alpha, mean = params.unbind(1)
        return amplitude, foot * beat_s, alpha, mean


class SechHead(PulseHead):
    """Describes each beat as three sech waves, numbered in order of time. See `PulseHead`."""

    scores = 9
    layer = PulseDecomposition("sech", waves=3)
    parameter_names = (
        "sech_beat_s",
        *(f"sech_amplitude_{n}" for n in (1, 2, 3)),
        "sech_peak_1_s",
        *(f"sech_delay_{n}_s" for n in (2, 3)),
        *(f"sech_half_width_{n}_s" for n in (1, 2, 3)),
        "sech_distortion_share",
    )
    # Amplitudes, the first wave's time and the two gaps that keep the order, then sigmas.
    typical = (0.7, 0.45, 0.25, 0.2, 0.16, 0.26, 0.028, 0.04, 0.05)

    def _layer_params(self, scores: Tensor) -> Tensor:
        values = scores.new_tensor(self.typical) * (0.35 * scores).exp()
        amplitude, gap, sigma = values.split(3, -1)
        return torch.cat([amplitude, gap.cumsum(-1), sigma, torch.zeros_like(gap[..., :1])], -1)

    def _in_units(self, params: Tensor, beat_s: Tensor) -> tuple[Tensor, ...]:
        amplitude, mu, sigma = params[:, :-1].split(3, 1)
        shares = [mu[:, :1], mu[:, 1:] - mu[:, :1], sigma * HALF_WIDTH_PER_SIGMA["sech"]]
        return *amplitude.unbind(1), *(torch.cat(shares, 1) * beat_s[:, None]).unbind(1)
