"""Square roots and eigenvectors of covariance matrices, which may be singular."""

import numpy as np
from scipy import linalg

_LARGE = 150


def eigen_root(matrix: np.ndarray) -> np.ndarray:
    """F with F F' the matrix, or each of a stack; negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def pivoted_root(matrix: np.ndarray, least: float = -1.0) -> np.ndarray:
    """R (size x rank) with R R' = matrix, for a semi-definite matrix, which is overwritten.

    Pivots below `least` count as zero; by default, those within rounding.
    """
    (factorise,) = linalg.get_lapack_funcs(("pstrf",), (matrix,))
    factor, pivots, rank, _ = factorise(matrix.T, tol=least, lower=False, overwrite_a=True)
    lower = factor.T
    for row in range(rank):
        lower[row, row + 1 :] = 0
    return lower[np.argsort(pivots), :rank]


def in_quick_precision(matrix: np.ndarray) -> np.ndarray:
    """A copy; if large, one whose decompositions take half the time and hold six digits."""
    return matrix.astype(np.float32 if len(matrix) >= _LARGE else np.float64)


def quick_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues and their vectors, `in_quick_precision`."""
    copy = in_quick_precision(matrix)
    values, vectors = linalg.eigh(copy.T, overwrite_a=True, check_finite=False, driver="evd")
    return values.astype(np.float64), vectors.astype(np.float64, copy=False)
