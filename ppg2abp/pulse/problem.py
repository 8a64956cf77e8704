"""A batch of bounded least-squares fits, and the quadratic model of each one's cost.

Parameters are (P, batch) here and in the solver. Each operation then runs along a long row of
fits, which a CPU does far faster than along many short vectors.
"""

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
        """[[Hessian, gradient], [gradient, sum of squares]] as (batch, P + 1, P + 1).

        The Hessian is Gauss-Newton's unless `exact`.
        """
        size, count, chunk = len(params) + 1, len(target), chunk_size(target)
        padded_size = size + -size % ROW_MULTIPLE
        products = target.new_empty(count, padded_size, padded_size)
        model = products[:, :size, :size]
        for first in range(0, count, chunk):
            part = slice(first, first + chunk)
            some, wanted = params[:, part], target[part]
            padded = target.new_empty(padded_size, *wanted.shape)
            padded[size:].zero_()
            rows = padded[:size]
            self.linearise(some, time, rows)
            rows[-1].sub_(wanted)
            torch.bmm(padded.transpose(0, 1), padded.permute(1, 2, 0), out=products[part])
            if exact:
                self.add_curvature(some, time, rows, model[part])
        return model

    def clamp(self, params: Tensor) -> Tensor:
        return params.maximum(self.lower).minimum(self.upper)

    def pinned(self, params: Tensor, gradient: Tensor) -> Tensor:
        """1 for a parameter that is held or presses on a bound, 0 for one that may move."""
        # -1 on the lower bound and 1 on the upper. Signs are faster than comparisons.
        side = (params - self.lower).sign_().add_((params - self.upper).sign_())
        return side.mul_(gradient).sign_().neg_().maximum(self.held)


def chunk_size(batch: Tensor) -> int:
    return CPU_CHUNK if batch.is_cpu else max(len(batch), 1)


def time_axis(samples: int, like: Tensor) -> Tensor:
    return torch.linspace(0, 1, samples, dtype=like.dtype, device=like.device)
