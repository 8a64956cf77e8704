"""Many small positive definite linear systems at once."""

import torch
from torch import Tensor

# LAPACK takes a CPU's matrices one by one. From this many, eliminating in all at once is faster.
ELIMINATE_FROM = 128


def solve_definite(matrix: Tensor, diagonal: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """The x of (matrix + diag(diagonal)) x = vector, and where that sum is positive definite.

    `matrix` is (batch, P, P) and symmetric. The others and x are (P, batch). x is zero where the
    sum is not definite.
    """
    many = matrix.is_cpu and len(matrix) >= ELIMINATE_FROM
    solution, definite = (_eliminate if many else _cholesky)(matrix, diagonal, vector)
    return solution if definite.all() else torch.where(definite, solution, 0), definite


def _cholesky(matrix: Tensor, diagonal: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    factor, failure = torch.linalg.cholesky_ex(matrix + diagonal.T.diag_embed())
    return torch.cholesky_solve(vector.T[..., None], factor)[..., 0].T, failure == 0


def _eliminate(matrix: Tensor, diagonal: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Gaussian elimination, with the batch as the last axis. Definite matrices need no pivoting."""
    size, count = vector.shape
    system = vector.new_empty(size, size + 1, count)
    system[:, :-1], system[:, -1] = matrix.permute(1, 2, 0), vector
    pivots, solution = system.diagonal().T, system[:, -1]
    pivots += diagonal
    for k, row in enumerate(system):
        rest = row[k + 1 :].div_(row[k])
        system[k + 1 :, k + 1 :].addcmul_(system[k + 1 :, k, None], rest, value=-1)
    for k in range(size - 1, 0, -1):
        solution[:k].addcmul_(system[:k, k], solution[k], value=-1)
    return solution.clone(), pivots.amin(0) > 0
