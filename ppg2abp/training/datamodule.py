"""Any prepared data set as a Lightning datamodule."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from ppg2abp.data.augment import Augment
from ppg2abp.data.batches import Batch, Examples, OrderedBatches, RandomBatches, cropped
from ppg2abp.errors import UserError
from ppg2abp.training.components import arguments


@dataclass(eq=False)
class WindowDataModule(LightningDataModule):
    """Batches are read from memory maps in the training process: workers would gain nothing."""

    train: Examples
    val: Examples | None
    sampling: Mapping[str, Any]  # the arguments of RandomBatches
    augment: Callable[..., Any]
    crop_samples: int | None
    val_windows: int
    seed: int
    views: int = (
        1  # differently cropped and augmented copies of a training batch, one after another
    )

    def __post_init__(self) -> None:
        super().__init__()
        self._augment_takes = arguments(self.augment)

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        seed = (self.seed, self.trainer.current_epoch, self.trainer.global_rank)
        batches = RandomBatches(self.train, **self.sampling, seed=seed)
        # Without its own generator it draws from torch's, and at another moment after a resume.
        return DataLoader(batches, batch_size=None, generator=torch.Generator())

    def val_dataloader(self) -> DataLoader[Batch] | list[Any]:
        if not self.val:
            return []
        return DataLoader(OrderedBatches(self.val, 64, self.val_windows), batch_size=None)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        if self.trainer is None or not self.trainer.training:
            return batch
        first, *others = (self._view(batch) for _ in range(self.views))
        names = [name for name, value in first.items() if others and isinstance(value, Tensor)]
        return first | {name: torch.cat([v[name] for v in (first, *others)]) for name in names}

    def _view(self, batch: Batch) -> Batch:
        samples = batch["ppg"].shape[-1]
        kept = min(self.crop_samples or samples, samples)
        stretch = self.augment.stretch if isinstance(self.augment, Augment) else 0
        drawn = min(samples, round(kept * (1 + 1.5 * stretch)))
        start = int(torch.randint(samples - drawn + 1, ()))
        return cropped(self._augmented(cropped(batch, start, drawn)), 0, kept)

    def _augmented(self, batch: Batch) -> Batch:
        """One that names `batch` changes that. Any other changes the PPG alone."""
        rate = {"fs_hz": self.train.fs_hz} if "fs_hz" in self._augment_takes else {}
        if "batch" in self._augment_takes:
            changed = self.augment(batch=batch, **rate)
        else:
            changed = {"ppg": self.augment(batch["ppg"], **rate)}
        ppg = changed.get("ppg") if isinstance(changed, Mapping) else None
        if not isinstance(ppg, Tensor) or ppg.shape != batch["ppg"].shape:
            raise UserError(
                "augment must return the PPG in the shape that it was given, in a dict if it "
                "takes `batch`. Correct it."
            )
        return batch | dict(changed)
