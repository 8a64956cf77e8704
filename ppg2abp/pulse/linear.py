"""Many small positive definite linear systems at once."""

import torch
from torch import Tensor

# LAPACK takes a CPU's matrices one by one. From this many, eliminating in all at once is faster.
ELIMINATE_FROM = 128


def solve_definite(matrix: Tensor, diagonal: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Solve (matrix + diag(diagonal)) x = vector for a batch of small symmetric systems.

    `matrix` is (batch, P, P); the others and x are (P, batch). Returns x, and which of the sums
    are positive definite. x is zero for those that are not.
    """
    many_on_cpu = matrix.is_cpu and len(matrix) >= ELIMINATE_FROM
    solve = _by_elimination if many_on_cpu else _by_cholesky
    solution, definite = solve(matrix, diagonal, vector)
    if not definite.all():
        solution = torch.where(definite, solution, 0)
    return solution, definite


def _by_cholesky(matrix: Tensor, diagonal: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Solve (matrix + diag(diagonal)) x = vector by Cholesky; also tell which sums are definite."""
    factor, failure = torch.linalg.cholesky_ex(matrix + diagonal.T.diag_embed())
    solution = torch.cholesky_solve(vector.T[..., None], factor)[..., 0].T
    has_no_nan = factor.diagonal(dim1=1, dim2=2).isfinite().all(1)  # OpenBLAS does not report one
    return solution, (failure == 0) & has_no_nan


def _by_elimination(matrix: Tensor, diagonal: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Solve (matrix + diag(diagonal)) x = vector by Gaussian elimination, in all systems at once.

    The batch is the last axis, so each operation runs along one long row. Also returns which
    systems are positive definite: those whose pivots are all positive. They need no row swaps.
    """
    size, systems = vector.shape
    augmented = vector.new_empty(size, size + 1, systems)  # [matrix | vector]
    augmented[:, :-1], augmented[:, -1] = matrix.permute(1, 2, 0), vector
    pivots, solution = augmented.diagonal().T, augmented[:, -1]  # views, which follow the work
    pivots += diagonal
    for k, row in enumerate(augmented):  # clear column k from the rows below
        scaled_row = row[k + 1 :].div_(row[k])
        augmented[k + 1 :, k + 1 :].addcmul_(augmented[k + 1 :, k, None], scaled_row, value=-1)
    for k in range(size - 1, 0, -1):  # substitute back
        solution[:k].addcmul_(augmented[:k, k], solution[k], value=-1)
    return solution.clone(), pivots.amin(0) > 0
