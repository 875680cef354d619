"""Square roots of covariance matrices: Cholesky factors, and eigenvectors for singular ones."""

import numpy as np
from scipy import linalg

_LARGE = 150
_MOST_WORKSPACE = 2**31 - 1  # elements: SciPy's LAPACK counts them in 32 bits


def symmetric_eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues and their vectors (columns), of any size and in the matrix's precision.

    The matrix, in row order, may be overwritten. Divide and conquer is the fastest driver, but its
    workspace cannot be counted from 32,767 rows. Then relatively robust representations take over,
    in double precision: in single, their vectors are far from orthogonal at such sizes.
    """
    if _can_divide_and_conquer(len(matrix)):
        return linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
    values, vectors = linalg.eigh(
        matrix.T.astype(np.float64, copy=False), overwrite_a=True, check_finite=False, driver="evr"
    )
    return values.astype(matrix.dtype), vectors.astype(matrix.dtype, copy=False)


def eigen_bytes(size: int, dtype: type) -> int:
    """The peak of `symmetric_eigen`, with its matrix."""
    itemsize = np.dtype(dtype).itemsize
    if _can_divide_and_conquer(size):
        return 3 * itemsize * size**2
    single_input = itemsize if itemsize < 8 else 0
    return (single_input + 2 * 8) * size**2


def _can_divide_and_conquer(size: int) -> bool:
    return 1 + 6 * size + 2 * size**2 <= _MOST_WORKSPACE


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
    values, vectors = symmetric_eigen(in_quick_precision(matrix))
    return values.astype(np.float64), vectors.astype(np.float64, copy=False)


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
