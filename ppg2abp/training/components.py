"""The loss, optimiser, scheduler, augmentation and callbacks, made from their config groups."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from lightning import Callback
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ppg2abp.data.augment import Augment
from ppg2abp.errors import UserError, unknown
from ppg2abp.targets import call, instantiate, parameters, resolve
from ppg2abp.training.losses import as_batch_loss
from ppg2abp.training.schedules import warm_cosine
from ppg2abp.training.settings import Training

Config = dict[str, Any]
INTERVALS = ("step", "epoch")


def _build(config: Config, section: str, defaults: Config, *first: Any) -> Any:
    """Call a section's `_target_` with the arguments `first` and those in its config.

    `defaults` fill the arguments that the target has and the config leaves out or null. A function
    that still lacks arguments is itself the loss or augmentation, so it is returned uncalled.
    """
    if not config.get("_target_"):
        raise UserError(f"{section} has no _target_. Name a class or a function there.")
    target = resolve(config["_target_"], section)
    taken = parameters(target)
    given = {k: value for k, value in config.items() if value is not None or k not in defaults}
    arguments = {key: value for key, value in defaults.items() if key in taken} | given
    if first:
        arguments["_partial_"] = False  # these complete what `_partial_` leaves open
    elif inspect.isfunction(target):
        required = {name for name, each in taken.items() if each.default is each.empty}
        if not required <= arguments.keys():
            arguments["_partial_"] = True
    return call(target, arguments, section, *first)


def _of_kind(built: Any, kind: Any, section: str) -> Any:
    """Return what a config section has built, or refuse it if it is not of this kind."""
    if not isinstance(built, kind):
        raise UserError(
            f"{section} gives a {type(built).__name__}, and must give a {kind.__name__}. "
            f"Check {section}._target_."
        )
    return built


def _callback_configs(section: Any) -> list[Any]:
    """List the callbacks in a section, which has them by name, as a list, or as just one."""
    if isinstance(section, Mapping) and "_target_" not in section:
        section = list(section.values())
    configs = section if isinstance(section, list) else [section]
    return [each for each in configs if each]


@dataclass(frozen=True)
class Components:
    """The configs of a training recipe. Each part is made anew for every network and stage."""

    settings: Training
    loss: Config
    optimizer: Config
    scheduler: Config
    augment: Config
    callbacks: list[Any]  # the sections `callbacks` and `trainer.callbacks`

    def check(self) -> None:
        """Make each part once, so that a bad setting fails before the data is prepared."""
        self.make_loss()
        self.make_augment()
        self.make_callbacks()
        optimizer = self.make_optimizer(nn.Linear(1, 1).parameters())
        if make_scheduler := self.scheduler_maker():
            make_scheduler(optimizer, total_steps=1000)

    def make_loss(self) -> Callable[..., Any]:
        """Build the loss, as a function of (outputs, batch)."""
        weights = {name: getattr(self.settings, name) for name in ("level_weight", "change_weight")}
        loss = _of_kind(_build(self.loss, "loss", weights), Callable, "loss")
        return as_batch_loss(loss, **weights)

    def make_augment(self) -> Callable[..., Any]:
        """Build the augmentation.

        Another `_target_` on the command line leaves the default's settings in the section, so
        those that it does not take are dropped.
        """
        taken = parameters(resolve(self.augment["_target_"], "augment"))
        left_over = {each.name for each in fields(Augment)} - taken.keys()
        config = {key: value for key, value in self.augment.items() if key not in left_over}
        return _of_kind(_build(config, "augment", {}), Callable, "augment")

    def make_callbacks(self) -> list[Callback]:
        """Build the user's callbacks."""
        configs = [each for section in self.callbacks for each in _callback_configs(section)]
        return [_of_kind(instantiate(each, "callbacks"), Callback, "callbacks") for each in configs]

    def make_optimizer(self, weights: Iterable[nn.Parameter]) -> Optimizer:
        """Build the optimiser, with the rate and decay of `training` unless it has its own."""
        defaults = {"lr": self.settings.lr, "foreach": True}
        if "weight_decay" in self.optimizer:
            defaults["weight_decay"] = self.settings.weight_decay
        optimizer = _build(self.optimizer, "optimizer", defaults, list(weights))
        return _of_kind(optimizer, Optimizer, "optimizer")

    def scheduler_maker(self) -> Callable[..., Config] | None:
        """Return the function that builds the scheduler, or None if the rate stays constant."""
        if not self.scheduler.get("_target_"):
            return None
        is_default = resolve(self.scheduler["_target_"], "scheduler") is warm_cosine
        return None if is_default and self.settings.schedule == "constant" else self._make_scheduler

    def _make_scheduler(self, optimizer: Optimizer, total_steps: float) -> Config:
        """Build the scheduler, as Lightning's `lr_scheduler` dict.

        Unless its config has an `interval`, it moves after each step if it counts `total_steps`.
        """
        config = dict(self.scheduler)
        counts_steps = "total_steps" in parameters(resolve(config["_target_"], "scheduler"))
        interval = config.pop("interval", "step" if counts_steps else "epoch")
        if interval not in INTERVALS:
            raise unknown("scheduler.interval", interval, INTERVALS)
        scheduler = _build(config, "scheduler", {"total_steps": total_steps}, optimizer)
        return {"scheduler": _of_kind(scheduler, LRScheduler, "scheduler"), "interval": interval}
