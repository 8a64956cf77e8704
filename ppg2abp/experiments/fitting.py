"""The settings of training, and a training loop from them."""

import ctypes
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt

from ppg2abp.data.augment import Augment
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config, ScoringSettings
from ppg2abp.models.build import arguments_of, build, is_built_in, model_class
from ppg2abp.models.estimator import Estimator
from ppg2abp.training.settings import Training
from ppg2abp.validation import check_arguments

if TYPE_CHECKING:
    from ppg2abp.training.loop import Loop


class TrainerSettings(BaseModel):
    """Lightning checks the rest of its Trainer's arguments itself."""

    model_config = ConfigDict(extra="allow")

    max_epochs: PositiveInt | Annotated[int, Field(ge=-1, le=-1)] = 1
    max_steps: int = -1
    num_nodes: PositiveInt = 1


def _keep_freed_memory() -> None:
    """glibc hands large blocks back after every step, and faulting them in again is slow."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(-1, 2**28)  # M_TRIM_THRESHOLD
        mallopt(-3, 2**25)  # M_MMAP_THRESHOLD


class FittingSettings(ScoringSettings):
    """configs/fitting.yaml, and the groups that `train` and `compare` share."""

    seed: NonNegativeInt
    training: Training
    augment: Augment
    trainer: TrainerSettings
    preprocess: Preprocess
    quality: Config | None = None

    def loop(self, folder: Path) -> "Loop":
        # Lightning is slow to import, and regressions do without it.
        from ppg2abp.training.curves import EpochLines
        from ppg2abp.training.loop import Loop

        _keep_freed_memory()
        trainer, lines = self.trainer.model_dump(exclude_unset=True), EpochLines(say)
        return Loop(self.training, trainer, self.augment, self.seed, folder, [lines], say)


def checked_model(config: Config) -> Estimator:
    if is_built_in(str(config.get("_target_"))):
        check_arguments(model_class(config), arguments_of(config), "model")
    return build(config)
