"""The callbacks that make a command's training repeatable, and keep its best epoch."""

import math
import signal
import threading
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from torch import Tensor


class SeedEachEpoch(Callback):
    """Seeds torch anew for each epoch, so that a resumed run draws what an unbroken one would."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        """Seed torch from the run's seed, the epoch and this process's rank."""
        entropy = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))


class BestEpoch(Callback):
    """Remembers the network's `weights` from the epoch with the lowest val error."""

    def __init__(self) -> None:
        """Start with no epoch validated, so that the first one counts as the best."""
        self.error = math.inf
        self.weights: dict[str, Tensor] | None = None

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        """Copy the weights if this validation is the best so far."""
        error = float(trainer.callback_metrics.get(task.monitor, math.inf))
        if error < self.error and not trainer.sanity_checking:
            state = task.model.state_dict()
            self.weights = {name: value.detach().cpu().clone() for name, value in state.items()}
            self.error = error

    def on_save_checkpoint(self, trainer: Trainer, task: Any, checkpoint: dict[str, Any]) -> None:
        """Store the best val error and its weights, so that a resumed run still knows them."""
        checkpoint["best"] = (self.error, self.weights)

    def on_load_checkpoint(self, trainer: Trainer, task: Any, checkpoint: dict[str, Any]) -> None:
        """Restore the best val error and its weights from before an interruption."""
        self.error, self.weights = checkpoint.get("best", (math.inf, None))


class LeaveSigterm(Callback):
    """Leaves SIGTERM to a launcher that handles or ignores it, as submitit does.

    Lightning would stop the training on it, before the launcher could queue the job again.
    """

    def __init__(self) -> None:
        """Note how this process treats SIGTERM, before Lightning installs its own handler."""
        self.launchers_handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        """Put back the handler that Lightning has just replaced, unless it was the default."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and self.launchers_handler not in (signal.SIG_DFL, None):
            signal.signal(signal.SIGTERM, self.launchers_handler)

    def on_sanity_check_start(self, *_: Any) -> None:
        """Put the launcher's SIGTERM handler back already, as this check comes before training."""
        self.on_train_start()
