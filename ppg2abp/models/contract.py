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
#: The outputs that have a meaning. docs/own_model.md describes them.
KNOWN = ("pressures", "abp", "shape", "change", "approximations", "embedding")
Outputs = dict[str, Any]


class Staged(nn.Module, ABC):
    """A network that `training.stages=two` trains in two parts."""

    @abstractmethod
    def set_stage(self, stage: str) -> None:
        """Choose what is run and what is frozen: `approximate`, then `refine`; or `joint`."""


def input_names(network: nn.Module, extra: Sequence[str] = ()) -> tuple[str, ...]:
    """What `forward` asks for, and the `extra` ones that a config adds to its **keywords.

    A first argument of any other name is the PPG. A later one keeps its default.
    """
    found, kind = parameters(network.forward), type(network).__name__
    names = [name for name in found if name in ALLOWED]
    if next(iter(found), None) not in ALLOWED:
        names.insert(0, "ppg")
    for name, parameter in list(found.items())[1:]:
        if name not in (*ALLOWED, WAVE_WANTED) and parameter.default is parameter.empty:
            raise UserError(
                f"{kind}.forward asks for '{name}', which no model may be given. The inputs are: "
                f"{', '.join(ALLOWED)}."
            )
    if not isinstance(extra, list | tuple):
        raise UserError(f"model.extra_inputs={extra} is of the wrong kind. Give a [list].")
    return tuple(dict.fromkeys([*names, *extra]))


class Caller:
    """Calls a network with these inputs."""

    def __init__(self, network: nn.Module, names: Sequence[str]) -> None:
        found = parameters(network.forward)
        self.leading = ["ppg"] * ("ppg" in names and "ppg" not in list(found)[1:])
        self.named = [name for name in names if name not in self.leading]
        self.hinted = WAVE_WANTED in found
        keywords = dict.fromkeys(self.named + [WAVE_WANTED] * self.hinted)
        try:
            inspect.signature(network.forward).bind(*self.leading, **keywords)
        except TypeError as error:
            raise UserError(
                f"{type(network).__name__}.forward cannot take the model's inputs, "
                f"{', '.join(names)} ({error}). Give it arguments of those names."
            ) from error

    def __call__(self, network: nn.Module, batch: Mapping[str, Any], wave_wanted: bool) -> Any:
        named = {name: batch[name] for name in self.named}
        named |= {WAVE_WANTED: wave_wanted} if self.hinted else {}
        return network(*(batch[name] for name in self.leading), **named)


def is_loss(name: str) -> bool:
    return name == "loss" or name.endswith("_loss")


def _is_wave(value: Any, samples: int) -> bool:
    return isinstance(value, Tensor) and value.shape[1:] in ((samples,), (1, samples))


def _has_width(value: Any, *widths: int) -> bool:
    return isinstance(value, Tensor) and value.ndim == 2 and value.shape[1] in widths


def named_outputs(returned: Any, samples: int, kind: str) -> Outputs:
    """What a network returned, checked and by name. Waves are (batch, samples)."""

    def refuse(what: str, value: Any, rule: str) -> UserError:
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
            if not _has_width(value, *((2, 3) if name == "pressures" else (2,))):
                raise refuse(f"{name} as ", value, "It must be SBP and DBP, (batch, 2)")
        elif name == "embedding" and not (isinstance(value, Tensor) and value.ndim == 2):
            raise refuse(f"{name} as ", value, "It must be (batch, features)")
        elif is_loss(name) and not isinstance(value, Tensor):
            raise refuse(f"{name} as ", value, "A loss must be a tensor")
    return out


def further_outputs(out: Outputs, count: int) -> dict[str, Tensor]:
    """Those with one number for each of `count` windows, which become columns."""
    return {
        name: value.flatten().float()
        for name, value in out.items()
        if name not in KNOWN and not is_loss(name) and isinstance(value, Tensor)
        if value.shape in ((count,), (count, 1))
    }
