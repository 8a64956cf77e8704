"""The `training` section of the config."""

from dataclasses import dataclass, field
from typing import Literal

from ppg2abp.errors import UserError

STAGES = {"two": ("approximate", "refine"), "joint": ("joint",)}


@dataclass(frozen=True)
class Training:
    """configs/fitting.yaml explains each setting."""

    stages: Literal["two", "joint"]
    batch_size: int
    group: int
    steps_per_epoch: int | None
    lr: float
    weight_decay: float
    schedule: Literal["cosine", "constant"]
    patience: int | None
    crop_samples: int | None
    subject_balance: float
    level_weight: float
    change_weight: float
    head_weight: float
    folds: int
    val_windows: int
    source_weights: dict[str, float] = field(default_factory=dict)
    encoder: str | None = None
    encoder_from: str | None = None
    pretrain_epochs: int = 0
    freeze_encoder: bool = False

    def __post_init__(self) -> None:
        least = {"batch_size": 2, "group": 1, "steps_per_epoch": 1, "patience": 0}
        least |= {"crop_samples": 256, "val_windows": 1, "folds": 0, "lr": 0, "weight_decay": 0}
        least |= {"pretrain_epochs": 0}
        for name, lowest in least.items():
            if (value := getattr(self, name)) is not None and value < lowest:
                raise UserError(f"training.{name}={value} is too small. Use {lowest} or more.")
