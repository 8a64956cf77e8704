"""The `training` section of the config."""

from dataclasses import dataclass, field

from ppg2abp.errors import UserError, unknown

STAGES = {"two": ("approximate", "refine"), "joint": ("joint",)}


@dataclass(frozen=True)
class Training:
    """configs/train.yaml explains each setting."""

    stages: str
    batch_size: int
    group: int
    steps_per_epoch: int | None
    lr: float
    weight_decay: float
    schedule: str
    patience: int | None
    crop_samples: int | None
    subject_balance: float
    level_weight: float
    change_weight: float
    head_weight: float
    folds: int
    val_windows: int
    source_weights: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.stages not in STAGES:
            raise unknown("training.stages", self.stages, STAGES)
        if self.schedule not in ("cosine", "constant"):
            raise unknown("training.schedule", self.schedule, ["cosine", "constant"])
        least = {"batch_size": 2, "group": 1, "steps_per_epoch": 1, "patience": 0}
        least |= {"crop_samples": 256, "val_windows": 1, "folds": 0, "lr": 0, "weight_decay": 0}
        for name, lowest in least.items():
            if (value := getattr(self, name)) is not None and value < lowest:
                raise UserError(f"training.{name}={value} is too small. Use {lowest} or more.")
