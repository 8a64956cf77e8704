"""Training one network through its stages, so that a killed run resumes."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from ppg2abp.data.augment import Augment
from ppg2abp.data.batches import Examples
from ppg2abp.errors import UserError
from ppg2abp.inference.checkpoint import is_intact, save_tensors
from ppg2abp.models.network import Scaled
from ppg2abp.training.datamodule import WindowDataModule
from ppg2abp.training.devices import make_trainer
from ppg2abp.training.module import PressureModule
from ppg2abp.training.settings import STAGES, Training

MIN_STEPS = 10  # an epoch, so that a small study trains at all


@dataclass
class Loop:
    """`trainer` holds Lightning's own arguments; `folder` the state that resuming needs."""

    settings: Training
    trainer: dict[str, Any]
    augment: Augment
    seed: int
    folder: Path
    callbacks: list[Callback] = field(default_factory=list)
    say: Callable[[str], None] = lambda _: None

    def __post_init__(self) -> None:
        make_trainer(self.trainer)  # so that a bad setting fails before the data is prepared

    def fit(
        self, model: Scaled, train: Examples, val: Examples, member: int | None, selects: bool
    ) -> None:
        """Unless it `selects` the epoch, `val` is only logged, so that its errors stay unbiased."""
        set_stage = getattr(model.network, "set_stage", None)
        stages = STAGES[self.settings.stages if set_stage else "joint"]
        self._barrier()  # the first process may still be clearing the folder
        for stage in stages:
            names = [f"member{member}"] * (member is not None) + [stage] * (len(stages) > 1)
            if set_stage:
                set_stage(stage)
            done = self._file(names, "done.pt")
            if not self._is_saved(done):
                seed = self.seed + 1000 * (member or 0)
                self._stage(model, train, val, names, seed, selects)
            model.load_state_dict(torch.load(done, map_location="cpu", weights_only=True))
        if set_stage:
            set_stage("joint")
        self._barrier()  # the first process must not remove what another has yet to load

    def _barrier(self) -> None:
        """Wait for the other processes of a distributed run."""
        trainer = make_trainer(self.trainer)
        if trainer.num_devices * trainer.num_nodes > 1:
            if not {"LOCAL_RANK", "SLURM_PROCID"} & os.environ.keys():
                raise UserError("Several devices need a process each. Use `ppg2abp train`.")
            trainer.strategy.setup_environment()
            trainer.strategy.barrier()

    def _is_saved(self, file: Path) -> bool:
        if file.is_file() and not is_intact(file):
            self.say(f"{file}: is damaged, so that part of the training starts again.")
            return False
        return file.is_file()

    def _file(self, names: list[str], kind: str) -> Path:
        return self.folder / "-".join([*names, kind])

    def _stage(
        self,
        model: Scaled,
        train: Examples,
        val: Examples,
        names: list[str],
        seed: int,
        selects: bool,
    ) -> None:
        settings = self.settings
        module = PressureModule(model, settings, train.fs_hz, seed, "".join(f"{n}/" for n in names))
        last = self._file(names, "last.ckpt")
        callbacks: list[Callback] = [
            *self.callbacks,
            ModelCheckpoint(
                self.folder, last.stem, save_on_train_epoch_end=True, enable_version_counter=False
            ),
        ]
        selects = selects and len(val) > 0 and settings.patience is not None
        if selects:
            callbacks.append(
                EarlyStopping(module.monitor, patience=settings.patience or 0, strict=False)
            )
        trainer = make_trainer(self.trainer, callbacks=callbacks, default_root_dir=self.folder)
        steps = max(MIN_STEPS, len(train) // (settings.batch_size * trainer.world_size))
        sampling = {
            "batch_size": settings.batch_size,
            "group": settings.group,
            "steps": settings.steps_per_epoch or steps,
            "balance": settings.subject_balance,
            "source_weights": settings.source_weights,
        }
        data = WindowDataModule(
            train, val, sampling, self.augment, settings.crop_samples, settings.val_windows, seed
        )
        if resumes := self._is_saved(last):
            self.say(f"Resuming from {last}")
        with warnings.catch_warnings():
            # Advice that does not fit here: more workers, an empty folder, no frozen layers.
            warnings.filterwarnings("ignore", module="lightning")
            model.train()
            try:
                trainer.fit(module, data, ckpt_path=last if resumes else None, weights_only=True)
            except SystemExit as stop:
                # Lightning exits silently on Ctrl-C, and as if it had succeeded on SIGTERM.
                raise KeyboardInterrupt from stop
        weights = module.best_weights if selects and module.best_weights else model.state_dict()
        if trainer.is_global_zero:
            save_tensors(dict(weights), self._file(names, "done.pt"))
        trainer.strategy.barrier()
