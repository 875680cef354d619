"""Making a moment estimate of a covariance matrix positive definite."""

import numpy as np
from scipy import linalg, special

LEAST_EIGENVALUE = 1e-3  # of the correlation matrix
LEAST_VARIANCE = 1e-10


def correlations(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetrised correlations and the standard deviations, which are kept off zero."""
    deviations = np.sqrt(np.maximum(np.diag(matrix), LEAST_VARIANCE))
    correlation = (matrix + matrix.T) / (2 * np.outer(deviations, deviations))
    np.fill_diagonal(correlation, 1.0)
    return correlation, deviations


def bend(
    matrix: np.ndarray, floor: float = LEAST_EIGENVALUE, softness: float = 0.0
) -> tuple[np.ndarray, float]:
    """The matrix with all covariances times a factor, and that factor (1 if nothing was bent).

    The factor is the largest that leaves the correlations an eigenvalue of `floor`. With
    `softness` s, the least eigenvalue is taken as -s log sum(exp(-eigenvalues / s)), which is
    smooth where eigenvalues meet, and keeps a crowd of small ones further from the floor.
    """
    correlation, deviations = correlations(matrix)
    if softness:
        least = -softness * float(special.logsumexp(-linalg.eigvalsh(correlation) / softness))
    elif not linalg.lapack.dpotrf(correlation - floor * np.eye(len(matrix)), overwrite_a=True)[1]:
        least = floor  # or more, as a Cholesky factor shows in a fraction of the time
    else:
        least = float(linalg.eigvalsh(correlation, subset_by_index=(0, 0))[0])
    factor = 1.0 if least >= floor else (1 - floor) / (1 - least)
    correlation *= factor
    np.fill_diagonal(correlation, 1.0)
    return correlation * np.outer(deviations, deviations), factor
