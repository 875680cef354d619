"""Sparse products with a term whose units are independent."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mvgs_dask.covariance.structure import Structure
from mvgs_dask.design.design import Design
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.model.terms import Incidence


class IndependentEffects:
    """The term's effects that have observations: one for each unit in each column."""

    def __init__(self, design: Design, levels: Incidence, structure: Structure) -> None:
        self._design, self._size = design, design.n_columns
        keys, cells = levels.in_columns(design.column, self._size).compact()
        unit, self.column = np.divmod(keys, self._size)
        self.incidence = cells.matrix()
        groups = structure.groups()
        sets = np.unique(unit * self._size + groups[self.column], return_inverse=True)[1]
        shared = incidence(sets, sets.max() + 1)
        self._pairs = sparse.csr_array(shared @ shared.T)  # the effects that can covary
        self._left = np.repeat(np.arange(len(keys)), np.diff(self._pairs.indptr))
        self._right = self._pairs.indices
        self._codes = self.column[self._left] * self._size + self.column[self._right]

    def covariance(self, matrix: np.ndarray) -> sparse.csr_array:
        """Between the effects."""
        entries = (matrix.ravel()[self._codes], self._right, self._pairs.indptr)
        return sparse.csr_array(entries, self._pairs.shape)

    def between(self, matrix: np.ndarray) -> sparse.csr_array:
        """The term's covariance between the observations."""
        return sparse.csr_array(self.incidence @ self.covariance(matrix) @ self.incidence.T)

    def quadratic(self, vector: np.ndarray) -> np.ndarray:
        """The derivative of vector' V vector in the term's K x K covariance."""
        sums = self.incidence.T @ vector
        products = sums[self._left] * sums[self._right]
        return np.bincount(self._codes, products, self._size**2).reshape(self._size, -1)

    def related_sums(self, vector: np.ndarray) -> Callable[[int], np.ndarray]:
        """For the observations of a column, their unit's sums of `vector` in every column."""
        spread = self._pairs @ incidence(self.column, self._size, self.incidence.T @ vector)
        return lambda column: (self.incidence[self._design.span(column)] @ spread).toarray()
