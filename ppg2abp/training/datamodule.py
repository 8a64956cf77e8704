"""Any prepared data set as a Lightning datamodule."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from ppg2abp.data.augment import Augment
from ppg2abp.data.batches import Batch, Examples, OrderedBatches, RandomBatches


@dataclass(eq=False)
class WindowDataModule(LightningDataModule):
    """Batches are read from memory maps in the training process: workers would gain nothing."""

    train: Examples
    val: Examples
    sampling: Mapping[str, Any]  # the arguments of RandomBatches
    augment: Augment
    crop_samples: int | None
    val_windows: int
    seed: int

    def __post_init__(self) -> None:
        super().__init__()

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        seed = (self.seed, self.trainer.current_epoch, self.trainer.global_rank)
        batches = RandomBatches(self.train, **self.sampling, seed=seed)
        # Without its own generator it draws from torch's, and at another moment after a resume.
        return DataLoader(batches, batch_size=None, generator=torch.Generator())

    def val_dataloader(self) -> DataLoader[Batch] | list[Any]:
        if not len(self.val):
            return []
        return DataLoader(OrderedBatches(self.val, 64, self.val_windows), batch_size=None)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        if self.trainer is None or not self.trainer.training:
            return batch
        samples = batch["ppg"].shape[-1]
        kept = min(self.crop_samples or samples, samples)
        drawn = min(samples, round(kept * (1 + 1.5 * self.augment.stretch)))
        start = int(torch.randint(samples - drawn + 1, ()))
        ppg, abp = (batch[name][..., start : start + drawn].float() for name in ("ppg", "abp"))
        ppg, abp = self.augment(ppg, abp, self.train.fs_hz)
        return batch | {"ppg": ppg[..., :kept], "abp": abp[..., :kept]}
