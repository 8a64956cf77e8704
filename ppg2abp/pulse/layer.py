"""What the pulse layers share: scaling each beat, setting bad ones aside, and the result."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ppg2abp.errors import UserError
from ppg2abp.pulse.problem import Problem, chunk_size, time_axis
from ppg2abp.pulse.solver import solve


class PulseFit(NamedTuple):
    """A layer's fit to a batch of beats, with a row for each beat.

    `curve` and `params` are in the beats' units, with time from 0 to 1. `cost` is the mean squared
    residual over the beat's squared range. A beat that is flat or not finite has `valid` and
    `converged` false, zeros elsewhere, and no gradient.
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
    _grows_with_gain: list[bool]

    def __init__(self, newton: bool) -> None:
        """Keep whether the solver finishes each fit with Newton steps."""
        super().__init__()
        self.newton = newton

    def render(self, params: Tensor, samples: int) -> Tensor:
        """Draw the curves (..., samples) of parameters (..., P), from a beat's start to its end."""
        if params.shape[-1:] != (len(self.param_names),):
            raise UserError(
                f"The parameters have shape {tuple(params.shape)}. The last axis must hold "
                f"{', '.join(self.param_names)}."
            )
        precise = params.to(torch.promote_types(params.dtype, torch.float32))
        curve = self._curve(precise, time_axis(samples, precise))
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
        return PulseFit._make(
            part.to(beats.dtype) if part.is_floating_point() else part for part in fit
        )

    def _fit(self, beats: Tensor) -> PulseFit:
        """Scale each valid beat to 0..1, fit the curve, and scale the result back.

        The solver's bounds and tolerances then hold whatever the sensor's gain and offset.
        """
        valid = _is_finite_and_not_flat(beats.detach())
        valid_beats = beats[valid]
        offset = valid_beats.amin(1, keepdim=True)
        gain = valid_beats.amax(1, keepdim=True) - offset
        scaled = (valid_beats - offset) / gain

        chunk, samples = chunk_size(scaled), scaled.shape[1]
        start = torch.cat([self._start(part.float()) for part in scaled.detach().split(chunk)])
        scaled_params, converged = solve(self._problem(scaled), start, scaled, self.newton)
        scaled_params = self._canonical(scaled_params)
        curve = torch.cat([self.render(part, samples) for part in scaled_params.split(chunk)])
        cost = (curve - scaled).square().mean(1)

        grows_with_gain = torch.tensor(self._grows_with_gain, device=beats.device)
        params = scaled_params * torch.where(grows_with_gain, gain, 1)
        params = torch.cat([params[:, :-1], params[:, -1:] + offset], 1)
        features = self._features(scaled_params, params, cost, gain[:, 0])
        fit = PulseFit(curve * gain + offset, params, features, converged, valid[valid], cost)
        return PulseFit._make(_with_zero_rows(part, valid) for part in fit)

    def _problem(self, like: Tensor) -> Problem:
        """Describe this curve and its bounds to the solver, on the device of `like`."""
        lower, upper = like.new_tensor(self._bounds, dtype=torch.float32).T[..., None]
        held = like.new_tensor(self._held, dtype=torch.float32)[:, None]
        return Problem(self._linearise, self._add_curvature, lower, upper, held)

    @abstractmethod
    def _curve(self, params: Tensor, time: Tensor) -> Tensor:
        """Return the curves (..., N) of parameters (..., P) at the times (N,), differentiably."""

    @abstractmethod
    def _linearise(self, params: Tensor, time: Tensor, out: Tensor) -> None:
        """Fill `out` (P + 1, batch, N) for the solver: the curve's Jacobian, then the curve."""

    @abstractmethod
    def _add_curvature(self, params: Tensor, time: Tensor, rows: Tensor, model: Tensor) -> None:
        """Make the Gauss-Newton Hessian in `model` exact, for the solver's Newton steps.

        It adds the residual times the curve's second derivatives, summed over the samples.
        `rows` are the Jacobian, then the residual.
        """

    @abstractmethod
    def _start(self, beats: Tensor) -> Tensor:
        """Return the parameters (batch, P) that the solver starts at, for beats scaled to 0..1."""

    @abstractmethod
    def _canonical(self, params: Tensor) -> Tensor:
        """Where several sets of parameters draw the same curve, return the one to report."""

    @abstractmethod
    def _features(
        self, scaled_params: Tensor, params: Tensor, cost: Tensor, gain: Tensor
    ) -> Tensor:
        """Return the columns of `feature_names`, as (batch, features).

        `scaled_params` fit the beat scaled to 0..1, `params` the beat itself, and `gain` is its
        range.
        """


def _is_finite_and_not_flat(beats: Tensor) -> Tensor:
    """Tell which beats can be scaled to 0..1: their range is finite and more than rounding."""
    low, high = beats.amin(1), beats.amax(1)
    precision = torch.finfo(beats.dtype)
    rounding = (4 * precision.eps * low.abs()).clamp(min=precision.tiny / precision.eps)
    return (high - low).isfinite() & (high - low > rounding)


def _with_zero_rows(valid_rows: Tensor, valid: Tensor) -> Tensor:
    """Put the valid beats' results back in their places in the batch, with zeros for the rest."""
    return valid_rows.new_zeros(len(valid), *valid_rows.shape[1:]).index_put((valid,), valid_rows)
