"""Training one network through its stages, so that a killed run resumes."""

import os
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers.logger import DummyLogger, Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from ppg2abp.data.batches import Examples
from ppg2abp.errors import UserError
from ppg2abp.inference.tensor_files import is_intact, save_tensors
from ppg2abp.models.contract import Staged
from ppg2abp.models.network import Scaled
from ppg2abp.training.callbacks import BestEpoch, LeaveSigterm, SeedEachEpoch
from ppg2abp.training.components import Components
from ppg2abp.training.datamodule import FoldExamples, PPGDataModule
from ppg2abp.training.devices import OWN_ARGUMENTS, make_trainer
from ppg2abp.training.pretraining import ContrastTask
from ppg2abp.training.settings import STAGES
from ppg2abp.training.task import NetworkTask, PressureTask
from ppg2abp.training.transfer import freeze
from ppg2abp.training.trial import sample_of, try_network

LAST = "last.ckpt"  # ends the name of a stage's state after its latest epoch
DONE = "done.pt"  # ends the name of a finished stage's weights


@dataclass
class Stage:
    """One call of `Trainer.fit`. `limits` replace the Trainer's own number of epochs or steps.

    `name` is None for a network's only stage, and `member` for a network that is no ensemble's.
    """

    make_task: Callable[[], NetworkTask]
    data: FoldExamples
    name: str | None
    member: int | None
    selects: bool = False  # whether the val error may steer it; otherwise that is only logged
    limits: dict[str, int] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """Return the words that tell this stage apart in files and logs: member0, refine."""
        member = None if self.member is None else f"member{self.member}"
        return [name for name in (member, self.name) if name]


def _with_prefixed_monitors(callbacks: list[Callback], task: NetworkTask) -> list[Callback]:
    """Rename what the user's callbacks monitor to what this stage logs it as.

    None may follow the val error of subjects who are scored later.
    """
    for each in callbacks:
        if isinstance(each, EarlyStopping | ModelCheckpoint) and each.monitor:
            if "val/" in each.monitor and not task.selects:
                raise UserError(
                    f"callbacks: {type(each).__name__} monitors {each.monitor}, and here no val "
                    "subjects may steer the training. Use a val split without training.folds."
                )
            each.monitor = task.prefix + each.monitor
    return callbacks


def final_states(folder: Path) -> list[Path]:
    """Return the files in `folder` with the optimiser's state at the end of each network's fit."""
    earlier_stages = (f"pretrain-{LAST}", f"{STAGES['two'][0]}-{LAST}")
    states = sorted(folder.glob(f"*{LAST}"))
    return [path for path in states if not path.name.endswith(earlier_stages)]


@dataclass
class Loop:
    """Runs a PressureTask on a PPGDataModule for each stage, with a command's settings.

    `trainer` holds Lightning's own arguments, and `folder` the state that resuming needs. A loop
    that `trains_on` from a finished run's `final_states` runs only the last stage.
    """

    components: Components
    trainer: dict[str, Any]
    seed: int
    folder: Path
    callbacks: list[Callback] = field(default_factory=list)
    say: Callable[[str], None] = lambda _: None
    logger: Logger = field(default_factory=DummyLogger)  # some of Lightning's callbacks need one
    trains_on: bool = False

    def __post_init__(self) -> None:
        """Try every setting, so that a bad one fails before the data is prepared."""
        self.components.check()
        trainer = make_trainer(self.trainer)
        self.device = trainer.strategy.root_device
        self.is_distributed = trainer.num_devices * trainer.num_nodes > 1
        for name in self.trainer.keys() & OWN_ARGUMENTS.keys():
            self.say(f"trainer.{name} is ignored: {OWN_ARGUMENTS[name]}.")

    def member_seed(self, member: int | None) -> int:
        """Return the seed of one network of an ensemble. Each must start and draw differently."""
        return self.seed + 1000 * (member or 0)

    def fit(
        self,
        model: Scaled,
        train: Examples,
        val: Examples,
        member: int | None,
        selects: bool,
        frozen: list[str],
    ) -> None:
        """Train `model` in place on the reference, in one stage or two, but for `frozen` weights.

        Unless it `selects` the epoch, `val` is only logged, so that its errors stay unbiased.
        """
        components = self.components

        def make_task() -> PressureTask:
            """Make a new task for the model, with the loss and optimiser of the recipe."""
            return PressureTask(
                model,
                components.make_loss(),
                optimizer=components.make_optimizer,
                scheduler=components.scheduler_maker(),
                head_weight=components.settings.head_weight,
            )

        staged = model.network if isinstance(model.network, Staged) else None
        stages = STAGES[components.settings.stages if staged else "joint"]
        for stage in stages[-1:] if self.trains_on else stages:
            if staged:
                staged.set_stage(stage)
            freeze(model, frozen)
            name = stage if len(stages) > 1 else None
            data = FoldExamples(train, val)
            self._run(model, Stage(make_task, data, name, member, selects and len(val) > 0))
        if staged:
            staged.set_stage("joint")

    def pretrain(
        self, model: Scaled, train: Examples, member: int | None, epochs: int | None = None
    ) -> None:
        """Train `model`'s encoder in place without a reference, for `epochs` or the Trainer's."""
        if self.trains_on:
            return
        components = self.components
        outputs = try_network(model, sample_of(train), components.settings.crop_samples)
        if "embedding" not in outputs:
            raise UserError(
                f"{type(model.network).__name__} cannot be pretrained, as it gives no `embedding`. "
                "Return one among its outputs."
            )

        def make_task() -> ContrastTask:
            """Make the contrastive task for the model, with the optimiser of the recipe."""
            recipe = (components.make_optimizer, components.scheduler_maker())
            return ContrastTask(model, *recipe, width=outputs["embedding"].shape[1])

        limits = {"max_epochs": epochs, "max_steps": -1} if epochs else {}
        data = FoldExamples(train, val=Examples(train.data.part()))
        self._run(model, Stage(make_task, data, "pretrain", member, limits=limits))

    def wait_for_all_processes(self) -> None:
        """Return once every process of a distributed run has come this far."""
        if not self.is_distributed:
            return
        if not {"LOCAL_RANK", "SLURM_PROCID"} & os.environ.keys():
            raise UserError("Several devices need a process each. Use `ppg2abp train`.")
        strategy = make_trainer(self.trainer).strategy
        strategy.setup_environment()
        strategy.barrier()

    def _run(self, model: Scaled, stage: Stage) -> None:
        """Give `model` the weights from the end of a stage, which is trained unless it is done."""
        self.wait_for_all_processes()  # the first may still be clearing the folder
        if not self._is_saved(done := self._file(stage, DONE)):
            self._train(stage)
        model.load_state_dict(torch.load(done, map_location="cpu", weights_only=True))
        self.wait_for_all_processes()  # the first must not remove what another has yet to load

    def _is_saved(self, file: Path) -> bool:
        """Say whether a file to resume from is there and whole. A damaged one is reported."""
        if file.is_file() and not is_intact(file):
            self.say(f"{file}: is damaged, so that part of the training starts again.")
            return False
        return file.is_file()

    def _file(self, stage: Stage, ending: str) -> Path:
        """Return the path of one of a stage's files, such as member0-refine-last.ckpt."""
        return self.folder / "-".join([*stage.names, ending])

    def _callbacks(self, task: NetworkTask, stage: Stage) -> list[Callback]:
        """Return a stage's callbacks: the user's, the command's, saving and early stopping."""
        users = []
        if isinstance(task, PressureTask):
            users = _with_prefixed_monitors(self.components.make_callbacks(), task)
        saving = ModelCheckpoint(
            self.folder,
            self._file(stage, LAST).stem,
            save_on_train_epoch_end=True,
            enable_version_counter=False,
        )
        seeding = SeedEachEpoch(self.member_seed(stage.member))
        callbacks = [*users, *self.callbacks, seeding, LeaveSigterm(), saving]
        patience = self.components.settings.patience
        # Lightning allows one for each value that is monitored, and the user's comes first.
        user_stops = any(isinstance(c, EarlyStopping) and c.monitor == task.monitor for c in users)
        if stage.selects and patience is not None and not user_stops:
            callbacks.append(EarlyStopping(task.monitor, patience=patience, strict=False))
        return callbacks

    def _datamodule(self, stage: Stage) -> PPGDataModule:
        """Return the datamodule that the `training` and `augment` settings describe."""
        settings = self.components.settings
        return PPGDataModule(
            stage.data,
            settings.batch_size,
            group=settings.group,
            steps_per_epoch=settings.steps_per_epoch,
            subject_balance=settings.subject_balance,
            source_weights=settings.source_weights,
            val_windows=settings.val_windows,
            crop_samples=settings.crop_samples,
            augment=self.components.make_augment(),
            seed=self.member_seed(stage.member),
        )

    def _train(self, stage: Stage) -> None:
        """Fit a stage, and save the weights of its best epoch, or else those of its last."""
        torch.manual_seed(self.member_seed(stage.member))  # a loss may have weights of its own
        task = stage.make_task()
        task.prefix, task.selects = "".join(f"{name}/" for name in stage.names), stage.selects
        callbacks, best = self._callbacks(task, stage), BestEpoch()
        if stage.selects and self.components.settings.patience is not None:
            callbacks.append(best)
        trainer = make_trainer(
            self.trainer | stage.limits,
            callbacks=callbacks,
            default_root_dir=self.folder,
            logger=self.logger,
        )
        self._fit_or_resume(trainer, task, self._datamodule(stage), self._file(stage, LAST))
        if trainer.is_global_zero:
            save_tensors(dict(best.weights or task.model.state_dict()), self._file(stage, DONE))
        trainer.strategy.barrier()

    def _fit_or_resume(
        self, trainer: Trainer, task: NetworkTask, data: PPGDataModule, last: Path
    ) -> None:
        """Call `Trainer.fit`, from the state in `last` if there is one, and explain its errors."""
        if resumes := self._is_saved(last):
            self.say(f"Resuming from {last}")
        with warnings.catch_warnings():
            # Advice that does not fit here: more workers, an empty folder, no frozen layers.
            warnings.filterwarnings("ignore", module="lightning")
            task.model.train()
            try:
                trainer.fit(task, data, ckpt_path=last if resumes else None, weights_only=True)
            except SystemExit as stop:
                # Lightning exits silently on Ctrl-C, and as if it had succeeded on SIGTERM.
                interrupted = isinstance(stop.__context__, KeyboardInterrupt)
                if interrupted or isinstance(stop, SIGTERMException):
                    raise KeyboardInterrupt from stop
                raise
            except MisconfigurationException as error:
                raise UserError(f"{error} Check the callbacks and the trainer.") from error
            except pickle.UnpicklingError as error:
                raise UserError(
                    f"{last}: a callback or scheduler has saved more than tensors and built-in "
                    "types, so the run cannot resume. Delete the file to start this part again."
                ) from error
