"""Dense Cholesky factors in row order, without the copies that SciPy would make."""

import numpy as np
from scipy import linalg


def cholesky(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The lower factor, made in place from the lower triangle, and the log-determinant."""
    upper = linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
    return upper.T, 2 * float(np.log(np.diag(upper)).sum())


def forward(lower: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(lower, vectors, lower=True, check_finite=False)


def solve_factored(lower: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return linalg.cho_solve((lower.T, False), vectors, check_finite=False)


def invert_factored(lower: np.ndarray, overwrite: bool = False) -> np.ndarray:
    """The lower triangle of the inverse of lower @ lower.T, with zeros above."""
    return linalg.lapack.dpotri(lower.T, lower=False, overwrite_c=overwrite)[0].T


def definite_inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix. One that rounding or sampling has left indefinite is reflected."""
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors / np.maximum(np.abs(values), 1e-12 * values[-1])) @ vectors.T
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return np.ascontiguousarray(inverse)
