"""Bounded Levenberg-Marquardt for many small fits at once, differentiable in the data."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ppg2abp.pulse.linear import solve_definite
from ppg2abp.pulse.problem import Problem, time_axis

FIRST_DAMPING, MAX_DAMPING = 0.3, 1e8
DAMPING_AFTER_FAILURE = 1e-5
# Damping is in proportion to the Hessian's diagonal, taken as at least this.
MIN_CURVATURE = 1e-3
# A term this large on the Hessian's diagonal dictates that parameter's step.
RIGID = 1e20
# The search sees the means of blocks of samples, and at least this many blocks.
SEARCH_BLOCKS = 32


class Stage(NamedTuple):
    """A fit is done when a step promises to lower its cost by under `tolerance` of it.

    Steps are Newton's if `exact`, else Gauss-Newton's. A good one multiplies the damping by
    `relief` at best. With `last_step`, the step that promises so little is still taken.
    """

    exact: bool
    tolerance: float
    steps: int
    relief: float
    min_damping: float
    last_step: bool = True


# This only has to get near a minimum.
SEARCH = Stage(exact=False, tolerance=1e-2, steps=200, relief=1 / 3, min_damping=1e-6)
# Stored regressions depend on where this one stops, even short of a minimum. Keep its path.
GAUSS_NEWTON = SEARCH._replace(tolerance=1e-5, last_step=False)
# Near a minimum that leaves a residual, Gauss-Newton steps crawl and Newton's do not.
FINISH = Stage(exact=True, tolerance=1e-5, steps=200, relief=0.1, min_damping=1e-6)
# A last Newton step squares this tolerance, which leaves only float64's rounding of the cost.
POLISH = Stage(exact=True, tolerance=1e-8, steps=40, relief=0.1, min_damping=1e-10)
# The implicit gradient holds at the minimum itself, and finite differences can tell a near miss.
FINE_POLISH = POLISH._replace(tolerance=1e-14, steps=100)


def solve(problem: Problem, start: Tensor, target: Tensor, newton: bool) -> tuple[Tensor, Tensor]:
    """The parameters (batch, P) of least squares downhill of `start`, and which fits converged.

    The work is in float32. Further steps then polish the fits of float64 targets.
    """
    polish = FINE_POLISH if target.requires_grad else POLISH
    # Inference mode makes small operations faster, but torch.func's transforms cannot enter it.
    with torch.no_grad() if torch._C._are_functorch_transforms_active() else torch.inference_mode():
        params, converged = _minimise(problem, start.T.contiguous(), target.float(), newton)
        if target.dtype == torch.float64:
            time = time_axis(target.shape[1], target)
            damping = torch.full_like(target[:, 0], polish.min_damping)
            params, _, converged = _descend(problem, params.double(), damping, time, target, polish)
    # Autograd refuses tensors made in inference mode, but takes their copies.
    found, converged = params.T.clone(memory_format=torch.contiguous_format), converged.clone()
    if target.requires_grad and torch.is_grad_enabled():
        with torch.no_grad():
            sensitivity = _sensitivity(problem, params, target)
        found = found + (sensitivity @ (target - target.detach())[..., None])[..., 0]
    return found, converged


def _minimise(
    problem: Problem, start: Tensor, target: Tensor, newton: bool
) -> tuple[Tensor, Tensor]:
    time = time_axis(target.shape[1], target)
    params, damping = problem.clamp(start), torch.full_like(start[0], FIRST_DAMPING)
    if not newton:
        params, _, done = _descend(problem, params, damping, time, target, GAUSS_NEWTON)
        return params, done
    coarse_time, coarse_target = _block_means(time[None])[0], _block_means(target)
    params, damping, found = _descend(problem, params, damping, coarse_time, coarse_target, SEARCH)
    params, _, done = _descend(problem, params, damping * FINISH.relief, time, target, FINISH)
    return params, found & done


def _block_means(rows: Tensor) -> Tensor:
    block = max(1, rows.shape[1] // SEARCH_BLOCKS)
    return functional.avg_pool1d(rows[:, None], block, ceil_mode=True)[:, 0]


def _descend(
    problem: Problem, params: Tensor, damping: Tensor, time: Tensor, target: Tensor, stage: Stage
) -> tuple[Tensor, Tensor, Tensor]:
    """Take damped steps, dropping each fit from the batch once it is done.

    Returns the last parameters and damping, and which fits are done.
    """
    # A perfect fit ends in rounding noise, where relative progress means nothing.
    noise = len(time) * torch.finfo(target.dtype).eps ** 2
    last_params, last_damping = params.clone(), damping.clone()
    index = torch.arange(len(target), device=target.device)
    model = problem.quadratic(params, time, target, stage.exact)
    cost = model[:, -1, -1].clone()
    for _ in range(stage.steps):
        trial, hoped, definite = _propose(problem, params, model, damping, stage)
        done = definite & (hoped <= stage.tolerance * cost + noise)
        keep = (~done).nonzero()[:, 0]
        if len(keep) < len(index):
            last_params.index_copy_(1, index, trial if stage.last_step else params)
            last_damping.index_copy_(0, index, damping)
            target = target.index_select(0, keep)
            index, trial, damping, hoped, cost = (
                value.index_select(-1, keep) for value in (index, trial, damping, hoped, cost)
            )
        if not len(keep):
            break
        trial_model = problem.quadratic(trial, time, target, stage.exact)
        trial_cost = trial_model[:, -1, -1].clone()
        better = trial_cost < cost
        # Nielsen's rule: trust the quadratic model as far as it has just proved right.
        shrink = (1 - (2 * (cost - trial_cost) / hoped - 1) ** 3).clamp_(min=stage.relief)
        raised = (4 * damping).clamp_(DAMPING_AFTER_FAILURE, MAX_DAMPING)
        damping = torch.where(better, (shrink * damping).clamp_(min=stage.min_damping), raised)
        worse = (~better).nonzero()[:, 0]
        if len(worse):
            before = keep.index_select(0, worse)
            trial.index_copy_(1, worse, params.index_select(1, before))
            trial_model.index_copy_(0, worse, model.index_select(0, before))
        params, model, cost = trial, trial_model, cost.fmin(trial_cost)
    else:
        last_params.index_copy_(1, index, params)
    done = torch.ones_like(last_damping, dtype=torch.bool).index_fill_(0, index, False)
    return last_params, last_damping, done


def _propose(
    problem: Problem, params: Tensor, model: Tensor, damping: Tensor, stage: Stage
) -> tuple[Tensor, Tensor, Tensor]:
    """The parameters after a damped step, the fall in cost it promises, and where there is one."""
    hessian, gradient = model[:, :-1, :-1], model[:, -1, :-1].T.contiguous()
    added = hessian.diagonal(dim1=1, dim2=2).T.contiguous().clamp(min=MIN_CURVATURE).mul_(damping)
    pinned = problem.pinned(params, gradient)
    free, diagonal = 1 - pinned, added.add(pinned, alpha=RIGID)
    step, definite = solve_definite(hessian, diagonal, gradient)
    step *= free
    hoped = gradient.addcmul(added, step).mul_(step).sum(0)
    unbounded = params - step
    trial = problem.clamp(unbounded)
    if stage.exact:
        # A step that a bound cuts short usually fails, as the other parameters counted on all of
        # it. Solve for them again, with the step to the bound imposed.
        cut = (trial - unbounded).sign_().abs_()
        again = cut.sum(0).nonzero()[:, 0]
        if len(again):
            now, bounded, cut, free, diagonal, gradient = (
                x.index_select(1, again) for x in (params, trial, cut, free, diagonal, gradient)
            )
            step, _ = solve_definite(
                hessian.index_select(0, again),
                diagonal.add_(cut, alpha=RIGID),
                gradient.addcmul_(cut, now - bounded, value=RIGID),
            )
            moved = torch.where(free > cut, problem.clamp(now - step), bounded)
            trial.index_copy_(1, again, moved)
    return trial, hoped, definite


def _sensitivity(problem: Problem, params: Tensor, target: Tensor) -> Tensor:
    """d params / d target (batch, P, N), from the gradient staying zero at the minimum."""
    time, rows = (
        time_axis(target.shape[1], target),
        target.new_empty(len(params) + 1, *target.shape),
    )
    problem.linearise(params, time, rows)
    rows[-1].sub_(target)
    model = rows.transpose(0, 1) @ rows.permute(1, 2, 0)
    approximate = model[:, :-1, :-1].clone()
    problem.add_curvature(params, time, rows, model)
    pinned = problem.pinned(params, model[:, -1, :-1].T).T
    scale = approximate.diagonal(dim1=1, dim2=2).clamp(min=MIN_CURVATURE)

    def factorise(hessian: Tensor, damping: float) -> tuple[Tensor, Tensor]:
        return torch.linalg.cholesky_ex(hessian + (damping * scale + RIGID * pinned).diag_embed())

    factor, failure = factorise(model[:, :-1, :-1], torch.finfo(params.dtype).eps)
    # Short of a strict minimum there is no derivative; a damped step's is the nearest thing.
    factor = torch.where(failure[:, None, None] == 0, factor, factorise(approximate, 1e-3)[0])
    return torch.cholesky_solve(rows[:-1].transpose(0, 1), factor) * (1 - pinned[..., None])
