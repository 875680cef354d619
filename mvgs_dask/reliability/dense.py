"""Exact variances of breeding values for any design, from a cells x cells inverse.

A breeding value whose covariance with the cell means is c has Var(estimate) = c'Pc, where
P = V^-1 - V^-1 F (F'V^-1 F + prior precision)^-1 F'V^-1.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mvgs_dask.linalg.tiles import TILE, mirror_lower, row_tiles
from mvgs_dask.reliability.cell_means import Cells

# Relationships come from float32 products, so they are semi-definite only to about this.
LEAST_ERROR = 2e-5
_LINES_AT_ONCE = 192


def dense_cost(
    n_cells: float, n_effects: float, n_columns: int, n_terms: int, n_lines: int
) -> tuple[float, float]:
    """Operations and bytes, for the reliabilities of `n_lines`."""
    inverse = n_cells**3 + 4 * n_cells * n_effects * (n_cells + n_effects) + n_effects**3
    per_line = n_terms * n_cells * (n_cells * (1 + 1 / n_columns) + 50 * n_terms * n_columns)
    held = n_cells**2 + 3 * n_effects * (n_cells + n_effects)
    working = (n_terms + 2) * _LINES_AT_ONCE * n_cells + 12 * TILE
    return inverse + per_line * n_lines, 8 * (held + working)


class DenseEquations:
    def __init__(self, cells: Cells, relationships: Sequence[np.ndarray]) -> None:
        self._line = cells.line
        self._starts = np.searchsorted(cells.column, np.arange(cells.genetic.shape[1] + 1))
        # The transpose of the symmetric V has the layout that LAPACK overwrites in place.
        factor = _covariance(cells, relationships).T
        factor = linalg.cho_factor(factor, lower=True, overwrite_a=True, check_finite=False)[0]
        solved = linalg.cho_solve((factor, True), cells.effects.toarray(), check_finite=False)
        root = linalg.cholesky(cells.effects.T @ solved + cells.precision, lower=True)
        absorbed = linalg.solve_triangular(root, solved.T, lower=True, overwrite_b=True)
        inverse = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        self.projection = linalg.blas.dsyrk(
            -1.0, absorbed, beta=1.0, c=inverse, trans=True, lower=True, overwrite_c=True
        )
        mirror_lower(self.projection)

    def explained(
        self, related: Sequence[np.ndarray], covariances: np.ndarray, sums: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Var(estimate) of the columns (lines x K) and between `sums` of them (lines x q x q).

        The value that is estimated is a sum of terms, with the relationships `related` (each
        training lines x lines) and the `covariances` (terms x K x K). `sums` is K x q.
        """
        n_lines, (n_columns, n_sums) = related[0].shape[1], sums.shape
        of_columns, of_sums = np.zeros((n_columns, n_lines)), np.empty((n_lines, n_sums, n_sums))
        of_cells = (covariances @ sums).reshape(-1, n_sums)
        elements = min(_LINES_AT_ONCE * of_cells.size, 4 * TILE)
        for tile in row_tiles(n_lines, of_cells.size, elements):
            by_cell = [part[self._line, tile].astype(np.float64, copy=False) for part in related]
            halves = np.empty((len(related), n_columns, n_sums, by_cell[0].shape[1]))
            for term, column in np.ndindex(halves.shape[:2]):
                pairs = self._pairs_from(column, by_cell[term], by_cell, covariances)
                of_columns[:, tile] += covariances[term][:, [column]] * pairs
                halves[term, column] = sums.T @ pairs
            lopsided = (of_cells.T @ halves.reshape(len(of_cells), -1)).reshape(n_sums, n_sums, -1)
            of_sums[tile] = (lopsided.T + lopsided.T.mT) / 2
        return of_columns.T, of_sums

    def _pairs_from(
        self, column: int, own: np.ndarray, by_cell: list[np.ndarray], covariances: np.ndarray
    ) -> np.ndarray:
        """K x lines: the part of Pc that pairs this column's cells with its own and later ones."""
        start, stop = self._starts[column : column + 2]
        later = self._starts[column:-1] - start
        projected = self.projection[start:, start:stop] @ own[start:stop]
        total = np.zeros((covariances.shape[1], own.shape[1]))
        for covariance, other in zip(covariances, by_cell, strict=True):
            sums = np.add.reduceat(projected * other[start:], later)
            sums[1:] *= 2
            total += covariance[:, column:] @ sums
        return total


def _covariance(cells: Cells, relationships: Sequence[np.ndarray]) -> np.ndarray:
    line, column = cells.line, cells.column
    matrix = np.zeros((len(line), len(line)))
    for tile in row_tiles(len(line), max(len(line), len(relationships[0]))):
        for covariance, relationship in zip(cells.genetic, relationships, strict=True):
            matrix[tile] += covariance[column[tile]][:, column] * relationship[line[tile]][:, line]
    least = matrix.diagonal() * (1 + LEAST_ERROR)
    if cells.line_covariance.any():
        for tile in row_tiles(len(line), len(line)):
            same = line[tile, None] == line
            matrix[tile] += cells.line_covariance[column[tile]][:, column] * same
    error = cells.error.tocoo()
    matrix[error.row, error.col] += error.data
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), least))
    return matrix
