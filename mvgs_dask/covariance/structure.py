"""What every covariance structure provides."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

_COMPLEX_STEP = 1e-30


class Structure(ABC):
    """A family of K x K covariance matrices.

    PEGS needs `project`. REML needs the rest: the matrix is a polynomial in square roots, so any
    real parameters give a positive semi-definite matrix, and a boundary is an ordinary optimum.
    """

    name: str
    size: int
    n_factors: int = 0  # columns of `loadings`
    bent: bool = False  # whether the last projection had to shrink an impossible estimate

    @abstractmethod
    def project(self, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """A positive definite member near `moment`; `counts` are the records per column."""

    @abstractmethod
    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        """Parameters of a member near a positive definite matrix."""

    @abstractmethod
    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        """The covariance matrix. It must accept complex parameters."""

    @abstractmethod
    def pull_back(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The derivatives of sum(gradient * matrix), for a symmetric gradient."""

    def constrain(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Equivalent parameters that meet the identifiability constraints, and which are free."""
        return parameters, np.ones(len(parameters), dtype=bool)

    def n_parameters(self) -> int:
        """How many are free."""
        return int(self.constrain(self.parameters(np.eye(self.size) + 0.5))[1].sum())

    def groups(self) -> np.ndarray:
        """A code per column: only columns with the same code covary."""
        return np.zeros(self.size, dtype=np.intp)

    def loadings(self, parameters: np.ndarray) -> np.ndarray:
        """L (K x factors) such that matrix - L L' is a covariance within `specific_groups`."""
        return np.zeros((self.size, 0))

    def principal(self, parameters: np.ndarray) -> np.ndarray:
        """Equivalent parameters whose loadings are in the form that is reported."""
        return parameters

    def specific_groups(self) -> np.ndarray:
        """A code per column: beyond the loadings, only columns with the same code covary."""
        return self.groups()

    # Complex steps differentiate polynomials to rounding error, with no formula to get wrong.
    def derivatives(self, parameters: np.ndarray, free: np.ndarray) -> np.ndarray:
        """d matrix / d parameter: free parameters x K x K."""
        result = np.empty((free.sum(), self.size, self.size))
        for row, index in enumerate(np.flatnonzero(free).tolist()):
            result[row] = self.matrix(_nudged(parameters, index)).imag / _COMPLEX_STEP
        return result

    def curvature(
        self, parameters: np.ndarray, free: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """The second derivatives of sum(gradient * matrix) in the free parameters."""
        rows = [
            self.pull_back(_nudged(parameters, index), gradient).imag[free]
            for index in np.flatnonzero(free).tolist()
        ]
        return np.array(rows) / _COMPLEX_STEP


def _nudged(parameters: np.ndarray, index: int) -> np.ndarray:
    nudged = parameters.astype(complex)
    nudged[index] += _COMPLEX_STEP * 1j
    return nudged


def triangular(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor rotated to have a triangle of zeros, and the mask of its other entries.

    The zeros remove the freedom to rotate. Pivoting puts them in the rows that pin it best.
    """
    upper, pivots = linalg.qr(factor.T, mode="r", pivoting=True)
    order = np.argsort(pivots)
    upper *= np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]
    return upper.T[order], np.tri(*factor.shape)[order] > 0


def principal_axes(loadings: np.ndarray) -> np.ndarray:
    """The loadings rotated to be orthogonal, the longest first, each with a positive sum."""
    directions, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
    return directions * lengths * np.where(directions.sum(axis=0) < 0, -1, 1)


def leading_factor(matrix: np.ndarray, rank: int, least: float = 0.0) -> np.ndarray:
    """L with L L' the best approximation of that rank, its eigenvalues raised to `least`."""
    size = len(matrix)
    values, vectors = linalg.eigh(matrix, subset_by_index=(size - rank, size - 1))
    return (vectors * np.sqrt(np.maximum(values, least)))[:, ::-1]


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """It exists for singular matrices, is continuous, and is the same with any LAPACK."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def codes_of(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in order of appearance, and each label's index among them."""
    index = {label: code for code, label in enumerate(dict.fromkeys(map(str, labels)))}
    return np.array(list(index), dtype=object), np.array([index[str(x)] for x in labels])
