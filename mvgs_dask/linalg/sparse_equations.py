"""Sparse symmetric equations, in time and memory that grow as their entries do.

The equations of one factor, or of nested ones, have a factorisation as sparse as themselves.
Those of large crossed factors do not, but conjugate gradients solve them quickly.
"""

from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from mvgs_dask.linalg.conjugate_gradients import conjugate_steps, reduce_residuals
from mvgs_dask.linalg.sparse_cholesky import Elimination, SparseCholesky
from mvgs_dask.linalg.tiles import row_tiles

Solve = Callable[[np.ndarray], np.ndarray]

# A share of the diagonal that is added to it, so that equations that repeat others do no harm.
_RIDGE = 1e-12
_ALWAYS_FACTORISED = 500  # equations
_WORK_PER_ENTRY = 40_000  # operations of a factorisation, for each entry that it may have
_ACCURACY = 1e-9


def factorised(matrix: sparse.sparray, most_entries: float) -> Solve | None:
    """x = matrix^-1 b for a semi-definite matrix; None if its factor would be too large."""
    matrix = sparse.csc_array(matrix)
    diagonal = _positive_diagonal(matrix)
    if matrix.nnz == np.count_nonzero(matrix.diagonal()):
        return lambda right: (right.T / diagonal).T
    matrix = matrix + sparse.diags_array(diagonal * (1 + _RIDGE) - matrix.diagonal())
    most_entries = max(most_entries, _ALWAYS_FACTORISED**2)
    elimination = Elimination(matrix, most_entries=most_entries)
    if elimination.operations > _WORK_PER_ENTRY * most_entries:
        return None
    factor = SparseCholesky(elimination, matrix)
    factor.factorise()
    return factor.solve


def solver_for(matrix: sparse.sparray) -> Solve:
    """x with matrix @ x = b: by factorisation if that stays sparse, and otherwise iteratively."""
    if solve := factorised(matrix, max(2e6, 2.0 * matrix.nnz)):
        return solve
    rows, diagonal = sparse.csr_array(matrix), _positive_diagonal(matrix)[:, None]

    def iterate(right: np.ndarray) -> np.ndarray:
        residual = np.array(right.reshape(len(right), -1), np.float64)
        solution = np.zeros_like(residual)
        steps = conjugate_steps(
            lambda x: rows @ x + _RIDGE * diagonal * x, lambda x: x / diagonal, solution, residual
        )
        reduce_residuals(steps, _ACCURACY, np.zeros(1))
        return solution.reshape(right.shape)

    return iterate


def unexplained(matrix: sparse.csr_array, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values`, one or several for each row, less their weighted least-squares fit by `matrix`."""
    pieces = ((matrix[own], weights[own, None]) for own in row_tiles(len(weights), 1))
    solve = solver_for(reduce(add, (piece.T @ (piece * weight) for piece, weight in pieces)))
    residuals = np.array(values, float)
    for _ in range(2):  # the second pass mends what the normal equations lose
        residuals -= matrix @ solve(matrix.T @ (weights * residuals.T).T)
    return residuals


def _positive_diagonal(matrix: sparse.sparray) -> np.ndarray:
    diagonal = matrix.diagonal()
    return np.where(diagonal > 0, diagonal, 1.0)
