"""Covariances of terms that are absent from some columns, or alike in several."""

import numpy as np

from mvgs_dask.covariance.simple import Factored
from mvgs_dask.covariance.structure import Structure


class Shared(Structure):
    """Sigma[k, l] = inner[component[k], component[l]], or zero between different `groups`.

    A column whose component is -1 has no variance. A line's main effect has the traits for its
    components; its interaction has them too, with the environments as groups.
    """

    def __init__(
        self, inner: Structure, component: np.ndarray, groups: np.ndarray | None = None
    ) -> None:
        self.name, self.size, self.component, self.inner = (
            inner.name,
            len(component),
            component,
            inner,
        )
        self._members = (component[:, None] == np.arange(inner.size)).astype(float)
        self._outer = np.zeros(self.size, np.intp) if groups is None else groups
        self._groups = self._grouped(inner.groups())
        self.n_factors = inner.n_factors if groups is None else 0
        self._linked = self._groups[:, None] == self._groups
        self._pairs = np.maximum(self.pooled(np.ones(self._linked.shape)), 1)

    @classmethod
    def among(cls, inner: Structure, columns: np.ndarray) -> Structure:
        """`inner` over the columns that are true, and nothing in the others."""
        return inner if columns.all() else cls(inner, np.where(columns, np.cumsum(columns) - 1, -1))

    def pooled(self, matrix: np.ndarray) -> np.ndarray:
        """The sums of the entries that share a parameter: components x components."""
        return self._members.T @ (matrix * self._linked) @ self._members

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sums of a value per column, by component."""
        return values @ self._members

    def distinct(self, matrix: np.ndarray) -> np.ndarray:
        """The means of the entries that share a parameter."""
        return self.pooled(matrix) / self._pairs

    def spread(self, inner: np.ndarray) -> np.ndarray:
        """K x K, from components x components."""
        return self._members @ inner @ self._members.T * self._linked

    def project(self, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        projected = self.inner.project(self.distinct(moment), self.totals(counts))
        self.bent = self.inner.bent
        return self.spread(projected)

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        return self.inner.parameters(self.distinct(matrix))

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return self.spread(self.inner.matrix(parameters))

    def pull_back(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self.inner.pull_back(parameters, self.pooled(gradient))

    def constrain(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.inner.constrain(parameters)

    def groups(self) -> np.ndarray:
        return self._groups

    def loadings(self, parameters: np.ndarray) -> np.ndarray:
        return self._members @ self.inner.loadings(parameters)[:, : self.n_factors]

    def specific_groups(self) -> np.ndarray:
        if isinstance(self.inner, Factored):
            return np.arange(self.size)
        return self._grouped(self.inner.specific_groups()) if self.n_factors else self._groups

    def _grouped(self, inner_groups: np.ndarray) -> np.ndarray:
        """A code per column from one per component. Columns without a variance stand alone."""
        codes = self._outer * self.inner.size + inner_groups[self.component]
        codes = np.where(self.component < 0, -1 - np.arange(self.size), codes)
        return np.unique(codes, return_inverse=True)[1]
