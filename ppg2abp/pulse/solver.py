"""Bounded Levenberg-Marquardt for many small fits at once, differentiable in the data."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# Rows linearised together: their Jacobians then stay in a CPU's cache.
CPU_CHUNK = 512
FIRST_DAMPING = 1.0
MIN_DAMPING = 1e-6
MAX_DAMPING = 1e8
SEARCH_TOLERANCE = 1e-5
SEARCH_STEPS = 200
POLISH_TOLERANCE = 1e-12
POLISH_STEPS = 30
# Added to the curvature's diagonal, so that a parameter with no effect on the curve stays put.
MIN_CURVATURE = 1e-3


@dataclass(frozen=True)
class Problem:
    """A curve of P parameters on N samples, for targets of about unit size.

    `linearise(params, out)` fills out (P + 1, batch, N) with the Jacobian, then the curve.
    `curvature(params, weights)` is the (batch, P, P) sum over samples of weights times the
    curve's second derivatives. The bounds are (P,), and `held` marks parameters not to fit.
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
        params, converged = _descend(problem, start.float(), target.float(), exact=False)
        if target.dtype == torch.float64:
            params, polished = _descend(problem, params.double(), target, exact=True)
            converged = converged | polished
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


def _descend(problem: Problem, start: Tensor, target: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
    """Take damped steps, dropping each row from the batch once it has converged."""
    tolerance = POLISH_TOLERANCE if exact else SEARCH_TOLERANCE
    # A perfect fit ends in rounding noise, where relative progress means nothing.
    noise = target.shape[1] * torch.finfo(target.dtype).eps ** 2
    lower, upper = problem.lower.to(start), problem.upper.to(start)
    problem = Problem(problem.linearise, problem.curvature, lower, upper, problem.held)
    params = start.clamp(lower, upper)
    result = params.clone()
    converged = torch.zeros(len(params), dtype=torch.bool, device=params.device)
    index = torch.arange(len(params), device=params.device)
    damping = torch.full_like(params[:, 0], MIN_DAMPING if exact else FIRST_DAMPING)
    model = problem.quadratic(params, target, exact)
    for _ in range(POLISH_STEPS if exact else SEARCH_STEPS):
        hessian, gradient, cost = model[:, :-1, :-1], model[:, -1, :-1], model[:, -1, -1]
        free = problem.free(params, gradient)
        scale = hessian.diagonal(dim1=1, dim2=2).clamp(min=MIN_CURVATURE)
        factor, definite = _factor(hessian, free, damping[:, None] * scale)
        step = torch.cholesky_solve((gradient * free)[..., None], factor)[..., 0]
        trial = torch.where(definite[:, None], params - step, params).clamp(lower, upper)
        step = trial - params
        hoped = -(step * (2 * gradient + (hessian * step[:, None]).sum(2))).sum(1)
        trial_model = problem.quadratic(trial, target, exact)
        gain = cost - trial_model[:, -1, -1]
        small = tolerance * cost + noise
        done = definite & (torch.maximum(gain.abs(), hoped.abs()) <= small)
        better = (gain > 0) | done
        # Nielsen's rule: trust the quadratic model as far as it has just proved right.
        shrink = (1 - (2 * (gain / hoped).nan_to_num(0).clamp(0, 1) - 1) ** 3).clamp(min=0.2)
        damping = (damping * torch.where(better, shrink, 4)).clamp(MIN_DAMPING, MAX_DAMPING)
        worse = (~better).nonzero()[:, 0]
        trial[worse], trial_model[worse] = params[worse], model[worse]
        params, model = trial, trial_model
        if done.any():
            result[index], converged[index] = params, done
            keep = (~done).nonzero()[:, 0]
            if not len(keep):
                break
            index, params, target, model, damping = (
                value.index_select(0, keep) for value in (index, params, target, model, damping)
            )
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
