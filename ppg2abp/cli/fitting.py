"""A training loop from a config, with its progress on the terminal."""

import ctypes
import sys
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from ppg2abp.cli.config import Config
from ppg2abp.cli.console import say
from ppg2abp.cli.inputs import section
from ppg2abp.data.augment import Augment
from ppg2abp.training.loop import Loop
from ppg2abp.training.settings import Training


class _EpochLines(Callback):
    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        logged = {
            name.removeprefix(module.prefix): float(value)
            for name, value in trainer.callback_metrics.items()
        }
        line = f"{module.prefix.replace('/', ' ')}epoch {trainer.current_epoch + 1}"
        line += f" of {trainer.max_epochs}: loss {logged.get('train/loss', float('nan')):.3f}"
        for label, name in (("SBP", "sbp"), ("DBP", "dbp"), ("waveform", "waveform")):
            if mae := logged.get(f"val/{name}_mae"):
                line += f", val {label} {mae:.1f} (mean {logged[f'val/{name}_mae_mean']:.1f})"
        say(line)


def _keep_freed_memory() -> None:
    """glibc hands large blocks back after every step, and faulting them in again is slow."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(-1, 2**28)  # M_TRIM_THRESHOLD
        mallopt(-3, 2**25)  # M_MMAP_THRESHOLD


def make_loop(config: Config, folder: Path) -> Loop:
    _keep_freed_memory()
    settings, augment = section(Training, config, "training"), section(Augment, config, "augment")
    return Loop(settings, config["trainer"], augment, config["seed"], folder, [_EpochLines()], say)
