"""Time a training step through PressureTask and a datamodule, against a bare PyTorch loop.

python scripts/benchmark_training_step.py [MODEL ...]

Both train copies of one network on the same batches, with the same loss and optimiser. The bare
loop has its batches ready in memory. They take turns, and each round gives a ratio of CPU times.
"""

import copy
import logging
import statistics
import sys
import time
import warnings
from typing import Any

import lightning
import torch

import ppg2abp
from ppg2abp.datamodules import SimulatedDataModule
from ppg2abp.models.network import Scaled
from ppg2abp.training.losses import PressureLoss, own_losses, standard_batch

STEPS, ROUNDS, BATCH_SIZE = 20, 7, 128
LIMIT = 1.15


class Turns(lightning.Callback):
    """Times each epoch of the Trainer, and after it the bare loop on that epoch's batches."""

    def __init__(self, datamodule: SimulatedDataModule) -> None:
        self.datamodule = datamodule
        self.ours_s: list[float] = []
        self.bare_s: list[float] = []

    def on_train_start(self, trainer: Any, task: Any) -> None:
        self.bare_model = copy.deepcopy(task.model)
        self.optimizer = task.make_optimizer(self.bare_model.parameters())

    def on_train_epoch_start(self, *_: Any) -> None:
        self.started_s = time.process_time()

    def on_train_epoch_end(self, *_: Any) -> None:
        self.ours_s.append(time.process_time() - self.started_s)
        loader = self.datamodule.train_dataloader()  # it starts at the Trainer's current epoch
        batches = [standard_batch(batch, self.bare_model) for batch in loader]
        self.bare_s.append(bare_loop_s(self.bare_model, self.optimizer, batches))


def bare_loop_s(model: Scaled, optimizer: torch.optim.Optimizer, batches: list[Any]) -> float:
    """Train on batches whose targets are already standardised, and return the CPU seconds."""
    loss, started_s = PressureLoss(), time.process_time()
    for batch in batches:
        outputs = model.network(batch["ppg"])
        terms = loss(outputs, batch) | own_losses(outputs, head_weight=1.0)
        optimizer.zero_grad()
        torch.stack(list(terms.values())).sum().backward()
        optimizer.step()
    return time.process_time() - started_s


def measure(name: str) -> float:
    """Print one network's times for a step, and return the median ratio of ours to the bare."""
    datamodule = SimulatedDataModule(BATCH_SIZE, steps_per_epoch=STEPS)
    turns = Turns(datamodule)
    quiet: Any = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=ROUNDS + 1,  # the first warms up
        limit_val_batches=0,
        enable_model_summary=False,
        callbacks=[turns],
        **quiet,
    )
    trainer.fit(ppg2abp.PressureTask(ppg2abp.create_model(name)), datamodule)
    ours_s, bare_s = turns.ours_s[1:], turns.bare_s[1:]
    ratios = [ours / bare for ours, bare in zip(ours_s, bare_s, strict=True)]
    ours_ms, bare_ms = (1000 * statistics.median(each) / STEPS for each in (ours_s, bare_s))
    print(
        f"{name}: {ours_ms:.0f} ms a step, bare {bare_ms:.0f} ms; ratio "
        f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}), limit {LIMIT}"
    )
    return statistics.median(ratios)


if __name__ == "__main__":
    torch.set_num_threads(1)  # a waiting thread would count as CPU time
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    worst = max(measure(name) for name in sys.argv[1:] or ["cascade", "resnet"])
    sys.exit(worst > LIMIT)
