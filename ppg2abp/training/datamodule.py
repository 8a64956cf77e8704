"""Any prepared data set as a Lightning datamodule. `ppg2abp.datamodules` has one for each name."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from lightning import LightningDataModule
from pydantic import PositiveInt
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from ppg2abp.data.augment import training_view
from ppg2abp.data.batches import Batch, Examples, OrderedBatches, RandomBatches
from ppg2abp.dsp.inputs import Inputs
from ppg2abp.errors import UserError
from ppg2abp.validation import checked

MIN_STEPS = 10  # an epoch, so that a small study trains at all
DEFAULT_GROUP = 4
SAMPLED_VAL_BATCH = 64
STAGE_SPLITS = {"fit": ["train", "val"], "validate": ["val"], "test": ["test"], "predict": ["all"]}


class SplitData(Protocol):
    """Prepared data with its splits: what `ppg2abp.dataset` returns, or one fold of a command."""

    def _examples(self, split: str, inputs: Inputs) -> Examples:
        """Index the windows of `train`, `val` or `test`; or `all`, with a reference or not."""


@dataclass
class FoldExamples:
    """The train and val windows of one fold, already indexed with the network's inputs."""

    train: Examples
    val: Examples

    def _examples(self, split: str, inputs: Inputs) -> Examples:
        """Return the train or val windows. They already have the `inputs` that a task asks for."""
        return {"train": self.train, "val": self.val}[split]


class BatchSeeds(DistributedSampler[tuple[int, ...]]):
    """Yields the random seed of each training batch: (seed, epoch, rank, step).

    A batch thus depends on no worker's state, and each process draws its own. Lightning leaves a
    DistributedSampler in place, and tells it the epoch.
    """

    def __init__(self, seed: int, steps: int, epoch: int, rank: int, processes: int) -> None:
        """Give each of the `processes` so many `steps` an epoch, starting at `epoch`."""
        super().__init__(range(steps * processes), processes, rank, seed=seed)  # type: ignore[arg-type]
        self.set_epoch(epoch)

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        """Yield one epoch's seeds, and move on to the next for loops that never set the epoch."""
        epoch = self.epoch
        self.set_epoch(epoch + 1)
        for step in range(len(self)):
            yield self.seed, epoch, self.rank, step


class PPGDataModule(LightningDataModule):
    """Lightning's four dataloaders for `data`, which is what `ppg2abp.dataset` returns.

    A batch is the dict of `data.torch()`. Training batches are drawn at random, and each run of
    `group` windows in them is from one record; the batch holds that number as `group`.
    `predict_dataloader` has every accepted window, with NaN where there is no reference.

    - `inputs`, `past_windows`, `past_stride`, `cuff_readings`: as in `data.torch`. The inputs of a
      `PressureTask` are added by themselves.
    - `group`, `steps_per_epoch`, `subject_balance`, `source_weights`, `val_windows`: as the
      `training` settings of `ppg2abp train`.
    - `crop_samples`, `augment`: likewise, but off by default. A Trainer applies them on its device.
    - `seed`: of the training batches; by default torch's own.
    """

    def __init__(
        self,
        data: SplitData,
        batch_size: int = 128,
        *,
        num_workers: int = 0,
        inputs: Sequence[str] = (),
        past_windows: int = 4,
        past_stride: int = 1,
        cuff_readings: int = 1,
        group: int | None = None,
        steps_per_epoch: int | None = None,
        subject_balance: float = 0.5,
        source_weights: Mapping[str, float] | None = None,
        val_windows: int | None = None,
        crop_samples: int | None = None,
        augment: Callable[..., Any] | None = None,
        seed: int | None = None,
    ) -> None:
        """Check and keep the options. No window is indexed before it is needed."""
        super().__init__()
        if not hasattr(data, "_examples"):
            raise UserError(f"data is a {type(data).__name__}. Give what ppg2abp.dataset returns.")
        counts = {"batch_size": batch_size, "group": group, "steps_per_epoch": steps_per_epoch}
        counts |= {"val_windows": val_windows, "crop_samples": crop_samples}
        for name, count in counts.items():
            checked(PositiveInt | None, count, name)
        self.data, self.batch_size, self.num_workers = data, batch_size, num_workers
        self.inputs = Inputs.beside_ppg(inputs, past_windows, cuff_readings, past_stride)
        self.group = group or math.gcd(batch_size, DEFAULT_GROUP)
        self.steps_per_epoch, self.val_windows = steps_per_epoch, val_windows
        self.subject_balance, self.source_weights = subject_balance, source_weights or {}
        self.crop_samples, self.augment = crop_samples, augment
        self.seed = seed
        self._indexed: dict[tuple[str, Inputs], Examples] = {}

    def _wanted_inputs(self) -> Inputs:
        """Return the inputs that were asked for, with those of the task that is being run."""
        module = self.trainer.lightning_module if self.trainer else None
        of_task = getattr(module, "inputs", None)
        return of_task.joined(self.inputs) if isinstance(of_task, Inputs) else self.inputs

    def _split(self, split: str) -> Examples:
        """Return a split's windows, which are indexed on first use."""
        key = (split, self._wanted_inputs())
        if key not in self._indexed:
            self._indexed[key] = self.data._examples(*key)
        return self._indexed[key]

    def _nonempty(self, split: str) -> Examples:
        """Return a split's windows, or explain that it has none."""
        if not len(examples := self._split(split)):
            wanted = "window" if split == "all" else f"{split} window with a usable reference"
            raise UserError(
                f"{type(self).__name__}: {examples.data.name} has no accepted {wanted}. "
                "data.windows shows each window's split, and why it was dropped."
            )
        return examples

    def prepare_data(self) -> None:
        """Cut the recordings into windows in the cache, unless that has been done before."""
        self._split("val")

    def setup(self, stage: str | None = None) -> None:
        """Index the windows of `fit`, `validate`, `test` or `predict`; with None, of them all."""
        for name, splits in STAGE_SPLITS.items():
            if stage is None or stage == name:
                for split in splits:
                    self._split(split)

    def train_dataloader(self) -> DataLoader[Batch]:
        """Return random batches. By default an epoch has as many windows as the train split."""
        train = self._nonempty("train")
        epoch, rank, processes = 0, 0, 1
        if self.trainer is not None:
            epoch, rank = self.trainer.current_epoch, self.trainer.global_rank
            processes = self.trainer.world_size
        elif torch.distributed.is_available() and torch.distributed.is_initialized():
            rank, processes = torch.distributed.get_rank(), torch.distributed.get_world_size()
        steps = self.steps_per_epoch or max(MIN_STEPS, len(train) // (self.batch_size * processes))
        seed = torch.initial_seed() if self.seed is None else self.seed
        return DataLoader(
            RandomBatches(
                train, self.batch_size, self.group, self.subject_balance, self.source_weights
            ),
            batch_size=None,
            sampler=BatchSeeds(seed, steps, epoch, rank, processes),
            num_workers=self.num_workers,
            # Without its own generator it draws from torch's, and at another moment after a resume.
            generator=torch.Generator(),
        )

    def _ordered_loader(self, examples: Examples, most: int | None = None) -> DataLoader[Batch]:
        """Return a loader of all the windows in order, or of at `most` so many, evenly spaced."""
        if most is None:
            starts = np.arange(self.batch_size, len(examples), self.batch_size)
            rows = np.split(np.arange(len(examples)), starts)
        else:
            sample = np.unique(examples.spaced(most))
            rows = np.array_split(sample, math.ceil(len(sample) / SAMPLED_VAL_BATCH))
        batches = OrderedBatches(examples, rows)
        return DataLoader(batches, batch_size=None, num_workers=self.num_workers)

    def val_dataloader(self) -> DataLoader[Batch] | list[Any]:
        """Return the val windows in order, or an empty list, with which Lightning skips val."""
        val = self._split("val")
        return self._ordered_loader(val, self.val_windows) if len(val) else []

    def test_dataloader(self) -> DataLoader[Batch]:
        """Return the test windows that have a reference, in order."""
        return self._ordered_loader(self._nonempty("test"))

    def predict_dataloader(self) -> DataLoader[Batch]:
        """Return every accepted window of every split, in order. None is given a cuff reading."""
        return self._ordered_loader(self._nonempty("all"))

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, _: int) -> Batch:
        """Move the tensors, and spare Lightning its slow walk through the lists of names."""
        return {
            name: _moved(value, device) if isinstance(value, Tensor) else value
            for name, value in batch.items()
        }

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Crop and augment a training batch, and then call the module's own hook of this name.

        Lightning would skip that one in favour of ours.
        """
        if self.trainer is None:
            return batch
        module = self.trainer.lightning_module
        if self.trainer.training:
            batch = self._training_views(batch, getattr(module, "views_per_window", 1))
        return module.on_after_batch_transfer(batch, dataloader_idx)

    def _training_views(self, batch: Batch, count: int) -> Batch:
        """Return `count` differently cropped and augmented copies of a batch, joined into one."""
        fs_hz = self._split("train").fs_hz
        views = [training_view(batch, self.crop_samples, self.augment, fs_hz) for _ in range(count)]
        if count == 1:
            return views[0]
        names = [name for name, value in batch.items() if isinstance(value, Tensor)]
        return batch | {name: torch.cat([view[name] for view in views]) for name in names}


def _moved(values: Tensor, device: torch.device) -> Tensor:
    """Return a tensor on the device. Apple's GPUs have no float64, which `start_s` is in."""
    if device.type == "mps" and values.dtype == torch.float64:
        values = values.float()
    return values.to(device)
