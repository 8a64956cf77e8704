"""What a dashboard gets beyond curves.csv: each step's figures, and the val agreement."""

import time
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer


def agreement(estimate: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Return the mean error, its SD and the correlation, leaving out what is undefined."""
    found = {"me": np.mean(estimate - truth)}
    if len(truth) > 1:
        found["sd"] = np.std(estimate - truth, ddof=1)
    if np.ptp(estimate) and np.ptp(truth):
        found["r"] = np.corrcoef(estimate, truth)[0, 1]
    return {name: float(value) for name, value in found.items()}


class Diagnostics(Callback):
    """Logs the loss, gradient norm and speed every `log_every_n_steps`, and the val agreement."""

    def __init__(self) -> None:
        """Start with no gradient measured and no val estimates."""
        self.grad_norm: float | None = None
        self.estimates: list[torch.Tensor] = []
        self.truths: list[torch.Tensor] = []
        self._restart_clock()

    def _restart_clock(self) -> None:
        """Start a new count of windows and seconds, from which the speed is taken."""
        self.windows, self.since_s = 0, time.perf_counter()

    def _log(self, trainer: Trainer, values: dict[str, float]) -> None:
        """Send figures to the Trainer's loggers, under the current step."""
        for logger in trainer.loggers:
            logger.log_metrics(values, trainer.global_step)

    def on_train_epoch_start(self, *_: Any) -> None:
        """Restart the clock, so that the time between epochs does not lower the speed."""
        self._restart_clock()

    def on_before_optimizer_step(self, trainer: Any, module: Any, optimizer: Any) -> None:
        """Measure the gradient's norm, if this step is one that gets logged."""
        if (trainer.global_step + 1) % max(trainer.log_every_n_steps, 1) == 0:
            grads = [each.grad for each in module.parameters() if each.grad is not None]
            self.grad_norm = float(torch.nn.utils.get_total_norm(grads))

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Count the batch's windows, and log the step's figures if its gradient was measured."""
        self.windows += len(batch["ppg"]) // module.views_per_window * trainer.world_size
        if self.grad_norm is None:
            return
        values = {
            "train/loss_step": float(outputs["loss"]) * trainer.accumulate_grad_batches,
            "train/grad_norm": self.grad_norm,
            "train/windows_per_s": self.windows / (time.perf_counter() - self.since_s),
        }
        self._log(trainer, values)
        self.grad_norm = None
        self._restart_clock()

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Keep the batch's estimated SBP and DBP, with the true ones."""
        self.estimates.append(outputs.float().cpu())
        self.truths.append(torch.stack([batch["sbp"], batch["dbp"]], dim=1).cpu())

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        """Log how the val estimates agree with the truth, unless this was only a sanity check."""
        estimates, truths = (torch.cat(x).double().numpy() for x in (self.estimates, self.truths))
        self.estimates, self.truths = [], []
        if not trainer.sanity_checking:
            for column, target in enumerate(("sbp", "dbp")):
                figures = agreement(estimates[:, column], truths[:, column])
                self._log(trainer, {f"val/{target}_{k}": value for k, value in figures.items()})
        self._restart_clock()
