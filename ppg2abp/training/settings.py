"""The `training` section of the config."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

STAGES = {"two": ("approximate", "refine"), "joint": ("joint",)}


@dataclass(frozen=True)
class Training:
    """configs/fitting.yaml explains each setting, and `validation.validated` checks them."""

    stages: Literal["two", "joint"]
    batch_size: Annotated[int, Field(ge=2)]
    group: PositiveInt
    steps_per_epoch: PositiveInt | None
    lr: NonNegativeFloat
    weight_decay: NonNegativeFloat
    schedule: Literal["cosine", "constant"]
    patience: NonNegativeInt | None
    crop_samples: Annotated[int, Field(ge=256)] | None
    subject_balance: float
    level_weight: float
    change_weight: float
    head_weight: float
    folds: NonNegativeInt
    val_windows: PositiveInt
    source_weights: dict[str, float] = field(default_factory=dict)
    encoder: str | None = None
    encoder_from: str | None = None
    pretrain_epochs: NonNegativeInt = 0
    freeze_encoder: bool = False
