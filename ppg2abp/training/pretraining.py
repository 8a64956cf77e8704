"""Self-supervised pretraining, as in Chen et al., SimCLR. It reads no reference.

Two crops of one window, each augmented, must find each other in the batch. The other windows of
their record are among the rivals, so knowing whose pulse it is does not suffice.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ppg2abp.data.batches import Batch
from ppg2abp.training.module import StageModule

TEMPERATURE = 0.1
PROJECTED = 64


class ContrastModule(StageModule):
    """For a network whose output `embedding` has `width` features."""

    views = 2

    def __init__(self, *stage: Any, width: int) -> None:
        super().__init__(*stage)
        hidden = (nn.Linear(width, 2 * PROJECTED), nn.BatchNorm1d(2 * PROJECTED), nn.ReLU())
        self.project = nn.Sequential(*hidden, nn.Linear(2 * PROJECTED, PROJECTED))

    def terms(self, batch: Batch) -> dict[str, Tensor]:
        embedding = self.model.unit(batch, wave_wanted=False)["embedding"]
        points = functional.normalize(self.project(embedding).float())
        itself = torch.eye(len(points), dtype=torch.bool, device=points.device)
        likeness = (points @ points.T / TEMPERATURE).masked_fill(itself, -torch.inf)
        other_view = torch.arange(len(points), device=points.device).roll(len(points) // 2)
        return {"contrast": functional.cross_entropy(likeness, other_view)}
