"""Heads that read each beat's pulse parameters off any network's feature map."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from ppg2abp.errors import UserError
from ppg2abp.pulse.cutter import BEATS, POINTS, BeatCutter, CutBeats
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
SECH_LOG_SPREAD = 0.35
MAX_SCORE = 3
ROOT_FLOOR = 1e-6  # a root's slope is infinite at zero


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
        """Build a small network from a beat's pooled `channels` and its length to its scores."""
        super().__init__()
        self.channels, self.fs_hz = channels, fs_hz
        self.width = self.scores + 2  # with the beat's length and the drawing's error
        self.cutter = BeatCutter(fs_hz)
        self.predict = nn.Sequential(
            nn.Linear(PARTS * channels + 1, HIDDEN), nn.GELU(), nn.Linear(HIDDEN, self.scores)
        )

    def forward(
        self, feature_map: Tensor, ppg: Tensor, beats: CutBeats | None = None
    ) -> tuple[Tensor, Tensor]:
        """Predict the pulse model's parameters for a few beats, and compare its drawings to them.

        Returns each window's mean features (batch, width), and the drawings' error as a loss.
        `feature_map` is (batch, channels, steps) and spans the same time as `ppg`, which is
        (batch, samples) or (batch, 1, samples). Several heads can share the `beats` that one
        head's `cutter` gave.
        """
        beats, scores, length_score = self._read(feature_map, ppg, beats)
        error = (self.draw(scores) - beats.curves).square().mean(2, keepdim=True)
        distortion_score = ((error + ROOT_FLOOR).sqrt() - DISTORTION) / DISTORTION_SPREAD
        beat_features = torch.cat([scores, length_score, distortion_score], 2)
        # Means over the beats that were found: each has a weight of 1, and the others of 0.
        found = beats.found[..., None].float()
        features = (beat_features * found).sum(1) / found.sum(1).clamp(min=1)
        loss = (error * found).sum() / found.sum().clamp(min=1) / BEAT_VARIANCE
        return features.to(feature_map.dtype), loss

    def _read(
        self, feature_map: Tensor, ppg: Tensor, beats: CutBeats | None = None
    ) -> tuple[CutBeats, Tensor, Tensor]:
        """Return the beats, the scores that the feature map gives each, and its length's score."""
        if beats is None:
            beats = self.cutter(ppg.detach().float())
        if feature_map.ndim != 3 or feature_map.shape[:2] != (ppg.shape[0], self.channels):
            raise UserError(
                f"The feature map has shape {tuple(feature_map.shape)}. This head needs "
                f"({ppg.shape[0]}, {self.channels}, steps): windows, its `channels`, and time."
            )
        onset = beats.onset[..., None].float()
        length = (beats.end[..., None].float() - onset).clamp(min=1)
        length_score = torch.log(length / (self.fs_hz * BEAT_S)) / LOG_BEAT_SPREAD

        pooled = self._pool_over_beats(feature_map, onset, length, ppg.shape[-1])
        unbounded = self.predict(torch.cat([pooled, length_score.to(pooled.dtype)], 2))
        return beats, MAX_SCORE * torch.tanh(unbounded.float() / MAX_SCORE), length_score

    def _pool_over_beats(
        self, feature_map: Tensor, onset: Tensor, length: Tensor, window_samples: int
    ) -> Tensor:
        """Average the feature map over each of a beat's PARTS, as (batch, beats, features).

        `onset` and `length` are (batch, beats, 1), in samples of the window that the map spans.
        """
        points = PARTS * PART_POINTS
        sample = onset + length * (torch.arange(points, device=onset.device) + 0.5) / points
        windows, _, steps = feature_map.shape
        map_step = (sample / window_samples * steps).long()
        # Copying each step's channels as one row is several times faster than `gather`.
        rows = feature_map.transpose(1, 2).flatten(0, 1)
        first_row = steps * torch.arange(windows, device=onset.device)[:, None, None]
        at_points = rows.index_select(0, (first_row + map_step).flatten())
        by_part = at_points.reshape(-1, BEATS, PARTS, PART_POINTS, self.channels).mean(3)
        return by_part.transpose(2, 3).flatten(2)

    def draw(self, scores: Tensor) -> Tensor:
        """Draw the beats (..., POINTS) that scores within -3..3 stand for."""
        return self.layer.render(self._layer_params(scores), POINTS)

    def pulse_parameters(self, features: Tensor) -> dict[str, Tensor]:
        """Describe each window's typical beat by name, from the features that `forward` gave.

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
        scores, length_score, distortion_score = features[:, :-2], features[:, -2], features[:, -1]
        beat_s = BEAT_S * torch.exp(LOG_BEAT_SPREAD * length_score)
        distortion = DISTORTION + DISTORTION_SPREAD * distortion_score
        shape = self._in_units(self._layer_params(scores), beat_s)
        found = features.abs().amax(1) > 0  # a window without a beat has only zeros
        return {
            name: torch.where(found, value, torch.nan)
            for name, value in zip(self.parameter_names, (beat_s, *shape, distortion), strict=True)
        }

    def _waves(self, params: Tensor) -> Tensor:
        """Draw the parts (batch, waves, POINTS) whose sum is the beat. A sine has only one."""
        return self.layer.render(params, POINTS)[:, None]

    @abstractmethod
    def _layer_params(self, scores: Tensor) -> Tensor:
        """Turn the network's scores into parameters that `layer` draws a beat of range 1 from."""

    @abstractmethod
    def _in_units(self, params: Tensor, beat_s: Tensor) -> tuple[Tensor, ...]:
        """Turn the layer's parameters into those that are reported, with times in seconds.

        They are the values of `parameter_names` between the beat's length and the distortion.
        """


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
        """Turn the network's scores into a sine's parameters: a typical value plus a multiple.

        Scores of zero draw a usual beat, whose rise (`alpha`) takes a quarter of its length.
        """
        amplitude, foot, alpha, mean = scores.unbind(-1)
        alpha = torch.sigmoid(0.5 * alpha - 1.1)
        return torch.stack([0.85 + 0.12 * amplitude, 0.05 * foot, alpha, 0.45 + 0.1 * mean], -1)

    def _in_units(self, params: Tensor, beat_s: Tensor) -> tuple[Tensor, ...]:
        """Return the sine's parameters, with the foot in seconds and not as a share of the beat."""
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
        """Turn the network's scores into three waves' amplitudes, places and widths.

        Each is a typical value times a positive factor. Places are sums of such gaps, so that
        the waves stay in order of time.
        """
        values = scores.new_tensor(self.typical) * (SECH_LOG_SPREAD * scores).exp()
        amplitude, gap, sigma = values.split(3, -1)
        mu, baseline = gap.cumsum(-1), torch.zeros_like(gap[..., :1])
        return torch.cat([amplitude, mu, sigma, baseline], -1)

    def _waves(self, params: Tensor) -> Tensor:
        """Draw each of the three waves alone, by taking the other two's amplitudes away."""
        kept = torch.cat([torch.eye(3), torch.ones(3, params.shape[1] - 3)], dim=1).to(params)
        return self.layer.render(params[:, None] * kept, POINTS)

    def _in_units(self, params: Tensor, beat_s: Tensor) -> tuple[Tensor, ...]:
        """Return the waves' amplitudes, and in seconds the first peak, delays and half widths."""
        amplitude, mu, sigma = params[:, :-1].split(3, 1)
        first_peak, delays = mu[:, :1], mu[:, 1:] - mu[:, :1]
        half_widths = sigma * HALF_WIDTH_PER_SIGMA["sech"]
        times_s = torch.cat([first_peak, delays, half_widths], 1) * beat_s[:, None]
        return *amplitude.unbind(1), *times_s.unbind(1)
