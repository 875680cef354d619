"""Exact variances of breeding values for nearly balanced trials with one genetic term.

If all lines had the same errors in all columns, V = Sigma (x) G + E (x) I, which the eigenvectors
of G and of Sigma against E make diagonal. Each cell that is empty, or less precise than the best
of its column, gets an effect of its own that takes up the difference. The cost grows with the
number of such cells, not with the number of all cells.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from mvgs_dask.linalg.roots import symmetric_eigen
from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.reliability.cell_means import Cells
from mvgs_dask.reliability.dense import LEAST_ERROR

_SAME = 1e-9


def balanced_cost(
    n_training: float, n_effects: float, n_columns: int, n_lines: int
) -> tuple[float, float]:
    """Operations and bytes, for the reliabilities of `n_lines`. Irregular cells are effects."""
    size = n_effects * n_training * n_columns
    setup = 8 * n_training**3 + size * (2 * n_effects + 4 * n_columns + 200) + n_effects**3
    per_line = 2 * n_training**2 + 2 * size + n_effects * n_columns * (2 * n_columns + 100)
    held = size + 4 * n_training**2 + 3 * n_effects**2
    return setup + per_line * n_lines, 8 * (held + 12 * TILE)


def common_error(cells: Cells) -> np.ndarray | None:
    """The K x K covariance of line effect and error that the most precise cells share.

    None if the covariances between a line's cells differ from line to line.
    """
    size = cells.genetic.shape[1]
    error = sparse.triu(cells.error, 1, format="coo")
    pair = (cells.column[error.row], cells.column[error.col])
    common = np.zeros((size, size))
    common[pair] = error.data
    present = sparse.csr_array((np.ones(len(cells.line)), (cells.line, cells.column)))
    expected = (present.T @ present).toarray()[common != 0].sum()
    if np.count_nonzero(error.data) != expected:
        return None
    if not np.allclose(error.data, common[pair], rtol=_SAME, atol=0):
        return None
    common += common.T + np.diag(_least_errors(cells)) + cells.line_covariance
    scale = np.sqrt(common.diagonal() + cells.genetic[0].diagonal())
    return common if np.linalg.eigvalsh(common / np.outer(scale, scale))[0] > LEAST_ERROR else None


def _least_errors(cells: Cells) -> np.ndarray:
    starts = np.searchsorted(cells.column, np.arange(cells.genetic.shape[1]))
    return np.minimum.reduceat(cells.error.diagonal(), starts)


def irregular_cells(cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their lines (among those with cells), columns, and the precisions of their effects."""
    lines, line = np.unique(cells.line, return_inverse=True)
    least = _least_errors(cells)
    excess = np.full((len(lines), len(least)), np.inf)
    excess[line, cells.column] = cells.error.diagonal() - least[cells.column]
    rows, columns = np.nonzero(excess > _SAME * least)
    return rows, columns, 1 / excess[rows, columns]


class BalancedEquations:
    def __init__(self, cells: Cells, relationship: np.ndarray, error: np.ndarray) -> None:
        self._lines, line = np.unique(cells.line, return_inverse=True)
        roots, self._vectors = symmetric_eigen(relationship[np.ix_(self._lines, self._lines)])
        ratios, rotation = linalg.eigh(cells.genetic[0], error)
        self._rotation = rotation
        self._weights = 1 / (1 + np.outer(np.maximum(ratios, 0), np.maximum(roots, 0)))

        rows, columns, precisions = irregular_cells(cells)
        n_regular, n_columns = cells.effects.shape[1], len(ratios)
        rotated = np.empty((n_regular + len(rows), n_columns, len(roots)))
        by_effect = sparse.csc_array(cells.effects)
        for effect in range(n_regular):
            span = slice(*by_effect.indptr[effect : effect + 2])
            cell = by_effect.indices[span]
            index = (cells.column[cell], line[cell])
            grid = sparse.csr_array((by_effect.data[span], index), shape=rotated.shape[1:])
            rotated[effect] = rotation.T @ (grid @ self._vectors)
        np.multiply(rotation[columns, :, None], self._vectors[rows, None], out=rotated[n_regular:])
        rotated *= np.sqrt(self._weights)
        flat = rotated.reshape(len(rotated), -1)
        precision = sparse.block_diag([cells.precision, sparse.diags_array(precisions)])
        root = linalg.cholesky(flat @ flat.T + precision, lower=True)
        absorbed = linalg.blas.dtrsm(1.0, root, flat.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        self._absorbed = absorbed.T.reshape(rotated.shape)
        self._absorbed *= np.sqrt(self._weights)

    def explained(
        self, related: Sequence[np.ndarray], covariances: np.ndarray, sums: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `DenseEquations.explained`. Each term has K axes."""
        n_effects, n_columns, n_training = self._absorbed.shape
        loadings = (self._rotation.T @ covariances).reshape(-1, n_columns)
        n_lines, n_axes, on_sums = related[0].shape[1], len(loadings), loadings @ sums
        of_columns = np.empty((n_lines, n_columns))
        of_sums = np.empty((n_lines, sums.shape[1], sums.shape[1]))
        for tile in row_tiles(n_lines, n_axes**2, min(256 * n_columns * n_axes, 4 * TILE)):
            rotated = np.stack([own[self._lines, tile].T @ self._vectors for own in related], 1)
            count = len(rotated)
            by_terms = (rotated[:, :, None] * rotated[:, None]) @ self._weights.T
            on_axes = np.einsum("ltsa,ab->ltasb", by_terms, np.eye(n_columns))
            on_axes = on_axes.reshape(count, n_axes, n_axes)
            for effects in row_tiles(n_effects, n_axes * count, 2 * TILE):
                absorbed = self._absorbed[effects].reshape(-1, n_training)
                part = rotated.reshape(-1, n_training) @ absorbed.T
                part = part.reshape(count, len(related), -1, n_columns).swapaxes(1, 2)
                part = part.reshape(count, -1, n_axes)
                on_axes -= part.mT @ part
            of_columns[tile] = np.einsum("lak,ak->lk", on_axes @ loadings, loadings)
            of_sums[tile] = on_sums.T @ on_axes @ on_sums
        return of_columns, of_sums
