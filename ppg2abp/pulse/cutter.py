"""Beats cut from PPG windows in torch, with fixed shapes, so on any device and in ONNX."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ppg2abp.errors import UserError

BEATS, POINTS = 4, 32
MIN_FS_HZ = 5.0
# Trained weights depend on how beats are found, so these are not shared with dsp.beats.
SEARCH_FS_HZ = 30.0
SHORTEST_S, LONGEST_S = 0.24, 2.2
# A dicrotic wave rises within this time of its beat, and at most this share as steeply.
DICROTIC_S, DICROTIC_SLOPE = 0.55, 0.6
# An upstroke climbs this much of the window's range in a step, and is at least this share as
# steep as any other within half the longest beat.
MIN_SLOPE, MIN_SLOPE_SHARE = 1e-3, 0.25


class CutBeats(NamedTuple):
    """The beats that were cut from a batch of windows.

    `curves` is (batch, beats, points), each from foot to foot and scaled to 0..1. The others are
    (batch, beats). `onset` and `end` are the feet's samples. Where `found` is false, all are zero.
    """

    curves: Tensor
    onset: Tensor
    end: Tensor
    found: Tensor


class BeatCutter(nn.Module):
    """Cuts the next whole beat after each of `beats` moments spread over a filtered window.

    A beat lasts 0.24 to 2.2 s.
    A window with few beats can give one of them twice. Gradients reach the window through the
    curves, and not through the places of the feet.
    """

    def __init__(self, fs_hz: float, beats: int = BEATS, points: int = POINTS) -> None:
        """Check and keep the PPG's rate, how many `beats` to cut, and the `points` of each."""
        super().__init__()
        if not (fs_hz >= MIN_FS_HZ and beats >= 1 and points >= 2):
            raise UserError(
                f"Beats cannot be cut with fs_hz={fs_hz}, beats={beats} and points={points}. "
                f"Give at least {MIN_FS_HZ:.0f} Hz, 1 beat and 2 points."
            )
        self.fs_hz, self.beats, self.points = fs_hz, beats, points

    def extra_repr(self) -> str:
        """Return the settings that torch shows when the layer is printed."""
        return f"fs_hz={self.fs_hz}, beats={self.beats}, points={self.points}"

    def forward(self, ppg: Tensor) -> CutBeats:
        """Cut beats out of windows, and resample each to `points` values from 0 to 1.

        `ppg` is (batch, samples) or (batch, 1, samples), in any unit.
        """
        if ppg.ndim == 3 and ppg.shape[1] == 1:
            ppg = ppg[:, 0]
        if ppg.ndim != 2 or ppg.shape[1] <= SHORTEST_S * self.fs_hz:
            raise UserError(
                f"The PPG has shape {tuple(ppg.shape)}. Pass windows as (batch, samples) or "
                f"(batch, 1, samples), longer than {SHORTEST_S} s."
            )
        ppg = ppg.to(torch.promote_types(ppg.dtype, torch.float32))
        is_complete = ppg.isfinite().all(1, keepdim=True)
        ppg = _scale_0_to_1(torch.where(is_complete, ppg, 0))  # a window with a gap counts as flat
        onset, length, found = locate_beats(ppg.detach(), self.fs_hz, self.beats)
        positions = onset + length * torch.linspace(0, 1, self.points, device=ppg.device)
        curves = torch.where(found > 0, _scale_0_to_1(_interpolate(ppg, positions)), 0)
        end = torch.where(found > 0, onset + length, 0)
        return CutBeats(curves, onset[..., 0].long(), end[..., 0].long(), found[..., 0] > 0)


def locate_beats(ppg: Tensor, fs_hz: float, beats: int = BEATS) -> tuple[Tensor, Tensor, Tensor]:
    """Find the next whole beat after each of `beats` moments spread over windows scaled to 0..1.

    A beat runs from the foot before one upstroke to the foot before the next. Returns its onset
    and length in samples, and 1 if it was found or else 0, each (batch, beats, 1). This is a
    cut-down `dsp.beats.find_beats`, whose shapes do not depend on the data.
    """
    # Upstrokes are sought at a lower rate, where a step is `stride` samples.
    stride = max(1, round(fs_hz / SEARCH_FS_HZ))
    search_fs_hz = fs_hz / stride
    coarse = functional.avg_pool1d(ppg[:, None], stride)
    slope = functional.pad(coarse[..., 1:] - coarse[..., :-1], (1, 0))
    step = torch.ones_like(slope[:1]).cumsum(2) - 1  # 0, 1, 2, ...
    past_end = step[..., -1:] + 1
    upstroke_steps = torch.where(_is_upstroke(slope, search_fs_hz), step, past_end)
    falling_steps = torch.where(slope <= 0, step, 0)

    def upstroke_after(start: Tensor) -> Tensor:
        """Return the step of the first upstroke after `start`, or `past_end` if there is none."""
        return torch.where(step > start, upstroke_steps, past_end).amin(2, keepdim=True)

    def foot_before(upstroke: Tensor) -> Tensor:
        """Return the lowest sample near the last step at which the wave fell before `upstroke`."""
        last_fall = torch.where(step < upstroke, falling_steps, 0).amax(2, keepdim=True)
        offsets = torch.arange(-stride // 2, stride + stride // 2 + 1, device=ppg.device)
        nearby = (last_fall.long() * stride + offsets).clamp(0, ppg.shape[1] - 1)
        return nearby.gather(2, _samples_at(ppg, nearby).argmin(2, keepdim=True)).float()

    # The moments are evenly spaced and lie early, to leave room for a beat after the last.
    moments = past_end * (torch.arange(beats, device=ppg.device)[:, None] + 0.25) / (beats + 1)
    first = upstroke_after(moments)
    second = upstroke_after(first + SHORTEST_S * search_fs_hz)
    onset = foot_before(first)
    length = foot_before(second) - onset
    is_whole = (onset > 0) & (second < past_end)
    found = is_whole & (length >= SHORTEST_S * fs_hz) & (length <= LONGEST_S * fs_hz)
    return torch.where(found, onset, 0), torch.where(found, length, 1.0), found.float()


def _is_upstroke(slope: Tensor, fs_hz: float) -> Tensor:
    """Mark the steepest point of each beat's rise, but not of a dicrotic wave or a ripple."""
    is_steepest = slope >= _running_max(slope, SHORTEST_S * fs_hz)
    not_dicrotic = slope >= DICROTIC_SLOPE * _running_max(slope, DICROTIC_S * fs_hz)
    not_ripple = slope >= MIN_SLOPE_SHARE * _running_max(slope, LONGEST_S / 2 * fs_hz)
    return (slope > MIN_SLOPE) & is_steepest & not_dicrotic & not_ripple


def _running_max(x: Tensor, reach: float) -> Tensor:
    """Return the maximum within `reach` samples each way, along the last axis.

    Each pass doubles the span that is covered, which is far faster than max_pool1d.
    """
    x = functional.pad(x, (int(reach), int(reach)))
    covered, span = 1, 2 * int(reach) + 1
    while covered < span:
        shift = min(covered, span - covered)
        x = torch.maximum(x[..., shift:], x[..., :-shift])
        covered += shift
    return x


def _scale_0_to_1(rows: Tensor) -> Tensor:
    """Scale each row so that its minimum is 0 and its maximum 1. A flat row becomes zeros."""
    rows = rows - rows.amin(-1, keepdim=True)
    height = rows.amax(-1, keepdim=True)
    return rows / torch.where(height > 0, height, 1)


def _interpolate(ppg: Tensor, positions: Tensor) -> Tensor:
    """Read windows (batch, samples) at fractional sample positions (batch, ...), linearly."""
    left = positions.long().clamp(max=ppg.shape[1] - 2)
    before, after = _samples_at(ppg, left), _samples_at(ppg, left + 1)
    return before + (after - before) * (positions - left)


def _samples_at(ppg: Tensor, index: Tensor) -> Tensor:
    """Pick from each window (batch, samples) the samples that its row of `index` names."""
    return ppg.gather(1, index.flatten(1)).reshape(index.shape)
