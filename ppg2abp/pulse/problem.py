"""A batch of bounded least-squares fits, and the quadratic model of each one's cost.

Parameters are (P, batch) here and in the solver. Each operation then runs along a long row of
fits, which a CPU does far faster than along many short vectors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# Fits handled together, so that their samples stay in a CPU's cache.
CPU_CHUNK = 1024
# BLAS multiplies 12 rows faster than 11, so rows are padded to a multiple of this.
ROW_MULTIPLE = 4


@dataclass(frozen=True)
class Problem:
    """A curve of P parameters, for targets (batch, N) of about unit size at the times (N,).

    `linearise(params, time, out)` fills out (P + 1, batch, N) with the Jacobian, then the curve.
    `add_curvature(params, time, rows, model)` adds to the Hessian in a Gauss-Newton `quadratic`
    the sum of the residual times the curve's second derivatives; `rows` are the Jacobian, then
    the residual. `held` (P, 1) is 1 for a parameter not to fit. The bounds (P, 1) are float32,
    so that a parameter on one is still exactly on it in float64.
    """

    linearise: Callable[[Tensor, Tensor, Tensor], None]
    add_curvature: Callable[[Tensor, Tensor, Tensor, Tensor], None]
    lower: Tensor
    upper: Tensor
    held: Tensor

    def quadratic(self, params: Tensor, time: Tensor, target: Tensor, exact: bool) -> Tensor:
        """Return the quadratic model of each fit's cost about `params`, as (batch, P + 1, P + 1).

        With the Jacobian J and the residual r, it is [[J'J, J'r], [r'J, r'r]]: the Hessian, the
        gradient and the sum of squares from one product. `exact` adds the curve's second
        derivatives to the Hessian, which is otherwise Gauss-Newton's.
        """
        size, fits, chunk = len(params) + 1, len(target), chunk_size(target)
        padded_size = math.ceil(size / ROW_MULTIPLE) * ROW_MULTIPLE
        products = target.new_empty(fits, padded_size, padded_size)
        model = products[:, :size, :size]
        for first in range(0, fits, chunk):
            part = slice(first, first + chunk)
            part_params, part_target = params[:, part], target[part]
            padded = target.new_empty(padded_size, *part_target.shape)
            padded[size:].zero_()
            rows = padded[:size]
            self.linearise(part_params, time, rows)
            rows[-1].sub_(part_target)  # the curve becomes the residual
            torch.bmm(padded.transpose(0, 1), padded.permute(1, 2, 0), out=products[part])
            if exact:
                self.add_curvature(part_params, time, rows, model[part])
        return model

    def clamp(self, params: Tensor) -> Tensor:
        """Return the parameters (P, batch), moved inside their bounds."""
        return params.maximum(self.lower).minimum(self.upper)

    def pinned(self, params: Tensor, gradient: Tensor) -> Tensor:
        """Return 1 for each parameter that the next step must not move, and 0 for the others.

        A parameter is pinned if it is held, or if it is on a bound and downhill is beyond it.
        This runs at every step, where signs are faster than comparisons.
        """
        # -1 on the lower bound, 1 on the upper, and 0 between them.
        side = (params - self.lower).sign_().add_((params - self.upper).sign_())
        # 1 where downhill, which is against the gradient, points out of the bounds.
        pressing = side.mul_(gradient).sign_().neg_()
        return pressing.maximum(self.held)


def chunk_size(batch: Tensor) -> int:
    """Return how many fits to handle at once: what a CPU's cache holds, or on a GPU all."""
    return CPU_CHUNK if batch.is_cpu else max(len(batch), 1)


def time_axis(samples: int, like: Tensor) -> Tensor:
    """Return a beat's sample times, from 0 to 1, with the type and device of `like`."""
    return torch.linspace(0, 1, samples, dtype=like.dtype, device=like.device)
