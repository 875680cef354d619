"""The pedigree relationship among the genotyped individuals, A_gg, as an operator."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mvgs_dask.linalg.conjugate_gradients import conjugate_steps, reduce_residuals
from mvgs_dask.linalg.sparse_cholesky import Elimination, SparseCholesky
from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.pedigree.ancestry import Ancestry
from mvgs_storage.common.resources import headroom

_MOST_OPERATIONS = 1e12
_MOST_BYTES = 400e6
_ACCURACY = 1e-9


class GenotypedBlock:
    """A_gg^-1 = A^gg - A^gc (A^cc)^-1 A^cg, in blocks of the A^-1 of a smaller pedigree.

    That holds the genotyped individuals g, in the order of `rows`, and their other ancestors c.
    """

    def __init__(self, ancestry: Ancestry, rows: np.ndarray, memory: int | None) -> None:
        kept, self._ancestry = ancestry.with_ancestors(rows)
        self._own, self._memory = np.searchsorted(kept, rows), memory
        others = np.setdiff1d(np.arange(len(kept)), self._own, assume_unique=True)
        precision = self._ancestry.precision()
        self._among = sparse.csr_array(precision[self._own][:, self._own])
        self._across = sparse.csr_array(precision[others][:, self._own])
        self._of_ancestors = sparse.csr_array(precision[others][:, others])

    def __len__(self) -> int:
        return len(self._own)

    def prepare(self) -> None:
        """Factorise now, so that the memory in use includes the factor."""
        _ = self._across.shape[0] and self._factor

    def solve(self, values: np.ndarray) -> np.ndarray:
        """A_gg^-1 @ values (genotyped x any)."""
        result = self._among @ values
        if self._across.shape[0]:
            result -= self._across.T @ self._for_ancestors(self._across @ values)
        return result

    @cached_property
    def founder_weights(self) -> tuple[np.ndarray, float]:
        """S1 / 1'S1 for S = A_gg^-1, which estimates the founders' mean, and the 1 / 1'S1 left."""
        weights = self.solve(np.ones((len(self), 1)))[:, 0]
        return weights / weights.sum(), float(1 / weights.sum())

    def solve_contrasts(self, values: np.ndarray) -> np.ndarray:
        """`solve` for the deviations from that mean."""
        return self.solve(values - self.founder_weights[0] @ values)

    def drawn(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Genotyped x count draws from N(0, A_gg)."""
        return self._ancestry.drawn(random.standard_normal((len(self._ancestry), count)))[self._own]

    def matrix(self) -> np.ndarray:
        """A_gg."""
        size = len(self._own)
        result = np.empty((size, size))
        for tile in row_tiles(size, len(self._ancestry), 8 * TILE):
            units = np.zeros((len(self._ancestry), tile.stop - tile.start))
            units[self._own[tile], np.arange(units.shape[1])] = 1
            result[tile] = self._ancestry.related(units)[self._own].T
        return result

    @cached_property
    def _factor(self) -> SparseCholesky | None:
        """None where ungenotyped sires link so many families that it would be nearly dense."""
        elimination = Elimination(self._of_ancestors)
        room = min(_MOST_BYTES, headroom(self._memory) / 4)
        if elimination.operations > _MOST_OPERATIONS or elimination.n_bytes > room:
            return None
        factor = SparseCholesky(elimination, self._of_ancestors)
        factor.factorise()
        return factor

    def _for_ancestors(self, right: np.ndarray) -> np.ndarray:
        if self._factor is not None:
            return self._factor.solve(right)
        matrix, solution = self._of_ancestors, np.zeros(right.shape)
        diagonal = matrix.diagonal()[:, None]
        steps = conjugate_steps(matrix.dot, lambda x: x / diagonal, solution, right)
        reduce_residuals(steps, _ACCURACY, np.zeros(1))
        return solution
