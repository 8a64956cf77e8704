"""Training one network through its stages, so that a killed run resumes."""

import os
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers.logger import DummyLogger, Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ppg2abp.data.batches import Examples
from ppg2abp.errors import UserError
from ppg2abp.inference.tensor_files import is_intact, save_tensors
from ppg2abp.models.contract import Staged
from ppg2abp.models.network import Scaled
from ppg2abp.training.components import Components
from ppg2abp.training.datamodule import WindowDataModule
from ppg2abp.training.devices import make_trainer
from ppg2abp.training.module import PressureModule, StageModule
from ppg2abp.training.pretraining import ContrastModule
from ppg2abp.training.settings import STAGES
from ppg2abp.training.transfer import freeze
from ppg2abp.training.trial import sample_of, try_network

MIN_STEPS = 10  # an epoch, so that a small study trains at all


@dataclass
class _Stage:
    """`names` tell it apart in files and logs. Unless it `selects`, `val` is only logged."""

    module: Callable[..., StageModule]
    train: Examples
    val: Examples | None
    names: list[str]
    member: int | None
    selects: bool = False
    limits: dict[str, int] = field(default_factory=dict)


def _watching(callbacks: list[Callback], module: StageModule) -> list[Callback]:
    """The user's callbacks, with what they monitor named as this stage logs it."""
    for each in callbacks:
        if isinstance(each, EarlyStopping | ModelCheckpoint) and each.monitor:
            if "val/" in each.monitor and not module.selects:
                raise UserError(
                    f"callbacks: {type(each).__name__} monitors {each.monitor}, and here no val "
                    "subjects may steer the training. Use a val split without training.folds."
                )
            each.monitor = module.prefix + each.monitor
    return callbacks


@dataclass
class Loop:
    """`trainer` holds Lightning's own arguments; `folder` the state that resuming needs."""

    components: Components
    trainer: dict[str, Any]
    seed: int
    folder: Path
    callbacks: list[Callback] = field(default_factory=list)
    say: Callable[[str], None] = lambda _: None
    logger: Logger = field(default_factory=DummyLogger)  # some of Lightning's callbacks need one

    def __post_init__(self) -> None:
        self.components.check()
        make_trainer(self.trainer)  # so that a bad setting fails before the data is prepared

    def fit(
        self,
        model: Scaled,
        train: Examples,
        val: Examples,
        member: int | None,
        selects: bool,
        frozen: list[str],
    ) -> None:
        """Unless it `selects` the epoch, `val` is only logged, so that its errors stay unbiased."""
        staged = model.network if isinstance(model.network, Staged) else None
        stages = STAGES[self.components.settings.stages if staged else "joint"]
        module = partial(PressureModule, fs_hz=train.fs_hz)
        for stage in stages:
            if staged:
                staged.set_stage(stage)
            freeze(model, frozen)
            names = [stage] * (len(stages) > 1)
            self._run(model, _Stage(module, train, val, names, member, selects and len(val) > 0))
        if staged:
            staged.set_stage("joint")

    def pretrain(
        self, model: Scaled, train: Examples, member: int | None, epochs: int | None = None
    ) -> None:
        """Without a reference, for the trainer's number of epochs unless one is given."""
        outputs = try_network(model, sample_of(train), self.components.settings.crop_samples)
        if "embedding" not in outputs:
            raise UserError(
                f"{type(model.network).__name__} cannot be pretrained, as it gives no `embedding`. "
                "Return one among its outputs."
            )
        module = partial(ContrastModule, width=outputs["embedding"].shape[1])
        limits = {"max_epochs": epochs, "max_steps": -1} if epochs else {}
        self._run(model, _Stage(module, train, None, ["pretrain"], member, limits=limits))

    def _run(self, model: Scaled, stage: _Stage) -> None:
        names = [f"member{stage.member}"] * (stage.member is not None) + stage.names
        self.wait_for_all_processes()  # the first process may still be clearing the folder
        if not self._is_saved(done := self._file(names, "done.pt")):
            self._train(model, stage, names)
        model.load_state_dict(torch.load(done, map_location="cpu", weights_only=True))
        self.wait_for_all_processes()  # the first must not remove what another has yet to load

    def member_seed(self, member: int | None) -> int:
        """Return the seed of one network of an ensemble. Each must start and draw differently."""
        return self.seed + 1000 * (member or 0)

    def wait_for_all_processes(self) -> None:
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

    def _callbacks(self, module: StageModule, stage: _Stage, last: Path) -> list[Callback]:
        own = [] if stage.val is None else _watching(self.components.make_callbacks(), module)
        saving = ModelCheckpoint(
            self.folder, last.stem, save_on_train_epoch_end=True, enable_version_counter=False
        )
        callbacks, patience = [*own, *self.callbacks, saving], self.components.settings.patience
        # Lightning allows one for each value that is monitored, and the user's comes first.
        stopped = any(isinstance(c, EarlyStopping) and c.monitor == module.monitor for c in own)
        if stage.selects and patience is not None and not stopped:
            callbacks.append(EarlyStopping(module.monitor, patience=patience, strict=False))
        return callbacks

    def _train(self, model: Scaled, stage: _Stage, names: list[str]) -> None:
        settings, seed = self.components.settings, self.member_seed(stage.member)
        prefix, last = "".join(f"{name}/" for name in names), self._file(names, "last.ckpt")
        torch.manual_seed(seed)  # a loss may have weights of its own
        module = stage.module(model, self.components, seed, prefix, stage.selects)
        trainer = make_trainer(
            self.trainer | stage.limits,
            callbacks=self._callbacks(module, stage, last),
            default_root_dir=self.folder,
            logger=self.logger,
        )
        steps = max(MIN_STEPS, len(stage.train) // (settings.batch_size * trainer.world_size))
        sampling = {
            "batch_size": settings.batch_size,
            "group": settings.group,
            "steps": settings.steps_per_epoch or steps,
            "balance": settings.subject_balance,
            "source_weights": settings.source_weights,
        }
        data = WindowDataModule(
            stage.train,
            stage.val,
            sampling,
            self.components.make_augment(),
            settings.crop_samples,
            settings.val_windows,
            seed,
            module.views,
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
            except MisconfigurationException as error:
                raise UserError(f"{error} Check the callbacks and the trainer.") from error
            except pickle.UnpicklingError as error:
                raise UserError(
                    f"{last}: a callback or scheduler has saved more than tensors and built-in "
                    "types, so the run cannot resume. Delete the file to start this part again."
                ) from error
        if trainer.is_global_zero:
            save_tensors(dict(module.kept_weights()), self._file(names, "done.pt"))
        trainer.strategy.barrier()
