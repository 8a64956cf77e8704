"""The LightningModule: one stage of one network."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from ppg2abp.data.batches import Batch
from ppg2abp.dsp.reference import measure
from ppg2abp.errors import UserError
from ppg2abp.models.network import Scaled
from ppg2abp.training.components import Components
from ppg2abp.training.losses import own_losses, standard_batch


class StageModule(LightningModule):
    """It logs under `prefix`. With `selects`, the val error may steer it."""

    views = 1  # of each training window

    def __init__(
        self, model: Scaled, components: Components, seed: int, prefix: str, selects: bool
    ) -> None:
        super().__init__()
        self.model, self.components = model, components
        self.seed, self.prefix, self.selects = seed, prefix, selects

    @property
    def monitor(self) -> str:
        return self.prefix + ("val/error" if self.selects else "train/loss")

    def terms(self, batch: Batch) -> dict[str, Tensor]:
        """The parts of the loss, by the names that they are logged under."""
        raise NotImplementedError

    def kept_weights(self) -> dict[str, Tensor]:
        return self.model.state_dict()

    def on_train_epoch_start(self) -> None:
        # A resumed run then draws what an unbroken one would have.
        entropy = np.random.SeedSequence([self.seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        # A term that only frozen weights reach is a constant.
        terms = {name: value for name, value in self.terms(batch).items() if value.requires_grad}
        if not terms:
            raise UserError("No trainable weight reaches the loss. Freeze less, or check the loss.")
        loss = torch.stack(list(terms.values())).sum()
        if not loss.isfinite():
            remedy = "Lower training.lr"
            if unknown := [name for name in self.model.inputs.names if batch[name].isnan().any()]:
                remedy += f", or have forward replace the NaN in {', '.join(unknown)}"
            raise UserError(f"The training loss is no longer finite. {remedy}.")
        self._log("train", terms | {"loss": loss}, 1)
        return loss

    def _log(self, part: str, values: dict[str, Tensor], windows: int) -> None:
        named = {f"{self.prefix}{part}/{name}": value for name, value in values.items()}
        self.log_dict(named, on_step=False, on_epoch=True, batch_size=windows, sync_dist=True)

    def configure_optimizers(self) -> Any:
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not trainable:
            raise UserError("The model has no weight left to train. Freeze less of it.")
        steps = int(max(1, self.trainer.estimated_stepping_batches))
        return self.components.make_optimizers(trainable, steps, self.monitor)


class PressureModule(StageModule):
    """Learns from the reference, and remembers the weights of its best validation epoch."""

    def __init__(self, *stage: Any, fs_hz: float) -> None:
        super().__init__(*stage)
        self.fs_hz, self.loss = fs_hz, self.components.make_loss()
        self.best_error = math.inf
        self.best_weights: dict[str, Tensor] | None = None

    def terms(self, batch: Batch) -> dict[str, Tensor]:
        out = self.model.unit(batch)
        found = self.loss(out, batch=standard_batch(batch, self.model))
        terms = found if isinstance(found, Mapping) else {"main": found}
        if not all(isinstance(value, Tensor) for value in terms.values()):
            raise UserError("The loss must return a tensor, or a dict of them. Correct it.")
        own = own_losses(out, self.components.settings.head_weight)
        return {name: value.mean() for name, value in terms.items()} | own

    def kept_weights(self) -> dict[str, Tensor]:
        stops_early = self.selects and self.components.settings.patience is not None
        return self.best_weights if stops_early and self.best_weights else super().kept_weights()

    def validation_step(self, batch: Batch, batch_index: int) -> Tensor:
        """SBP and DBP, for callbacks."""
        out = self.model(batch)
        truth, abp = batch["pressures"], batch["abp"]
        if "sbp" not in out:
            measured = measure(out["abp"].float().cpu().numpy(), self.fs_hz)
            out["sbp"], out["dbp"], _ = torch.from_numpy(measured).to(truth).T
        found = {}
        for column, name in enumerate(("sbp", "dbp")):
            found[f"{name}_mae"] = (out[name] - truth[:, column]).abs().mean()
            found[f"{name}_mae_mean"] = (self.model.centre[column] - truth[:, column]).abs().mean()
        if "abp" in out:
            found["waveform_mae"] = (out["abp"] - abp).abs().nanmean().nan_to_num()
            found["waveform_mae_mean"] = (self.model.centre[2] - abp).abs().nanmean().nan_to_num()
        errors = [value for name, value in found.items() if name.endswith("_mae")]
        self._log("val", found | {"error": torch.stack(errors).mean()}, len(truth))
        return torch.stack([out["sbp"], out["dbp"]], 1)

    def on_validation_end(self) -> None:
        error = float(self.trainer.callback_metrics.get(self.monitor, math.inf))
        if error < self.best_error and not self.trainer.sanity_checking:
            weights = self.model.state_dict().items()
            self.best_weights = {name: value.detach().cpu().clone() for name, value in weights}
            self.best_error = error

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"] = (self.best_error, self.best_weights)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best_error, self.best_weights = checkpoint["best"]
