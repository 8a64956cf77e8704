"""What the pulse layers share: scaling each beat, setting bad ones aside, and the result."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ppg2abp.errors import UserError
from ppg2abp.pulse.problem import Problem, chunk_size, time_axis
from ppg2abp.pulse.solver import solve


class PulseFit(NamedTuple):
    """A row a beat. `curve` and `params` are in the beats' units, with time from 0 to 1.

    `cost` is the mean squared residual over the beat's squared range. A beat that is flat or not
    finite has `valid` and `converged` false, zeros elsewhere, and no gradient.
    """

    curve: Tensor
    params: Tensor
    features: Tensor
    converged: Tensor
    valid: Tensor
    cost: Tensor


class PulseLayer(nn.Module, ABC):
    """A pulse model without weights. Its last parameter is the level that the curve sits on.

    With `newton` false the solver takes Gauss-Newton steps alone, as release 1.0.0 did. That is
    slower, and stops a few fits short of their minimum.

    It follows its input's device and float type; half types are computed in float32. Gradients
    are implicit, so their memory does not grow with the solver's steps.
    """

    param_names: tuple[str, ...]
    feature_names: tuple[str, ...]
    #: For each parameter: its bounds on a beat scaled to 0..1, whether it keeps its starting
    #: value, and whether it grows with the beat's gain.
    _bounds: list[tuple[float, float]]
    _held: list[bool]
    _scales: list[bool]

    def __init__(self, newton: bool) -> None:
        super().__init__()
        self.newton = newton

    def render(self, params: Tensor, samples: int) -> Tensor:
        """The curves (..., samples) of parameters (..., P), from the beat's start to its end."""
        if params.shape[-1:] != (len(self.param_names),):
            raise UserError(
                f"The parameters have shape {tuple(params.shape)}. The last axis must hold "
                f"{', '.join(self.param_names)}."
            )
        work = params.to(torch.promote_types(params.dtype, torch.float32))
        curve = self._curve(work, time_axis(samples, work))
        return curve.to(params.dtype) if params.is_floating_point() else curve

    def forward(self, beats: Tensor) -> PulseFit:
        """Fit beats (batch, samples), each sampled evenly from one foot to the next."""
        beats = beats if isinstance(beats, Tensor) else torch.as_tensor(beats)
        if beats.ndim != 2 or beats.shape[1] < len(self.param_names) or beats.is_complex():
            raise UserError(
                f"The beats have shape {tuple(beats.shape)} and type {beats.dtype}. Pass real "
                f"numbers as (batch, samples), with at least {len(self.param_names)} samples."
            )
        with torch.autocast(beats.device.type, enabled=False):
            fit = self._fit(beats.to(torch.promote_types(beats.dtype, torch.float32)))
        if not beats.is_floating_point():
            return fit
        return PulseFit(*(v.to(beats.dtype) if v.is_floating_point() else v for v in fit))

    def _fit(self, beats: Tensor) -> PulseFit:
        low, high = beats.detach().amin(1), beats.detach().amax(1)
        precision = torch.finfo(beats.dtype)
        rounding = (4 * precision.eps * low.abs()).clamp(min=precision.tiny / precision.eps)
        valid = (high - low).isfinite() & (high - low > rounding)
        good = beats[valid]
        level = good.amin(1, keepdim=True)
        gain = good.amax(1, keepdim=True) - level
        unit = (good - level) / gain
        chunk = chunk_size(unit)
        start = torch.cat([self._start(part.float()) for part in unit.detach().split(chunk)])
        found, converged = solve(self._problem(unit), start, unit, self.newton)
        found = self._canonical(found)
        curve = torch.cat([self.render(part, unit.shape[1]) for part in found.split(chunk)])
        cost = (curve - unit).square().mean(1)
        params = found * torch.where(torch.tensor(self._scales, device=unit.device), gain, 1)
        params = torch.cat([params[:, :-1], params[:, -1:] + level], 1)
        features = self._features(found, params, cost, gain[:, 0])
        parts = (curve * gain + level, params, features, converged, valid[valid], cost)
        return PulseFit(
            *(p.new_zeros(len(beats), *p.shape[1:]).index_put((valid,), p) for p in parts)
        )

    def _problem(self, like: Tensor) -> Problem:
        lower, upper = like.new_tensor(self._bounds, dtype=torch.float32).T[..., None]
        held = like.new_tensor(self._held, dtype=torch.float32)[:, None]
        return Problem(self._linearise, self._add_curvature, lower, upper, held)

    @abstractmethod
    def _curve(self, params: Tensor, time: Tensor) -> Tensor: ...

    @abstractmethod
    def _linearise(self, params: Tensor, time: Tensor, out: Tensor) -> None:
        """See `Problem`."""

    @abstractmethod
    def _add_curvature(self, params: Tensor, time: Tensor, rows: Tensor, model: Tensor) -> None:
        """See `Problem`."""

    @abstractmethod
    def _start(self, unit: Tensor) -> Tensor:
        """A first guess for beats scaled to 0..1."""

    @abstractmethod
    def _canonical(self, params: Tensor) -> Tensor:
        """The one to report, of the parameter sets that draw the same curve."""

    @abstractmethod
    def _features(self, unit_params: Tensor, params: Tensor, cost: Tensor, gain: Tensor) -> Tensor:
        """The columns of `feature_names`, from the parameters before and after scaling back."""
