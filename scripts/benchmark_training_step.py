"""Time a training step: PressureTask against a bare PyTorch loop, and pulse heads against none.

python scripts/benchmark_training_step.py [--markdown FILE]

Each pair trains on the same batches, with the same loss and optimiser. A bare loop has its batches
ready in memory. They take turns, and each round gives a ratio of CPU times.
"""

import copy
import logging
import statistics
import time
import warnings
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from result_tables import Tables, run

import ppg2abp
from ppg2abp.datamodules import SimulatedDataModule
from ppg2abp.models.network import Scaled
from ppg2abp.training.losses import PressureLoss, own_losses, standard_batch

STEPS, ROUNDS, BATCH_SIZE = 10, 7, 128
LIMIT, HEADS_LIMIT = 1.15, 1.3
Row = tuple[list[object], bool]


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


def task_beside_bare(name: str) -> Row:
    """Return one network's times for a step, and the median ratio of ours to the bare."""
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
    return row(f"`{name}` in `PressureTask`, over a bare loop", turns.ours_s, turns.bare_s, LIMIT)


def heads_beside_none(name: str) -> Row:
    """Return the times of a bare step with both pulse heads and with none, and their ratio."""
    datamodule = SimulatedDataModule(BATCH_SIZE, steps_per_epoch=STEPS)
    datamodule.setup("fit")
    loops = []
    for heads in (["sine", "sech"], []):
        task = ppg2abp.PressureTask(ppg2abp.create_model(name, heads=heads))
        task.model.centre[:], task.model.spread[:] = torch.tensor([120, 70, 90]), 15
        batches = [standard_batch(batch, task.model) for batch in datamodule.train_dataloader()]
        loops.append((task.model, task.make_optimizer(task.parameters()), batches))
    rounds = [[bare_loop_s(*loop) for loop in loops] for _ in range(ROUNDS + 1)]
    return row(f"`{name}` with both heads, over none", *zip(*rounds, strict=True), HEADS_LIMIT)


def row(label: str, times_s: Sequence[float], other_times_s: Sequence[float], limit: float) -> Row:
    """Set two loops' times side by side, without the first round, which warms up."""
    times_s, other_times_s = times_s[1:], other_times_s[1:]
    ratio = statistics.median(a / b for a, b in zip(times_s, other_times_s, strict=True))
    times_ms = (1000 * statistics.median(each) / STEPS for each in (times_s, other_times_s))
    cells = [label, " / ".join(f"{each:.0f}" for each in times_ms), limit, f"{ratio:.2f}"]
    return cells, ratio <= limit


def benchmark(tables: Tables) -> None:
    torch.set_num_threads(1)  # a waiting thread would count as CPU time
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    rows = [*map(task_beside_bare, ["cascade", "resnet"])]
    rows += map(heads_beside_none, ["cascade", "cascade_heads"])
    tables.add([f"A training step of {BATCH_SIZE} windows", "ms", "Limit", "Ratio"], rows)


if __name__ == "__main__":
    run(benchmark, __doc__, on_data=False)
