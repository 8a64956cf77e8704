"""What a dashboard gets beyond curves.csv: each step's figures, and the val agreement."""

import time
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer


def agreement(estimate: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Mean error, its SD and the correlation. What is undefined is left out."""
    found = {"me": np.mean(estimate - truth)}
    if len(truth) > 1:
        found["sd"] = np.std(estimate - truth, ddof=1)
    if np.ptp(estimate) and np.ptp(truth):
        found["r"] = np.corrcoef(estimate, truth)[0, 1]
    return {name: float(value) for name, value in found.items()}


class Diagnostics(Callback):
    """It writes to the Trainer's logger, every `log_every_n_steps` and after each validation."""

    def __init__(self) -> None:
        self.grad_norm: float | None = None
        self.pairs: list[torch.Tensor] = []
        self._restart_clock()

    def _restart_clock(self) -> None:
        self.windows, self.since_s = 0, time.perf_counter()

    def _log(self, trainer: Trainer, values: dict[str, float]) -> None:
        for logger in trainer.loggers:
            logger.log_metrics(values, trainer.global_step)

    def on_train_epoch_start(self, *_: Any) -> None:
        self._restart_clock()

    def on_before_optimizer_step(self, trainer: Any, module: Any, optimizer: Any) -> None:
        if (trainer.global_step + 1) % max(trainer.log_every_n_steps, 1) == 0:
            grads = [each.grad for each in module.parameters() if each.grad is not None]
            self.grad_norm = float(torch.nn.utils.get_total_norm(grads))

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.windows += len(batch["ppg"]) // module.views * trainer.world_size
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

    def on_validation_batch_end(self, *arguments: Any, **_: Any) -> None:
        outputs, batch = arguments[2:4]
        self.pairs.append(torch.stack([outputs.float(), batch["pressures"][:, :2]]).cpu())

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        by_target, self.pairs = torch.cat(self.pairs, 1).permute(2, 0, 1).double().numpy(), []
        values = {
            f"val/{target}_{name}": value
            for target, pair in zip(("sbp", "dbp"), by_target, strict=True)
            for name, value in agreement(*pair).items()
        }
        self._log(trainer, values)
        self._restart_clock()
