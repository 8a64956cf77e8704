"""Bounded Levenberg-Marquardt for many small fits at once, differentiable in the data."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ppg2abp.pulse.linear import solve_definite
from ppg2abp.pulse.problem import Problem, time_axis

FIRST_DAMPING, MAX_DAMPING = 0.3, 1e8
# A failed step multiplies the damping by this factor, and leaves it at least this large.
FAILURE_FACTOR, DAMPING_AFTER_FAILURE = 4, 1e-5
# For the gradient of a fit that has not reached a strict minimum.
FALLBACK_DAMPING = 1e-3
# Damping is in proportion to the Hessian's diagonal, taken as at least this.
MIN_CURVATURE = 1e-3
# A term this large on the Hessian's diagonal dictates that parameter's step.
RIGID = 1e20
# The search sees the means of blocks of samples, and at least this many blocks.
SEARCH_BLOCKS = 32


class SolverSettings(NamedTuple):
    """The settings of one run of the solver, of at most `steps` steps.

    A fit is done when a step promises to lower its cost by under `tolerance` of it. Steps are
    Newton's if `exact`, else Gauss-Newton's. A good one multiplies the damping by `relief` at
    best. With `last_step`, the step that promises so little is still taken.
    """

    exact: bool
    tolerance: float
    steps: int
    relief: float
    min_damping: float
    last_step: bool = True


# This only has to get near a minimum.
SEARCH = SolverSettings(exact=False, tolerance=1e-2, steps=200, relief=1 / 3, min_damping=1e-6)
# Stored regressions depend on where this one stops, even short of a minimum. Keep its path.
GAUSS_NEWTON = SEARCH._replace(tolerance=1e-5, last_step=False)
# Near a minimum that leaves a residual, Gauss-Newton steps crawl and Newton's do not.
FINISH = SolverSettings(exact=True, tolerance=1e-5, steps=200, relief=0.1, min_damping=1e-6)
# A last Newton step squares this tolerance, which leaves only float64's rounding of the cost.
POLISH = SolverSettings(exact=True, tolerance=1e-8, steps=40, relief=0.1, min_damping=1e-10)
# The implicit gradient holds at the minimum itself, and finite differences can tell a near miss.
FINE_POLISH = POLISH._replace(tolerance=1e-14, steps=100)


def solve(problem: Problem, start: Tensor, target: Tensor, newton: bool) -> tuple[Tensor, Tensor]:
    """Fit the problem's curve to each row of `target` by least squares, downhill of `start`.

    Returns the parameters (batch, P), which are differentiable in `target`, and which fits
    converged. The work is in float32. Further steps then polish the fits of float64 targets.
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
    fitted, converged = params.T.clone(memory_format=torch.contiguous_format), converged.clone()
    if target.requires_grad and torch.is_grad_enabled():
        with torch.no_grad():
            sensitivity = _sensitivity(problem, params, target)
        # Adding this changes no value, but gives autograd the fit's derivative by the target.
        zero_with_gradient = (target - target.detach())[..., None]
        fitted = fitted + (sensitivity @ zero_with_gradient)[..., 0]
    return fitted, converged


def _minimise(
    problem: Problem, start: Tensor, target: Tensor, newton: bool
) -> tuple[Tensor, Tensor]:
    """Return the least-squares parameters (P, batch) downhill of `start`, and which converged.

    With `newton`, a cheap search on a coarser copy of the target gets near a minimum and Newton
    steps finish. Without, Gauss-Newton steps go all the way.
    """
    time = time_axis(target.shape[1], target)
    params, damping = problem.clamp(start), torch.full_like(start[0], FIRST_DAMPING)
    if not newton:
        params, _, converged = _descend(problem, params, damping, time, target, GAUSS_NEWTON)
        return params, converged
    coarse_time, coarse_target = _block_means(time[None])[0], _block_means(target)
    params, damping, near = _descend(problem, params, damping, coarse_time, coarse_target, SEARCH)
    params, _, finished = _descend(problem, params, damping * FINISH.relief, time, target, FINISH)
    return params, near & finished


def _block_means(rows: Tensor) -> Tensor:
    """Shorten each row to the means of about SEARCH_BLOCKS blocks, on which a fit is cheaper."""
    block = max(1, rows.shape[1] // SEARCH_BLOCKS)
    return functional.avg_pool1d(rows[:, None], block, ceil_mode=True)[:, 0]


def _descend(
    problem: Problem,
    params: Tensor,
    damping: Tensor,
    time: Tensor,
    target: Tensor,
    stage: SolverSettings,
) -> tuple[Tensor, Tensor, Tensor]:
    """Run Levenberg-Marquardt on a batch of fits: try a damped step, and keep it if it helps.

    A fit is dropped from the batch once it is done, so that the slow ones alone cost time.
    Returns each fit's last parameters (P, batch) and damping, and which fits are done.
    """
    # A perfect fit ends in rounding noise, where relative progress means nothing.
    noise = len(time) * torch.finfo(target.dtype).eps ** 2
    last_params, last_damping = params.clone(), damping.clone()
    active = torch.arange(len(target), device=target.device)  # places in the original batch
    model = problem.quadratic(params, time, target, stage.exact)
    cost = model[:, -1, -1].clone()
    for _ in range(stage.steps):
        trial, promised, definite = _propose(problem, params, model, damping, stage)
        done = definite & (promised <= stage.tolerance * cost + noise)
        going_on = (~done).nonzero()[:, 0]
        if len(going_on) < len(active):
            last_params.index_copy_(1, active, trial if stage.last_step else params)
            last_damping.index_copy_(0, active, damping)
            target = target.index_select(0, going_on)
            active, trial, damping, promised, cost = (
                each.index_select(-1, going_on) for each in (active, trial, damping, promised, cost)
            )
        if not len(going_on):
            break
        trial_model = problem.quadratic(trial, time, target, stage.exact)
        trial_cost = trial_model[:, -1, -1].clone()
        damping = _next_damping(damping, cost, trial_cost, promised, stage)
        failed = (~(trial_cost < cost)).nonzero()[:, 0]  # which includes a cost of NaN
        if len(failed):  # these go back to where they were, in the batch before it was shortened
            rows_before = going_on.index_select(0, failed)
            trial.index_copy_(1, failed, params.index_select(1, rows_before))
            trial_model.index_copy_(0, failed, model.index_select(0, rows_before))
        params, model, cost = trial, trial_model, cost.fmin(trial_cost)
    else:  # the steps ran out
        last_params.index_copy_(1, active, params)
    done = torch.ones_like(last_damping, dtype=torch.bool).index_fill_(0, active, False)
    return last_params, last_damping, done


def _next_damping(
    damping: Tensor, cost: Tensor, trial_cost: Tensor, promised: Tensor, stage: SolverSettings
) -> Tensor:
    """Return each fit's damping after a trial step: raised if it failed, else by Nielsen's rule.

    That rule trusts the quadratic model as far as the cost fell by what the model `promised`.
    """
    gain_ratio = (cost - trial_cost) / promised
    factor = (1 - (2 * gain_ratio - 1) ** 3).clamp_(min=stage.relief)
    after_success = (factor * damping).clamp_(min=stage.min_damping)
    after_failure = (FAILURE_FACTOR * damping).clamp_(DAMPING_AFTER_FAILURE, MAX_DAMPING)
    return torch.where(trial_cost < cost, after_success, after_failure)


def _propose(
    problem: Problem, params: Tensor, model: Tensor, damping: Tensor, stage: SolverSettings
) -> tuple[Tensor, Tensor, Tensor]:
    """Take one damped step to the minimum of each fit's quadratic `model`, within the bounds.

    Returns the new parameters, the fall in cost that the model promises, and which fits have a
    positive definite Hessian. The others have no step.
    """
    hessian, gradient = model[:, :-1, :-1], model[:, -1, :-1].T.contiguous()
    curvature = hessian.diagonal(dim1=1, dim2=2).T.contiguous().clamp(min=MIN_CURVATURE)
    damping_terms = curvature.mul_(damping)
    pinned = problem.pinned(params, gradient)
    free = 1 - pinned
    diagonal = damping_terms.add(pinned, alpha=RIGID)  # a pinned parameter cannot move
    step, definite = solve_definite(hessian, diagonal, gradient)
    step *= free
    # The promise is step . (gradient + damping_terms * step).
    promised = gradient.addcmul(damping_terms, step).mul_(step).sum(0)
    unbounded = params - step
    trial = problem.clamp(unbounded)
    if not stage.exact:
        return trial, promised, definite
    # A step that a bound cuts short usually fails, as the other parameters counted on all of it.
    # Solve for those again, with the step to the bound imposed.
    cut = (trial - unbounded).sign_().abs_()  # 1 for a parameter that a bound has stopped
    again = cut.sum(0).nonzero()[:, 0]
    if len(again):
        before, bounded, cut, free, diagonal, gradient = (
            each.index_select(1, again) for each in (params, trial, cut, free, diagonal, gradient)
        )
        step, _ = solve_definite(
            hessian.index_select(0, again),
            diagonal.add_(cut, alpha=RIGID),
            gradient.addcmul_(cut, before - bounded, value=RIGID),
        )
        free_and_not_cut = free > cut
        moved = torch.where(free_and_not_cut, problem.clamp(before - step), bounded)
        trial.index_copy_(1, again, moved)
    return trial, promised, definite


def _sensitivity(problem: Problem, params: Tensor, target: Tensor) -> Tensor:
    """Return the derivative of fitted parameters by the target's samples, as (batch, P, N).

    The cost's gradient stays zero at a minimum when the target moves. So the derivative is
    inverse(Hessian) @ Jacobian, with no need to go back through the solver's steps. It is zero
    for a parameter that is pinned.
    """
    time = time_axis(target.shape[1], target)
    rows = target.new_empty(len(params) + 1, *target.shape)
    problem.linearise(params, time, rows)
    rows[-1].sub_(target)  # the curve becomes the residual
    jacobian = rows[:-1].transpose(0, 1)
    model = rows.transpose(0, 1) @ rows.permute(1, 2, 0)  # as `Problem.quadratic` lays it out
    gauss_newton_hessian = model[:, :-1, :-1].clone()
    problem.add_curvature(params, time, rows, model)
    exact_hessian, gradient = model[:, :-1, :-1], model[:, -1, :-1].T
    pinned = problem.pinned(params, gradient).T
    curvature = gauss_newton_hessian.diagonal(dim1=1, dim2=2).clamp(min=MIN_CURVATURE)

    def factorise(hessian: Tensor, damping: float) -> tuple[Tensor, Tensor]:
        """Return a damped Hessian's Cholesky factor, and a code that is 0 if it has one."""
        diagonal = damping * curvature + RIGID * pinned
        return torch.linalg.cholesky_ex(hessian + diagonal.diag_embed())

    exact_factor, failure = factorise(exact_hessian, torch.finfo(params.dtype).eps)
    # Short of a strict minimum there is no derivative; a damped step's is the nearest thing.
    damped_factor, _ = factorise(gauss_newton_hessian, FALLBACK_DAMPING)
    factor = torch.where(failure[:, None, None] == 0, exact_factor, damped_factor)
    return torch.where(pinned[..., None] > 0, 0, torch.cholesky_solve(jacobian, factor))
