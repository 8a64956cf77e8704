"""The loss, optimiser, scheduler, augmentation and callbacks, made from their config groups."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from lightning import Callback
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ppg2abp.data.augment import Augment
from ppg2abp.errors import UserError, unknown
from ppg2abp.targets import call, instantiate, parameters, resolve
from ppg2abp.training.losses import PressureLoss
from ppg2abp.training.schedules import warm_cosine
from ppg2abp.training.settings import Training

Config = dict[str, Any]
INTERVALS = ("step", "epoch")


def arguments(function: Callable[..., Any]) -> list[str]:
    """The names of what a function, a module or another callable takes."""
    return list(parameters(function.forward if isinstance(function, nn.Module) else function))


def _made(config: Config, section: str, defaults: Config, *first: Any) -> Any:
    """`defaults` are for the arguments that the target has and the config leaves out or null."""
    if not config.get("_target_"):
        raise UserError(f"{section} has no _target_. Name a class or a function there.")
    maker = resolve(config["_target_"], section)
    own = {key: value for key, value in config.items() if value is not None or key not in defaults}
    own = {key: value for key, value in defaults.items() if key in parameters(maker)} | own
    if first:  # these complete what `_partial_` leaves open
        own["_partial_"] = False
    elif inspect.isfunction(maker):  # with arguments still open, it is the thing and no factory
        needed = [name for name, each in parameters(maker).items() if each.default is each.empty]
        own["_partial_"] = own.get("_partial_") or not own.keys() >= set(needed)
    return call(maker, own, section, *first)


def _checked(found: Any, kind: Any, section: str) -> Any:
    if not isinstance(found, kind):
        raise UserError(
            f"{section} gives a {type(found).__name__}, and must give a {kind.__name__}. "
            f"Check {section}._target_."
        )
    return found


def _listed(callbacks: Any) -> list[Any]:
    """Given by name, as a list, or as just one."""
    if isinstance(callbacks, Mapping) and "_target_" not in callbacks:
        callbacks = list(callbacks.values())
    return [each for each in (callbacks if isinstance(callbacks, list) else [callbacks]) if each]


@dataclass(frozen=True)
class Components:
    """Each is made anew for every network and stage."""

    settings: Training
    loss: Config
    optimizer: Config
    scheduler: Config
    augment: Config
    callbacks: list[Any]  # the sections `callbacks` and `trainer.callbacks`

    def check(self) -> None:
        """So that a bad setting fails before the data is prepared."""
        self.make_loss(), self.make_augment(), self.make_callbacks()
        self.make_optimizers(nn.Linear(1, 1).parameters(), 1000, "train/loss")

    def make_loss(self) -> Callable[..., Any]:
        """Of (outputs, batch). A loss of (prediction, target) is applied to each output."""
        weights = {name: getattr(self.settings, name) for name in ("level_weight", "change_weight")}
        loss = _checked(_made(self.loss, "loss", weights), Callable, "loss")
        return loss if "batch" in arguments(loss) else PressureLoss(**weights, criterion=loss)

    def make_augment(self) -> Callable[..., Any]:
        # Another _target_ on the command line leaves the default's settings in the section.
        taken = parameters(resolve(self.augment["_target_"], "augment"))
        left = {each.name for each in fields(Augment)} - taken.keys()
        own = {key: value for key, value in self.augment.items() if key not in left}
        return _checked(_made(own, "augment", {}), Callable, "augment")

    def make_callbacks(self) -> list[Callback]:
        configs = [each for section in self.callbacks for each in _listed(section)]
        return [_checked(instantiate(each, "callbacks"), Callback, "callbacks") for each in configs]

    def make_optimizers(self, weights: Iterable[nn.Parameter], steps: int, monitor: str) -> Config:
        """As Lightning's `configure_optimizers` returns them."""
        defaults = {"lr": self.settings.lr, "foreach": True}
        if "weight_decay" in self.optimizer:
            defaults["weight_decay"] = self.settings.weight_decay
        optimizer = _made(self.optimizer, "optimizer", defaults, list(weights))
        found = {"optimizer": _checked(optimizer, Optimizer, "optimizer")}
        if not (target := self.scheduler.get("_target_")):
            return found
        maker, config = resolve(target, "scheduler"), dict(self.scheduler)
        if maker is warm_cosine and self.settings.schedule == "constant":
            return found
        interval = config.pop("interval", INTERVALS["total_steps" not in parameters(maker)])
        if interval not in INTERVALS:
            raise unknown("scheduler.interval", interval, INTERVALS)
        scheduler = _made(config, "scheduler", {"total_steps": steps}, optimizer)
        about = {"scheduler": _checked(scheduler, LRScheduler, "scheduler"), "interval": interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            about |= {"monitor": monitor, "interval": "epoch", "strict": False}
        return found | {"lr_scheduler": about}
