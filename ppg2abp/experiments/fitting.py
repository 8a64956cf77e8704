"""The settings of training, and a training loop from them."""

import ctypes
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import torch
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt, field_validator

from ppg2abp.data.augment import Augment
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import UserError
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config, DataSettings, ScoringSettings
from ppg2abp.inference.trust import remember
from ppg2abp.models.build import build, model_class
from ppg2abp.models.estimator import Estimator
from ppg2abp.targets import arguments_of, nodes, parameters
from ppg2abp.training.settings import Training
from ppg2abp.training.transfer import Pretrained
from ppg2abp.validation import check_arguments

if TYPE_CHECKING:
    from ppg2abp.training.loop import Loop

AUGMENT = "ppg2abp.data.augment.Augment"


class TrainerSettings(BaseModel):
    """Lightning checks the rest of its Trainer's arguments itself."""

    model_config = ConfigDict(extra="allow")

    max_epochs: PositiveInt | Annotated[int, Field(ge=-1, le=-1)] = 1
    max_steps: int = -1
    num_nodes: PositiveInt = 1
    callbacks: Any = Field(None, exclude=True)  # they join those of the group `callbacks`

    @property
    def arguments(self) -> dict[str, Any]:
        """Return the settings that were given, as arguments of Lightning's Trainer."""
        return self.model_dump(exclude_unset=True)

    def gpu(self) -> torch.device | None:
        """Return the GPU that these settings train on, or None for the CPU."""
        if self.arguments.get("accelerator") == "cpu":
            return None
        from ppg2abp.training.devices import make_trainer  # Lightning is slow to import

        device = make_trainer(self.arguments).strategy.root_device
        return None if device.type == "cpu" else device


def _keep_freed_memory() -> None:
    """Have glibc keep freed memory. Faulting large blocks in again at every step is slow."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(-1, 2**28)  # M_TRIM_THRESHOLD
        mallopt(-3, 2**25)  # M_MMAP_THRESHOLD


class LoopSettings(DataSettings):
    """configs/fitting.yaml, and the groups that every command that trains shares."""

    seed: NonNegativeInt
    training: Training
    loss: Config
    optimizer: Config
    scheduler: Config | None
    augment: Config
    callbacks: Config | list[Config] | None
    trainer: TrainerSettings
    preprocess: Preprocess
    quality: Config | None = None

    @field_validator("augment")
    @classmethod
    def _check_augment(cls, augment: Config) -> Config:
        """Check the settings of our own augmentation, which is meant if no `_target_` is named."""
        if augment.get("_target_", AUGMENT) == AUGMENT:
            for key in arguments_of(augment).keys() - parameters(Augment).keys():
                raise UserError(f"Unknown setting 'augment.{key}'. See --help for the settings.")
            check_arguments(Augment, augment, "augment")
        return {"_target_": AUGMENT} | augment

    def encoder_key(self) -> str:
        """Return a hash of the file that `training.encoder_from` names, or "" without one."""
        return Pretrained.fingerprint(self.training.encoder_from)

    def loop(self, folder: Path) -> "Loop":
        """Build and check the training loop of these settings, which resumes from `folder`."""
        # Lightning is slow to import, and regressions do without it.
        from ppg2abp.training.components import Components
        from ppg2abp.training.curves import EpochLines
        from ppg2abp.training.loop import Loop

        _keep_freed_memory()
        components = Components(
            self.training,
            self.loss,
            self.optimizer,
            self.scheduler or {},
            self.augment,
            [self.callbacks, self.trainer.callbacks],
        )
        return Loop(components, self.trainer.arguments, self.seed, folder, [EpochLines(say)], say)


class FittingSettings(LoopSettings, ScoringSettings):
    """What `train` and `compare` share."""


def checked_model(config: Config) -> Estimator:
    """Check a model's config, and build the unfitted model.

    The user has named its code themselves, so checkpoints may run that code from now on.
    """
    for node in nodes(config):
        if str(node["_target_"]).startswith("ppg2abp."):
            plain = {key: value for key, value in node.items() if not any(nodes(value))}
            check_arguments(model_class(node), plain, "model")
    model = build(config)
    remember(config)
    return model
