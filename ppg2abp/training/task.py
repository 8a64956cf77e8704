"""The LightningModules: what all training shares, and the public task that learns pressures."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from ppg2abp.data.batches import NAMES, Batch
from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.inputs import Inputs
from ppg2abp.dsp.reference import measure
from ppg2abp.errors import UserError
from ppg2abp.models.build import inputs_of
from ppg2abp.models.in_mmhg import InMmHg
from ppg2abp.models.network import Scaled
from ppg2abp.targets import parameters
from ppg2abp.training.datamodule import PPGDataModule
from ppg2abp.training.losses import as_batch_loss, head_curves, own_losses, standard_batch
from ppg2abp.training.scaling import fit_scaling, fit_scaling_on_items
from ppg2abp.training.schedules import warm_cosine

MakeOptimizer = Callable[[Iterable[nn.Parameter]], Optimizer]
MakeScheduler = Callable[..., Any]


class NetworkTask(LightningModule):
    """Minimises the sum of the `terms` that a subclass gives, and logs each of them.

    `ppg2abp train` sets `prefix`, which starts every logged name, and `selects`, which says
    whether the val error may steer the training.
    """

    views_per_window = 1

    def __init__(
        self, model: Scaled, optimizer: MakeOptimizer, scheduler: MakeScheduler | None
    ) -> None:
        """Keep the network with its scaling, and the functions that make what optimises it."""
        super().__init__()
        self.model, self.make_optimizer, self.make_scheduler = model, optimizer, scheduler
        self.prefix, self.selects = "", True
        self.further_curves: dict[str, Tensor] = {}  # of this step, logged beside its terms

    @property
    def inputs(self) -> Inputs:
        """Return what the network takes, which a datamodule then puts into its batches."""
        return self.model.inputs

    @property
    def monitor(self) -> str:
        """Return the logged name that early stopping and a plateau scheduler follow."""
        return self.prefix + ("val/error" if self.selects else "train/loss")

    def terms(self, batch: Batch) -> dict[str, Tensor]:
        """Return the parts of the loss, by the names that they are logged under."""
        raise NotImplementedError

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        """Return the sum of the loss's terms, and stop with an explanation if it cannot train."""
        # A term that only frozen weights reach is a constant.
        terms = {name: value for name, value in self.terms(batch).items() if value.requires_grad}
        if not terms:
            raise UserError("No trainable weight reaches the loss. Freeze less, or check the loss.")
        loss = torch.stack(list(terms.values())).sum()
        if not loss.isfinite():
            remedy = "Lower training.lr"
            if unknown := [name for name in self.inputs.names if batch[name].isnan().any()]:
                remedy += f", or have forward replace the NaN in {', '.join(unknown)}"
            raise UserError(f"The training loss is no longer finite. {remedy}.")
        self._log("train", terms | self.further_curves | {"loss": loss}, 1)
        wrapper = self.trainer.model
        if isinstance(wrapper, DistributedDataParallel) and not wrapper.find_unused_parameters:
            # Plain DDP fails unless every weight gets a gradient, and a network may skip some.
            loss = loss + 0 * sum(each.sum() for each in self.parameters() if each.requires_grad)
        return loss

    def _log(self, part: str, values: dict[str, Tensor], weight: int) -> None:
        """Log each value's mean over the epoch and all processes, as `part/name`."""
        named = {f"{self.prefix}{part}/{name}": value for name, value in values.items()}
        self.log_dict(named, on_step=False, on_epoch=True, batch_size=weight, sync_dist=True)

    def configure_optimizers(self) -> Any:
        """Make the optimiser for the weights that are not frozen, and its scheduler if any."""
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not trainable:
            raise UserError("The model has no weight left to train. Freeze less of it.")
        optimizer = self.make_optimizer(trainable)
        schedule = self._schedule(optimizer)
        return {"optimizer": optimizer, "lr_scheduler": schedule} if schedule else optimizer

    def _schedule(self, optimizer: Optimizer) -> dict[str, Any] | None:
        """Make the scheduler, as Lightning's `lr_scheduler` dict.

        One that takes `total_steps` moves after each step, and any other after each epoch, unless
        it returns such a dict itself.
        """
        if self.make_scheduler is None:
            return None
        if "total_steps" in parameters(self.make_scheduler):
            steps = self.trainer.estimated_stepping_batches
            total_steps = steps if math.isinf(steps) else max(1, int(steps))
            made, interval = self.make_scheduler(optimizer, total_steps=total_steps), "step"
        else:
            made, interval = self.make_scheduler(optimizer), "epoch"
        schedule = made if isinstance(made, dict) else {"scheduler": made, "interval": interval}
        if isinstance(schedule["scheduler"], ReduceLROnPlateau):
            return schedule | {"monitor": self.monitor, "interval": "epoch", "strict": False}
        return schedule


class PressureTask(NetworkTask):
    """A LightningModule that trains `network` as `ppg2abp train` does, in any Trainer.

    It standardises the targets on the training windows and keeps that scaling, so `task(ppg)`
    answers in mmHg, as `model.module` does. It logs `train/loss`, and for `val` and `test` the
    MAEs beside those of the training mean. `val/error` is the mean of the MAEs.

    - `loss`: a function or module of `(outputs, batch)`, or of `(prediction, target)`.
    - `optimizer`: a function of the weights; by default AdamW with `lr` and `weight_decay`.
    - `scheduler`: a function of the optimiser, and of `total_steps` if it names that; or None.
    - `head_weight`: of the pulse heads' own loss.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: Callable[..., Any] | None = None,
        *,
        lr: float = 0.004,
        weight_decay: float = 0.05,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = warm_cosine,
        head_weight: float = 1.0,
    ) -> None:
        """Wrap the network in a target scaling, which is fitted when the training starts."""
        if not isinstance(network, nn.Module):
            raise UserError(
                f"network is a {type(network).__name__}. Give an nn.Module, such as "
                'ppg2abp.create_model("cascade").'
            )
        model = network if isinstance(network, Scaled) else Scaled(network, inputs_of(network))
        adamw = partial(torch.optim.AdamW, lr=lr, weight_decay=weight_decay, foreach=True)
        super().__init__(model, optimizer or adamw, scheduler)
        self.loss, self.head_weight = as_batch_loss(loss), head_weight
        self._fs_hz = 125.0  # until a data set says otherwise
        self._trained_on: list[Dataset] = []  # for the leak audit

    @property
    def network(self) -> nn.Module:
        """The network that was given. Its own outputs are standardised."""
        return self.model.network

    def forward(self, ppg: Tensor, **inputs: Tensor) -> dict[str, Tensor]:
        """Return `sbp`, `dbp`, `map` and any `abp` in mmHg, as `model.module` does."""
        return InMmHg([self.model], self._fs_hz).forward(ppg, **inputs)

    def setup(self, stage: str) -> None:
        """Fit the target scaling on the train split of one of our datamodules."""
        datamodule = getattr(self.trainer, "datamodule", None)
        if not isinstance(datamodule, PPGDataModule):
            return
        self._fs_hz = datamodule._split("val").fs_hz
        if stage == "fit":
            train = datamodule._nonempty("train")
            self._trained_on.append(train.data)
            if not self.model.has_scaling:
                fit_scaling(self.model, train, datamodule.crop_samples)

    def on_train_start(self) -> None:
        """Fit the target scaling on any other loader's items, such as those of `data.torch`."""
        if not self.model.has_scaling:
            fit_scaling_on_items(self.model, getattr(self.trainer.train_dataloader, "dataset", ()))
            self.model.centre.copy_(self.trainer.strategy.broadcast(self.model.centre.cpu()))
            self.model.spread.copy_(self.trainer.strategy.broadcast(self.model.spread.cpu()))

    def terms(self, batch: Batch) -> dict[str, Tensor]:
        """Return the terms of the loss, and any that the network has worked out itself."""
        outputs = self.model.unit(batch)
        self.further_curves = head_curves(outputs)
        returned = self.loss(outputs, batch=standard_batch(batch, self.model))
        terms = returned if isinstance(returned, Mapping) else {"main": returned}
        if not all(isinstance(value, Tensor) for value in terms.values()):
            raise UserError("The loss must return a tensor, or a dict of them. Correct it.")
        means = {name: value.mean() for name, value in terms.items()}
        return means | own_losses(outputs, self.head_weight)

    def _log_errors(self, part: str, batch: Batch) -> Tensor:
        """Log the batch's MAEs in mmHg, each beside that of always guessing the training mean.

        Return the estimated SBP and DBP as (batch, 2), for callbacks.
        """
        estimates, mean = self.model(batch), self.model.centre
        if "sbp" not in estimates:
            measured = measure(estimates["abp"].float().cpu().numpy(), self._fs_hz)
            estimates["sbp"], estimates["dbp"], _ = torch.from_numpy(measured).to(mean).T
        errors, mean_errors = {}, {}
        for column, name in enumerate(("sbp", "dbp")):
            errors[name] = (estimates[name] - batch[name]).abs().mean()
            mean_errors[name] = (mean[column] - batch[name]).abs().mean()
        if "abp" in estimates:
            abp = batch["abp"].flatten(1)
            errors["waveform"] = (estimates["abp"] - abp).abs().nanmean().nan_to_num()
            mean_errors["waveform"] = (mean[2] - abp).abs().nanmean().nan_to_num()
        figures: dict[str, Tensor] = {}
        for name, error in errors.items():
            figures |= {f"{name}_mae": error, f"{name}_mae_mean": mean_errors[name]}
        figures["error"] = torch.stack(list(errors.values())).mean()
        self._log(part, figures, len(batch["ppg"]))
        return torch.stack([estimates["sbp"], estimates["dbp"]], 1)

    def _check_trained(self) -> None:
        """Refuse to give mmHg before the target scaling is known."""
        if not self.model.has_scaling and not self.trainer.sanity_checking:
            raise UserError(
                "This task has not been trained, so its outputs cannot be put into mmHg. "
                "Fit it first, or give the Trainer a ckpt_path."
            )

    def validation_step(self, batch: Batch, batch_index: int, dataloader_idx: int = 0) -> Tensor:
        """Log a val batch's errors in mmHg, and return its estimated SBP and DBP."""
        self._check_trained()
        return self._log_errors("val", batch)

    def test_step(self, batch: Batch, batch_index: int, dataloader_idx: int = 0) -> Tensor:
        """Log a test batch's errors in mmHg, and return its estimated SBP and DBP."""
        self._check_trained()
        return self._log_errors("test", batch)

    def predict_step(self, batch: Batch, batch_index: int, dataloader_idx: int = 0) -> Batch:
        """Return the estimates in mmHg, with the `record` and `start_s` that name each window."""
        self._check_trained()
        further = {name: batch[name] for name in self.inputs.names if name != "ppg"}
        names = {name: batch[name] for name in (*NAMES, "start_s") if name in batch}
        return names | self(batch["ppg"], **further)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store the sampling rate, which is needed to find the beats in an estimated wave."""
        checkpoint["fs_hz"] = float(self._fs_hz)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the sampling rate of the windows that the task was trained on."""
        self._fs_hz = checkpoint.get("fs_hz", self._fs_hz)
