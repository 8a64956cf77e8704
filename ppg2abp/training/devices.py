"""A Lightning Trainer from the `trainer` section: one device or many, quiet, with safe files."""

import logging
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ppg2abp.errors import UserError, unknown
from ppg2abp.inference.tensor_files import save_tensors

STRATEGIES = ("auto", "ddp")


class AtomicIO(TorchCheckpointIO):
    # Lightning stages its file in the system's temporary folder, and a move across disks can tear.
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        save_tensors(checkpoint, Path(path))


def _environment() -> list[Any]:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return []
    # Left to itself, Lightning takes any process inside a Slurm job for one of its tasks.
    if os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1":
        return [SLURMEnvironment(auto_requeue=False)]
    return [LightningEnvironment()]


def make_trainer(settings: dict[str, Any], **own: Any) -> Trainer:
    """`settings` are the user's arguments of Trainer, and `own` the caller's."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    has_gpu = torch.cuda.is_available() or torch.backends.mps.is_available()
    if settings.get("accelerator") in ("gpu", "cuda") and not has_gpu:
        raise UserError(
            f"No GPU is visible to torch {torch.__version__}. Install a build of torch for your "
            "GPU, or use trainer=cpu (trainer=ddp_cpu for two processes)."
        )
    if (strategy := settings.get("strategy", "auto")) not in STRATEGIES:
        raise unknown("trainer.strategy", strategy, STRATEGIES)
    fixed: dict[str, Any] = {
        "strategy": "auto",
        "logger": False,
        "enable_progress_bar": any(isinstance(c, ProgressBar) for c in own.get("callbacks", ())),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "reload_dataloaders_every_n_epochs": 1,
    }

    def build(**more: Any) -> Trainer:
        return Trainer(**(settings | fixed | own | more), plugins=[AtomicIO(), *_environment()])

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer = build()
            if trainer.num_devices * trainer.num_nodes == 1:
                return trainer
            # A stage or a head may leave some outputs out of the loss.
            return build(strategy="ddp_find_unused_parameters_true")
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise UserError(f"trainer: {error} Change the setting, or use trainer=cpu.") from error
