"""Bounded Levenberg-Marquardt for many small fits at once, differentiable in the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

# Rows linearised together: their Jacobians then stay in a CPU's cache.
CPU_CHUNK = 512
MAX_DAMPING = 1e8
DAMPING_AFTER_FAILURE = 1e-5
# Damping is in proportion to the Hessian's diagonal, taken as at least this.
MIN_CURVATURE = 1e-3


class Stage(NamedTuple):
    """A row is done when a step promises to lower its cost by under `tolerance` of it."""

    exact: bool
    tolerance: float
    steps: int
    first_damping: float
    min_damping: float


SEARCH = Stage(exact=False, tolerance=1e-5, steps=200, first_damping=0.3, min_damping=1e-6)
ROUGH_SEARCH = SEARCH._replace(tolerance=1e-4)
POLISH = Stage(exact=True, tolerance=1e-11, steps=40, first_damping=1e-10, min_damping=1e-10)
# The implicit gradient holds at the minimum itself, and finite differences can tell a near miss.
FINE_POLISH = POLISH._replace(tolerance=1e-14, steps=100)


@dataclass(frozen=True)
class Problem:
    """A curve of P parameters on N samples, for targets of about unit size.

    `linearise(params, out)` fills out (P + 1, batch, N) with the Jacobian, then the curve.
    `curvature(params, weights)` is the (batch, P, P) sum over samples of weights times the
    curve's second derivatives. `held` (P,) marks parameters not to fit. The bounds (P,) are
    float32, so that a parameter on one is still exactly on it in float64.
    """

    linearise: Callable[[Tensor, Tensor], None]
    curvature: Callable[[Tensor, Tensor], Tensor]
    lower: Tensor
    upper: Tensor
    held: Tensor

    def residuals(self, params: Tensor, target: Tensor) -> Tensor:
        """(P + 1, batch, N): the Jacobian, then the residual."""
        rows = target.new_empty(params.shape[1] + 1, *target.shape)
        self.linearise(params, rows)
        rows[-1] -= target
        return rows

    def quadratic(self, params: Tensor, target: Tensor, exact: bool) -> Tensor:
        """[[Hessian, gradient], [gradient, sum of squares]]; Gauss-Newton's unless exact."""
        count, size = params.shape
        out = params.new_empty(count, size + 1, size + 1)
        chunk = CPU_CHUNK if params.is_cpu else count
        for first in range(0, count, chunk):
            part = slice(first, first + chunk)
            rows = self.residuals(params[part], target[part]).transpose(0, 1)
            torch.bmm(rows, rows.mT, out=out[part])
            if exact:
                out[part, :-1, :-1] += self.curvature(params[part], rows[:, -1])
        return out

    def free(self, params: Tensor, gradient: Tensor) -> Tensor:
        """1 for a parameter that may move, 0 for one that is held or presses on a bound."""
        pressed = params == torch.where(gradient > 0, self.lower, self.upper)
        return (~(pressed | self.held)).to(params.dtype)


def solve(problem: Problem, start: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The parameters of least squares nearest downhill of `start`, and which rows converged.

    The search runs in float32. Newton steps then take float64 targets to full precision.
    """
    with torch.no_grad():
        if target.dtype == torch.float64:
            params, _ = _descend(problem, start.float(), target.float(), ROUGH_SEARCH)
            polish = FINE_POLISH if target.requires_grad else POLISH
            params, converged = _descend(problem, params.double(), target, polish)
        else:
            params, converged = _descend(problem, start, target, SEARCH)
    if target.requires_grad and torch.is_grad_enabled():
        with torch.no_grad():
            sensitivity = _sensitivity(problem, params, target)
        params = params + (sensitivity @ (target - target.detach())[..., None])[..., 0]
    return params, converged


def _factor(hessian: Tensor, free: Tensor, damping: Tensor | float) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of the damped Hessian of the free parameters, and where it exists."""
    matrix = hessian * (free[:, :, None] * free[:, None, :])
    matrix.diagonal(dim1=1, dim2=2).add_(damping).add_(1 - free)
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return factor, failure == 0


def _descend(
    problem: Problem, start: Tensor, target: Tensor, stage: Stage
) -> tuple[Tensor, Tensor]:
    """Take damped steps, dropping each row from the batch once it has converged."""
    # A perfect fit ends in rounding noise, where relative progress means nothing.
    noise = target.shape[1] * torch.finfo(target.dtype).eps ** 2
    lower, upper = problem.lower.to(start), problem.upper.to(start)
    params = start.clamp(lower, upper)
    result = params.clone()
    converged = torch.zeros(len(params), dtype=torch.bool, device=params.device)
    index = torch.arange(len(params), device=params.device)
    damping = torch.full_like(params[:, 0], stage.first_damping)
    model = problem.quadratic(params, target, stage.exact)
    for _ in range(stage.steps):
        hessian, gradient, cost = model[:, :-1, :-1], model[:, -1, :-1], model[:, -1, -1]
        free = problem.free(params, gradient)
        added = damping[:, None] * hessian.diagonal(dim1=1, dim2=2).clamp(min=MIN_CURVATURE)
        factor, definite = _factor(hessian, free, added)
        step = torch.cholesky_solve((gradient * free)[..., None], factor)[..., 0]
        step = torch.where(definite[:, None], step, 0)
        hoped = (step * (gradient + added * step)).sum(1)
        trial = (params - step).clamp(lower, upper)
        done = definite & (hoped <= stage.tolerance * cost + noise)
        if done.any():
            # Only Newton's last step is sure enough to be taken unchecked.
            result[index], converged[index] = trial if stage.exact else params, done
            keep = (~done).nonzero()[:, 0]
            if not len(keep):
                return result, converged
            index, params, trial, target, model, damping, hoped = (
                value.index_select(0, keep)
                for value in (index, params, trial, target, model, damping, hoped)
            )
        trial_model = problem.quadratic(trial, target, stage.exact)
        gain = model[:, -1, -1] - trial_model[:, -1, -1]
        better = gain > 0
        # Nielsen's rule: trust the quadratic model as far as it has just proved right.
        shrink = (1 - (2 * gain / hoped - 1) ** 3).clamp(min=1 / 3)
        raised = (4 * damping).clamp(DAMPING_AFTER_FAILURE, MAX_DAMPING)
        damping = torch.where(better, (shrink * damping).clamp(min=stage.min_damping), raised)
        worse = (~better).nonzero()[:, 0]
        trial[worse], trial_model[worse] = params[worse], model[worse]
        params, model = trial, trial_model
    result[index] = params
    return result, converged


def _sensitivity(problem: Problem, params: Tensor, target: Tensor) -> Tensor:
    """d params / d target (batch, P, N), from the gradient staying zero at the minimum."""
    rows = problem.residuals(params, target).transpose(0, 1)
    jacobian, residual = rows[:, :-1], rows[:, -1]
    free = problem.free(params, (jacobian * residual[:, None]).sum(2))
    approximate = jacobian @ jacobian.mT
    scale = approximate.diagonal(dim1=1, dim2=2).clamp(min=MIN_CURVATURE)
    rounding = torch.finfo(params.dtype).eps * scale
    factor, strict = _factor(approximate + problem.curvature(params, residual), free, rounding)
    # Short of a strict minimum there is no derivative; a damped step's is the nearest thing.
    fallback, _ = _factor(approximate, free, 1e-3 * scale)
    factor = torch.where(strict[:, None, None], factor, fallback)
    return torch.cholesky_solve(jacobian * free[..., None], factor)
