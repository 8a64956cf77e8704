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


class CutBeats(NamedTuple):
    """`curves` is (batch, beats, points), each from foot to foot and scaled to 0..1.

    The others are (batch, beats). `onset` and `end` are the feet's samples. Where `found` is
    false, all are zero.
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
        super().__init__()
        if not (fs_hz >= MIN_FS_HZ and beats >= 1 and points >= 2):
            raise UserError(
                f"Beats cannot be cut with fs_hz={fs_hz}, beats={beats} and points={points}. "
                f"Give at least {MIN_FS_HZ:.0f} Hz, 1 beat and 2 points."
            )
        self.fs_hz, self.beats, self.points = fs_hz, beats, points

    def extra_repr(self) -> str:
        return f"fs_hz={self.fs_hz}, beats={self.beats}, points={self.points}"

    def forward(self, ppg: Tensor) -> CutBeats:
        """`ppg` is (batch, samples) or (batch, 1, samples), in any unit."""
        if ppg.ndim == 3 and ppg.shape[1] == 1:
            ppg = ppg[:, 0]
        if ppg.ndim != 2 or ppg.shape[1] <= SHORTEST_S * self.fs_hz:
            raise UserError(
                f"The PPG has shape {tuple(ppg.shape)}. Pass windows as (batch, samples) or "
                f"(batch, 1, samples), longer than {SHORTEST_S} s."
            )
        ppg = ppg.to(torch.promote_types(ppg.dtype, torch.float32))
        # A window with a missing sample counts as flat.
        ppg = _to_unit(torch.where(ppg.isfinite().all(1, keepdim=True), ppg, 0))
        onset, length, found = locate_beats(ppg.detach(), self.fs_hz, self.beats)
        at = onset + length * torch.linspace(0, 1, self.points, device=ppg.device)
        left = at.long().clamp(max=ppg.shape[1] - 2)
        before, after = _gather(ppg, left), _gather(ppg, left + 1)
        curves = _to_unit(before + (after - before) * (at - left)) * found
        end = (onset + length) * found
        return CutBeats(curves, onset[..., 0].long(), end[..., 0].long(), found[..., 0] > 0)


def _to_unit(rows: Tensor) -> Tensor:
    rows = rows - rows.amin(-1, keepdim=True)
    height = rows.amax(-1, keepdim=True)
    return rows / torch.where(height > 0, height, 1)


def locate_beats(ppg: Tensor, fs_hz: float, beats: int = BEATS) -> tuple[Tensor, Tensor, Tensor]:
    """Onset and length in samples, and 1 if found, of beats in windows scaled to 0..1.

    Each is (batch, beats, 1). This is a cut-down `dsp.beats.find_beats`.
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

    anchors = never * (torch.arange(beats, device=ppg.device)[:, None] + 0.25) / (beats + 1)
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
