"""Sparse symmetric equations, in time and memory that grow as their entries do.

The equations of one factor, or of nested ones, have a factorisation as sparse as themselves.
Those of large crossed factors do not, but conjugate gradients solve them quickly.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mvgs_dask.kernels.jit import kernel
from mvgs_dask.linalg.conjugate_gradients import conjugate_steps, reduce_residuals

Solve = Callable[[np.ndarray], np.ndarray]

# A share of the diagonal that is added to it, so that equations that repeat others do no harm.
_RIDGE = 1e-12
_ALWAYS_FACTORISED = 500  # equations
_WORK_PER_ENTRY = 1000  # operations of a factorisation, for each entry that it may have
_ACCURACY = 1e-9


def factorised(matrix: sparse.sparray, most_entries: float) -> Solve | None:
    """x = matrix^-1 b for a semi-definite matrix; None if its factor would be too large."""
    matrix = sparse.csc_array(matrix)
    diagonal = _positive_diagonal(matrix)
    if matrix.nnz == np.count_nonzero(matrix.diagonal()):
        return lambda right: (right.T / diagonal).T
    # Fewest neighbours first. SuperLU's own orderings are quadratic beside an intercept.
    order = np.argsort(np.diff(matrix.indptr), kind="stable")
    ridge = sparse.diags_array(diagonal * (1 + _RIDGE) - matrix.diagonal())
    matrix = sparse.csc_array((matrix + ridge)[order][:, order])
    if len(order) > _ALWAYS_FACTORISED:
        counts = _factor_counts(matrix.indptr, matrix.indices, int(most_entries)).astype(float)
        if counts.sum() > most_entries or counts @ counts > _WORK_PER_ENTRY * most_entries:
            return None
    factor = splu(
        matrix, "NATURAL", diag_pivot_thresh=0, panel_size=4, options={"SymmetricMode": True}
    )
    back = np.argsort(order)
    return lambda right: factor.solve(right[order])[back]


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


def _positive_diagonal(matrix: sparse.sparray) -> np.ndarray:
    diagonal = matrix.diagonal()
    return np.where(diagonal > 0, diagonal, 1.0)


@kernel
def _factor_counts(pointers: np.ndarray, indices: np.ndarray, most: int) -> np.ndarray:
    """The entries in each column of the Cholesky factor, counted until they pass `most`.

    Row i of the factor is the union of the paths from its entries up the elimination tree.
    """
    size = len(pointers) - 1
    parent, visited = np.full(size, -1, np.int32), np.full(size, -1, np.int32)
    counts, total = np.zeros(size, np.int32), 0
    for row in range(size):
        for entry in range(pointers[row], pointers[row + 1]):
            column = indices[entry]
            while column < row and visited[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                visited[column] = row
                counts[column] += 1
                total += 1
                column = parent[column]
        if total > most:
            break
    return counts
