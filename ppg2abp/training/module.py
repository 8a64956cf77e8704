"""The LightningModule: one stage of one network."""

import math
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from ppg2abp.data.batches import Batch
from ppg2abp.dsp.reference import measure
from ppg2abp.errors import UserError
from ppg2abp.models.network import Scaled
from ppg2abp.training.losses import losses
from ppg2abp.training.settings import Training

WARM_UP_SHARE = 0.15


class PressureModule(LightningModule):
    """It logs under `prefix`, and keeps the weights of its best validation epoch."""

    def __init__(
        self, model: Scaled, settings: Training, fs_hz: float, seed: int, prefix: str
    ) -> None:
        super().__init__()
        self.model, self.settings, self.fs_hz = model, settings, fs_hz
        self.seed, self.prefix = seed, prefix
        self.best_error = math.inf
        self.best_weights: dict[str, Tensor] | None = None

    @property
    def monitor(self) -> str:
        return f"{self.prefix}val/error"

    def on_train_epoch_start(self) -> None:
        # A resumed run then draws what an unbroken one would have.
        entropy = np.random.SeedSequence([self.seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        terms = losses(
            self.model.unit(batch["ppg"].flatten(0, 1)), batch, self.model, self.settings
        )
        loss = torch.stack(list(terms.values())).sum()
        if not loss.isfinite():
            raise UserError("The training loss is no longer finite. Lower training.lr.")
        self._log("train", terms | {"loss": loss}, 1)
        return loss

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        out = self.model(batch["ppg"][:, 0])
        truth, abp = batch["pressures"][:, 0], batch["abp"][:, 0]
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

    def _log(self, part: str, values: dict[str, Tensor], windows: int) -> None:
        named = {f"{self.prefix}{part}/{name}": value for name, value in values.items()}
        self.log_dict(named, on_step=False, on_epoch=True, batch_size=windows, sync_dist=True)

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

    def configure_optimizers(self) -> Any:
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimiser = torch.optim.AdamW(
            trainable, self.settings.lr, weight_decay=self.settings.weight_decay, foreach=True
        )
        if self.settings.schedule == "constant":
            return optimiser
        steps = max(1, self.trainer.estimated_stepping_batches)
        warm = max(1.0, WARM_UP_SHARE * steps)

        def factor(step: int) -> float:
            cooled = min(1.0, max(0.0, step - warm) / max(1.0, steps - warm))
            return min(1.0, (step + 1) / warm) * (1 + math.cos(math.pi * cooled)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
