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
#: The arguments of Trainer that a command sets itself, each with what to use instead.
OWN_ARGUMENTS = {
    "logger": "choose one with logger=NAME",
    "default_root_dir": "set output_dir",
}


class AtomicIO(TorchCheckpointIO):
    """Writes Lightning's checkpoints whole or not at all.

    Lightning stages its file in the system's temporary folder, and a move across disks can tear.
    """

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        """Write the checkpoint beside `path` and then rename it, so that no kill tears it."""
        save_tensors(checkpoint, Path(path))


def _cluster_plugins() -> list[Any]:
    """Return the plug-in that tells Lightning who started the processes: torchrun, srun or we."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return []  # Lightning finds torchrun by itself
    # Left to itself, Lightning takes any process inside a Slurm job for one of its tasks.
    if os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1":
        return [SLURMEnvironment(auto_requeue=False)]
    return [LightningEnvironment()]


def _check_hardware(settings: dict[str, Any]) -> None:
    """Refuse a GPU that is not there, and a strategy that a command cannot follow."""
    has_gpu = torch.cuda.is_available() or torch.backends.mps.is_available()
    if settings.get("accelerator") in ("gpu", "cuda") and not has_gpu:
        raise UserError(
            f"No GPU is visible to torch {torch.__version__}. Install a build of torch for your "
            "GPU, or use trainer=cpu (trainer=ddp_cpu for two processes)."
        )
    if (strategy := settings.get("strategy", "auto")) not in STRATEGIES:
        raise unknown("trainer.strategy", strategy, STRATEGIES)


def make_trainer(settings: dict[str, Any], **own: Any) -> Trainer:
    """Build a quiet Trainer from the user's `settings` and the caller's `own` arguments."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    _check_hardware(settings)
    defaults = {
        "enable_progress_bar": any(isinstance(c, ProgressBar) for c in own.get("callbacks", ())),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,  # each process validates on every val window
    }
    arguments: dict[str, Any] = defaults | settings | {"logger": False} | own

    def build(strategy: str) -> Trainer:
        """Build the Trainer from the merged arguments, with this strategy and our plug-ins."""
        arguments["strategy"] = strategy
        return Trainer(**arguments, plugins=[AtomicIO(), *_cluster_plugins()])

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer = build("auto")
            if trainer.num_devices * trainer.num_nodes == 1:
                return trainer
            # A stage or a head may leave some outputs out of the loss.
            return build("ddp_find_unused_parameters_true")
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise UserError(f"trainer: {error} Change the setting, or use trainer=cpu.") from error
