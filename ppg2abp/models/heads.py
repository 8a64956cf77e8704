"""Heads that read each beat's pulse parameters off a network's feature map."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ppg2abp.errors import unknown
from ppg2abp.pulse import AsymmetricSine, PulseDecomposition

BEATS = 4
POINTS = 32
# The feature map is averaged over this many parts of a beat, at this many points in each.
PARTS, PART_POINTS = 4, 3
HIDDEN = 32
# Trained weights depend on how beats are found, so these are not shared with dsp.beats.
SEARCH_FS_HZ = 30.0
SHORTEST_S, LONGEST_S = 0.24, 2.2
# A dicrotic wave rises within this time of its beat, and at most this share as steeply.
DICROTIC_S, DICROTIC_SLOPE = 0.55, 0.6
# Typical of a beat scaled to 0..1. They only bring the outputs to about unit size.
BEAT_VARIANCE = 0.1
BEAT_S, LOG_BEAT_SPREAD = 0.8, 0.25
DISTORTION, DISTORTION_SPREAD = 0.1, 0.05


def make_head(name: str, channels: int, fs_hz: float) -> "PulseHead":
    heads = {"sine": SineHead, "sech": SechHead}
    if name not in heads:
        raise unknown("head", name, heads)
    return heads[name](channels, fs_hz)


class PulseHead(nn.Module):
    """Predicts a few beats' parameters as scores about typical values, and draws the beats.

    The `width` features are the scores, the beat's length and the drawing's RMS error, averaged
    over the beats; all zero for a window without one. The loss is about the share of the beats'
    variance that the drawings miss.
    """

    scores: int

    def __init__(self, channels: int, fs_hz: float) -> None:
        super().__init__()
        self.fs_hz = fs_hz
        self.width = self.scores + 2
        self.predict = nn.Sequential(
            nn.Linear(PARTS * channels + 1, HIDDEN), nn.GELU(), nn.Linear(HIDDEN, self.scores)
        )

    def draw(self, scores: Tensor) -> Tensor:
        """The curves (..., POINTS) for scores within -3..3."""
        raise NotImplementedError

    def forward(self, feature_map: Tensor, ppg: Tensor) -> tuple[Tensor, Tensor]:
        """feature_map is (batch, channels, T) and spans the same time as ppg (batch, L)."""
        ppg = ppg.detach().float()
        onset, length, found = locate_beats(ppg, self.fs_hz)
        log_length = torch.log(length / (self.fs_hz * BEAT_S)) / LOG_BEAT_SPREAD

        steps = PARTS * PART_POINTS
        at = onset + length * (torch.arange(steps, device=ppg.device) + 0.5) / steps
        cells = (at / ppg.shape[1] * feature_map.shape[2]).long().flatten(1)
        pooled = feature_map.gather(2, cells[:, None].expand(-1, feature_map.shape[1], -1))
        pooled = pooled.unflatten(2, (BEATS, PARTS, PART_POINTS)).mean(4).transpose(1, 2)
        raw = self.predict(torch.cat([pooled.flatten(2), log_length.to(pooled.dtype)], 2))
        scores = 3 * torch.tanh(raw.float() / 3)

        error = (self.draw(scores) - _unit_beats(ppg, onset, length)).square().mean(2, keepdim=True)
        distortion = ((error + 1e-6).sqrt() - DISTORTION) / DISTORTION_SPREAD
        features = torch.cat([scores, log_length, distortion], 2)
        features = (features * found).sum(1) / found.sum(1).clamp(min=1)
        loss = (error * found).sum() / found.sum().clamp(min=1) / BEAT_VARIANCE
        return features.to(feature_map.dtype), loss


class SineHead(PulseHead):
    scores = 4
    layer = AsymmetricSine()

    def draw(self, scores: Tensor) -> Tensor:
        amplitude, foot, alpha, mean = scores.unbind(-1)
        alpha = torch.sigmoid(0.5 * alpha - 1.1)
        params = [0.85 + 0.12 * amplitude, 0.05 * foot, alpha, 0.45 + 0.1 * mean]
        return self.layer.render(torch.stack(params, -1), POINTS)


class SechHead(PulseHead):
    scores = 9
    layer = PulseDecomposition("sech", waves=3)
    # Amplitudes, the first wave's time and the two gaps that keep the order, then sigmas.
    typical = (0.7, 0.45, 0.25, 0.2, 0.16, 0.26, 0.028, 0.04, 0.05)

    def draw(self, scores: Tensor) -> Tensor:
        amplitude, gap, sigma = (scores.new_tensor(self.typical) * (0.35 * scores).exp()).split(
            3, -1
        )
        params = [amplitude, gap.cumsum(-1), sigma, torch.zeros_like(gap[..., :1])]
        return self.layer.render(torch.cat(params, -1), POINTS)


def locate_beats(ppg: Tensor, fs_hz: float) -> tuple[Tensor, Tensor, Tensor]:
    """Onset and length in samples, and 1 if found, of BEATS beats spread over each window.

    Each is (batch, BEATS, 1). This is a cut-down `dsp.beats.find_beats` of fixed shapes, so that
    it runs on augmented batches on any device, and exports.
    """
    stride = max(1, round(fs_hz / SEARCH_FS_HZ))
    rate_hz = fs_hz / stride
    coarse = functional.avg_pool1d(ppg[:, None], stride)
    slope = functional.pad(coarse[..., 1:] - coarse[..., :-1], (1, 0))
    upstroke = (
        (slope > 1e-3)
        & (slope >= _running_max(slope, SHORTEST_S * rate_hz))
        & (slope >= DICROTIC_SLOPE * _running_max(slope, DICROTIC_S * rate_hz))
        & (slope >= 0.25 * _running_max(slope, LONGEST_S / 2 * rate_hz))
    )
    time = torch.ones_like(slope[:1]).cumsum(2) - 1
    never = time[..., -1:] + 1
    rises, falls = torch.where(upstroke, time, never), time * (slope <= 0)

    def rise_after(start: Tensor) -> Tensor:
        return (rises + (time <= start) * never).amin(2, keepdim=True)

    def foot_before(rise: Tensor) -> Tensor:
        rough = (falls * (time < rise)).amax(2, keepdim=True).long() * stride
        near = rough + torch.arange(-stride // 2, stride + stride // 2 + 1, device=ppg.device)
        near = near.clamp(0, ppg.shape[1] - 1)
        return near.gather(2, _gather(ppg, near).argmin(2, keepdim=True)).float()

    anchors = never * (torch.arange(BEATS, device=ppg.device)[:, None] + 0.25) / (BEATS + 1)
    first = rise_after(anchors)
    second = rise_after(first + SHORTEST_S * rate_hz)
    onset = foot_before(first)
    length = foot_before(second) - onset
    found = (
        (second < never)
        & (onset > 0)
        & (length >= SHORTEST_S * fs_hz)
        & (length <= LONGEST_S * fs_hz)
    )
    return onset * found, torch.where(found, length, 1.0), found.float()


def _running_max(x: Tensor, reach: float) -> Tensor:
    """The maximum within `reach` samples each way, by doubling: far faster than max_pool1d."""
    x = functional.pad(x, (int(reach), int(reach)))
    covered, size = 1, 2 * int(reach) + 1
    while covered < size:
        shift = min(covered, size - covered)
        x, covered = torch.maximum(x[..., shift:], x[..., :-shift]), covered + shift
    return x


def _gather(ppg: Tensor, index: Tensor) -> Tensor:
    return ppg.gather(1, index.flatten(1)).reshape(index.shape)


def _unit_beats(ppg: Tensor, onset: Tensor, length: Tensor) -> Tensor:
    """(batch, BEATS, POINTS), each beat scaled to 0..1."""
    at = onset + length * torch.linspace(0, 1, POINTS, device=ppg.device)
    left = at.long().clamp(max=ppg.shape[1] - 2)
    before, after = _gather(ppg, left), _gather(ppg, left + 1)
    beats = before + (after - before) * (at - left)
    beats = beats - beats.amin(2, keepdim=True)
    return beats / beats.amax(2, keepdim=True).clamp(min=1e-6)
