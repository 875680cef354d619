"""Unstructured, diagonal and known covariances."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from mvgs_dask.covariance.bending import LEAST_VARIANCE, bend
from mvgs_dask.covariance.structure import Structure, leading_factor, triangular

_MANY_COLUMNS = (10, 20)
_MOST_SOFTNESS = 0.05


class Unstructured(Structure):
    """L L' within each group of columns, and zero between groups. By default one group."""

    name = "us"

    def __init__(self, size: int, groups: np.ndarray | None = None) -> None:
        self.size = size
        self._groups = np.zeros(size, dtype=np.intp) if groups is None else groups
        self._linked = self._groups[:, None] == self._groups
        members = [np.flatnonzero(self._groups == group) for group in np.unique(self._groups)]
        self._blocks = [np.ix_(columns, columns) for columns in members]

    def project(self, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        result = np.zeros((self.size, self.size))
        self.bent = False
        for block in self._blocks:
            result[block], factor = bend(moment[block], softness=_softness(counts[block[1][0]]))
            self.bent |= factor < 1
        return result

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        factor = np.zeros((self.size, self.size))
        for block in self._blocks:
            factor[block] = leading_factor(matrix[block], block[0].size)
        return factor[self._linked]

    def n_parameters(self) -> int:
        return (int(self._linked.sum()) + self.size) // 2

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        factor = self._factor(parameters)
        return factor @ factor.T

    def pull_back(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return 2 * (gradient @ self._factor(parameters))[self._linked]

    def constrain(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = self._factor(parameters)
        free = np.zeros_like(self._linked)
        for block in self._blocks:
            factor[block], free[block] = triangular(factor[block])
        return factor[self._linked], free[self._linked]

    def groups(self) -> np.ndarray:
        return self._groups

    def _factor(self, parameters: np.ndarray) -> np.ndarray:
        factor = np.zeros((self.size, self.size), dtype=parameters.dtype)
        factor[self._linked] = parameters
        return factor


class Factored(Unstructured):
    """Unstructured, with all of it in `loadings`: solvers then take it out of their blocks."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.n_factors = size

    def loadings(self, parameters: np.ndarray) -> np.ndarray:
        return self._factor(parameters)

    def specific_groups(self) -> np.ndarray:
        return np.arange(self.size)


def _softness(counts: np.ndarray) -> float:
    """Of the bending: none for a few columns, and next to none if they have many records.

    With many small columns, noise drives one eigenvalue after another down to a hard floor. There
    they take turns at being least, their directions keep turning, and the sweeps never settle.
    """
    crowding = min(2 * len(counts) / max(float(np.median(counts)), 1), 1)
    return float(np.interp(len(counts), _MANY_COLUMNS, (0, _MOST_SOFTNESS))) * crowding


class Diagonal(Structure):
    """Independent columns. Columns of one group share a variance once multiplied by `scale`."""

    name = "diag"

    def __init__(
        self, size: int, groups: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> None:
        self.size = size
        groups = np.arange(size) if groups is None else groups
        self._members = (groups[:, None] == np.unique(groups)).astype(float)
        squares = np.ones(size) if scale is None else scale**2
        typical = self._members @ (squares @ self._members / self._members.sum(axis=0))
        self._ratio = typical / squares

    def project(self, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        pooled = self._pool(np.maximum(np.diag(moment), LEAST_VARIANCE), np.maximum(counts, 1))
        return self.matrix(np.sqrt(pooled))

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        return np.sqrt(self._pool(np.diag(matrix), np.ones(self.size)))

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return np.diag(self._members @ parameters**2 * self._ratio)

    def pull_back(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return 2 * parameters * (np.diag(gradient) * self._ratio @ self._members)

    def groups(self) -> np.ndarray:
        return np.arange(self.size)

    def _pool(self, variances: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights * variances / self._ratio) @ self._members / (weights @ self._members)


class Known(Structure):
    """One matrix, with no parameters."""

    name = "known"

    def __init__(self, matrix: np.ndarray) -> None:
        self.size, self._matrix = len(matrix), matrix
        self._groups = connected_components(matrix != 0, directed=False)[1]

    def project(self, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return self._matrix

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return self._matrix

    def pull_back(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def groups(self) -> np.ndarray:
        return self._groups
