"""Self-supervised pretraining, as in Chen et al., SimCLR. It reads no reference.

Two crops of one window, each augmented, must find each other in the batch. The other windows of
their record are among the wrong answers, so knowing whose pulse it is does not suffice.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ppg2abp.data.batches import Batch
from ppg2abp.models.network import Scaled
from ppg2abp.training.task import MakeOptimizer, MakeScheduler, NetworkTask

TEMPERATURE = 0.1
PROJECTED = 64


class ContrastTask(NetworkTask):
    """Trains a network whose output `embedding` has `width` features, on two views a window."""

    views_per_window = 2

    def __init__(
        self, model: Scaled, optimizer: MakeOptimizer, scheduler: MakeScheduler | None, width: int
    ) -> None:
        """Add SimCLR's projection head, which is trained with the network and then dropped."""
        super().__init__(model, optimizer, scheduler)
        hidden = (nn.Linear(width, 2 * PROJECTED), nn.BatchNorm1d(2 * PROJECTED), nn.ReLU())
        self.project = nn.Sequential(*hidden, nn.Linear(2 * PROJECTED, PROJECTED))

    def terms(self, batch: Batch) -> dict[str, Tensor]:
        """Return the cross entropy of picking each window's other view by cosine similarity.

        The batch holds all the first views, and then all the second ones.
        """
        embedding = self.model.unit(batch, wave_wanted=False)["embedding"]
        points = functional.normalize(self.project(embedding).float())
        itself = torch.eye(len(points), dtype=torch.bool, device=points.device)
        similarity = (points @ points.T / TEMPERATURE).masked_fill(itself, -torch.inf)
        other_view = torch.arange(len(points), device=points.device).roll(len(points) // 2)
        return {"contrast": functional.cross_entropy(similarity, other_view)}
