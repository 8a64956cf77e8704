"""What any network is given, by the names of its `forward`, and what it may return."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ppg2abp.dsp.inputs import ALLOWED
from ppg2abp.errors import UserError
from ppg2abp.targets import parameters

#: A network with this argument is told when its waveform will not be used, and may leave it out.
WAVE_WANTED = "wave_wanted"
#: The argument by which a `Preparing` network is given what its `prepare` returned.
PREPARED = "prepared"
#: The outputs that have a meaning. docs/own_model.md describes them.
KNOWN = ("pressures", "abp", "shape", "change", "approximations", "embedding")
Outputs = dict[str, Any]


class Staged(nn.Module, ABC):
    """A network that `training.stages=two` trains in two parts."""

    @abstractmethod
    def set_stage(self, stage: str) -> None:
        """Choose what is run and what is frozen: `approximate`, then `refine`; or `joint`."""


class Preparing(nn.Module, ABC):
    """A network whose first steps have no weights, so that an ensemble need take them only once."""

    @abstractmethod
    def prepare(self, ppg: Tensor) -> Any:
        """Take those steps. `forward` gets the result as `prepared`, or else must call this."""


def input_names(network: nn.Module, extra: Sequence[str] = ()) -> tuple[str, ...]:
    """Return the inputs that a network's `forward` asks for by name, and the config's `extra` ones.

    A first argument of an unknown name is the PPG. A later one must have a default, since no
    model is given anything outside ALLOWED. The `extra` inputs go to `forward`'s **keywords.
    """
    arguments = parameters(network.forward)
    names = [name for name in arguments if name in ALLOWED]
    first_argument = next(iter(arguments), None)
    if first_argument not in ALLOWED:
        names.insert(0, "ppg")
    for name, argument in list(arguments.items())[1:]:
        if name not in (*ALLOWED, WAVE_WANTED) and argument.default is argument.empty:
            raise UserError(
                f"{type(network).__name__}.forward asks for '{name}', which no model may be "
                f"given. The inputs are: {', '.join(ALLOWED)}."
            )
    if not isinstance(extra, list | tuple):
        raise UserError(f"model.extra_inputs={extra} is of the wrong kind. Give a [list].")
    return tuple(dict.fromkeys([*names, *extra]))


class Caller:
    """Calls a network with the inputs that it takes, out of a batch that may hold more."""

    def __init__(self, network: nn.Module, names: Sequence[str]) -> None:
        """Work out how `forward` takes the inputs `names`, and refuse a network that cannot.

        The PPG goes first and by position, as that argument may have any name, unless a later
        argument is called `ppg`. The other inputs go by keyword.
        """
        arguments = list(parameters(network.forward))
        ppg_goes_first = "ppg" in names and "ppg" not in arguments[1:]
        self.by_position = ["ppg"] if ppg_goes_first else []
        self.by_keyword = [name for name in names if name not in self.by_position]
        self.takes_wave_wanted = WAVE_WANTED in arguments
        self.takes_prepared = isinstance(network, Preparing) and PREPARED in arguments
        keywords = [*self.by_keyword, WAVE_WANTED] if self.takes_wave_wanted else self.by_keyword
        try:
            inspect.signature(network.forward).bind(*self.by_position, **dict.fromkeys(keywords))
        except TypeError as error:
            raise UserError(
                f"{type(network).__name__}.forward cannot take the model's inputs, "
                f"{', '.join(names)} ({error}). Give it arguments of those names."
            ) from error

    def __call__(self, network: nn.Module, batch: Mapping[str, Any], wave_wanted: bool) -> Any:
        """Run the network on its own inputs from `batch`, so that it never sees the targets."""
        keywords = {name: batch[name] for name in self.by_keyword}
        if self.takes_wave_wanted:
            keywords[WAVE_WANTED] = wave_wanted
        if self.takes_prepared:
            keywords[PREPARED] = batch.get(PREPARED)
        return network(*(batch[name] for name in self.by_position), **keywords)


def is_loss(name: str) -> bool:
    """Tell whether a network's output of this name is a loss, which training adds to its own."""
    return name == "loss" or name.endswith("_loss")


def has_sd(out: Outputs) -> bool:
    """Say whether a network gives its own uncertainty: `sd` of (batch, 2) beside `pressures`."""
    return "pressures" in out and _has_width(out.get("sd"), 2)


def _is_wave(value: Any, samples: int) -> bool:
    """Tell whether an output is a waveform: a tensor (batch, samples) or (batch, 1, samples)."""
    return isinstance(value, Tensor) and value.shape[1:] in ((samples,), (1, samples))


def _has_width(value: Any, *widths: int) -> bool:
    """Tell whether an output is a tensor (batch, width), for one of these widths."""
    return isinstance(value, Tensor) and value.ndim == 2 and value.shape[1] in widths


def named_outputs(returned: Any, samples: int, kind: str) -> Outputs:
    """Check what a network returned, and give it as a dict with the names that ppg2abp knows.

    A bare tensor is `abp` or `pressures`, by its shape. Waves become (batch, samples). A wrong
    shape raises a UserError that names the network's class, `kind`.
    """

    def refuse(what: str, value: Any, rule: str) -> UserError:
        """Return the error for an output of the wrong shape or type, with the rule it breaks."""
        shown = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        return UserError(f"{kind} returned {what}{shown}. {rule}.")

    wave = f"(batch, 1, {samples})"
    if not isinstance(returned, Mapping):
        if _is_wave(returned, samples):
            return {"abp": returned.flatten(1)}
        if _has_width(returned, 2, 3):
            return {"pressures": returned}
        rule = f"A model must return a waveform {wave}, SBP and DBP (batch, 2), or a dict"
        raise refuse("", returned, rule)
    out = {str(name): value for name, value in returned.items() if value is not None}
    if "pressures" not in out and ("abp" not in out or "shape" in out):
        raise UserError(
            f"{kind} returned {', '.join(out) or 'nothing'}. A model's dict needs `pressures`, "
            f"which is SBP and DBP (batch, 2), or the waveform `abp` {wave}."
        )
    for name, value in out.items():
        if name in ("abp", "shape"):
            if not _is_wave(value, samples):
                raise refuse(f"{name} as ", value, f"It must be {wave}")
            out[name] = value.flatten(1)
        elif name in ("pressures", "change"):
            widths = (2, 3) if name == "pressures" else (2,)  # the third pressure is MAP
            if not _has_width(value, *widths):
                raise refuse(f"{name} as ", value, "It must be SBP and DBP, (batch, 2)")
        elif name == "embedding" and not (isinstance(value, Tensor) and value.ndim == 2):
            raise refuse(f"{name} as ", value, "It must be (batch, features)")
        elif is_loss(name) and not isinstance(value, Tensor):
            raise refuse(f"{name} as ", value, "A loss must be a tensor")
    return out


def further_outputs(out: Outputs, count: int) -> dict[str, Tensor]:
    """Return a network's own outputs that have one number for each of `count` windows.

    They become columns of the results. Losses and the outputs that ppg2abp knows are left out.
    """
    return {
        name: value.flatten().float()
        for name, value in out.items()
        if name not in KNOWN and not is_loss(name) and isinstance(value, Tensor)
        if value.shape in ((count,), (count, 1))
    }
