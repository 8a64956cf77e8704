"""A Siamese network on a window and that of the latest reading (Schlesinger et al. 2020)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.models.layers import ppg_channels
from ppg2abp.models.readout import Readout
from ppg2abp.models.resnet import Blocks

HALF_AGES_S = (60.0, 600.0, 3600.0)  # at each, one measure of a reading's staleness is a half
# The log of the pulse's amplitude over that at the reading is clipped, and brought to unit size.
MAX_LOG_RATIO, LOG_RATIO_SCALE = 2, 3


class Siamese(nn.Module):
    """The reading plus a change, from how the two embeddings and amplitudes differ.

    It also learns to let go of an old reading. Without one, it reads the pressure off the window.
    """

    def __init__(
        self, widths: Sequence[int], kernel: int, stride: int, derivatives: int, dropout: float
    ) -> None:
        """Build the shared encoder, and layers for pressure, its change and a reading's decay."""
        super().__init__()
        self.stride, self.derivatives = stride, derivatives
        self.blocks = Blocks(1 + derivatives, widths, kernel)
        self.alone = Readout(widths[-1], dropout, calibrated=False)
        self.norm = nn.BatchNorm1d(widths[-1], affine=False)
        self.dropout = nn.Dropout(dropout)
        self.change = nn.Linear(widths[-1] + 1, 2, bias=False)
        nn.init.zeros_(self.change.weight)
        self.letting_go = nn.Parameter(torch.full((len(HALF_AGES_S), 2), 0.1))

    def forward(
        self,
        ppg: Tensor,
        amplitude: Tensor,
        cuff_ppg: Tensor,
        cuff_amplitude: Tensor,
        cuff_sbp: Tensor,
        cuff_dbp: Tensor,
        cuff_age_s: Tensor,
    ) -> dict[str, Tensor]:
        """Estimate SBP and DBP as the latest cuff reading plus the change in the pulse since then.

        The older the reading, the more the estimate moves to what the window alone gives. That is
        also the estimate where the `cuff_` inputs are NaN, as they are before any reading.
        """
        has_reading = cuff_sbp[:, :1].isfinite()
        ppg_then = torch.where(has_reading, cuff_ppg[:, 0], ppg[:, 0])
        both = torch.cat([ppg[:, 0], ppg_then])  # one encoder sees the two windows
        embeddings = self.blocks(ppg_channels(both, self.stride, self.derivatives))
        now, then = self.norm(embeddings).unflatten(0, (2, -1))
        out = self.alone(embeddings[: ppg.shape[0]])
        uncalibrated = out["pressures"][:, :2]

        log_ratio = (amplitude[:, None] / cuff_amplitude[:, :1]).log().nan_to_num()
        amplitude_change = LOG_RATIO_SCALE * log_ratio.clamp(-MAX_LOG_RATIO, MAX_LOG_RATIO)
        change = self.change(torch.cat([self.dropout(now - then), amplitude_change], dim=1))
        reading = torch.cat([cuff_sbp[:, :1], cuff_dbp[:, :1]], dim=1).nan_to_num()
        tracked = reading + change

        age_s = cuff_age_s[:, :1].nan_to_num()
        staleness = age_s / (age_s + age_s.new_tensor(HALF_AGES_S))
        uncalibrated_share = staleness @ self.letting_go
        blended = tracked + uncalibrated_share * (uncalibrated - tracked)
        return out | {"pressures": torch.where(has_reading, blended, uncalibrated)}
