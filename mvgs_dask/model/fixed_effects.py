"""Weighted least squares on the fixed effects, column by column: M y, and traces with M."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mvgs_dask.design.design import Design
from mvgs_dask.linalg.sparse_equations import solver_for
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.terms import Incidence, Term

PROBES = 32  # random draws behind a trace that would be too costly to compute exactly
_MOST_EXACT_EFFECTS = 500  # of a column; beyond them, traces with unrelated levels are sampled
_MOST_EXACT_LEVELS = 1000  # likewise, of related levels
_MOST_EXACT_TOTAL = 6000  # effects in all columns, for exact products with markers
MOST_PRODUCTS = 2_000_000  # elements of X'W Z u, or of the u, at a time
ROWS_AT_ONCE = 250_000  # of X
_STREAM = 11


class Adjustment:
    """With X the fixed effects and W the weights, W M = W - W X (X'W X)^-1 X'W.

    `coefficients` are the least-squares effects of the design's values, and `values` is M y.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.by_column = design, design.by_column
        self.ranks = np.array([1 + len(effects.names) for effects in design.fixed], int)
        if not design.fixed:
            self.ranks = np.ones(design.n_columns, int)
        self.starts = np.concatenate([[0], np.cumsum(self.ranks)])
        self.intercepts_only = bool(self.starts[-1] == design.n_columns)
        self.total_weights = self.by_column(design.weight)
        if self.intercepts_only:
            self._normal = sparse.diags_array(self.total_weights, format="csr")
        else:
            blocks: dict[int, sparse.sparray] = {}
            for rows, own, piece in self._pieces():
                squares = piece.T @ (piece * design.weight[rows, None])
                blocks[own.start] = blocks[own.start] + squares if own.start in blocks else squares
            self._normal = sparse.csr_array(sparse.block_diag(list(blocks.values()), format="csr"))
        self.solve = solver_for(self._normal)
        self.coefficients, self.values = self.fit(design.value)

    @property
    def has_cheap_traces(self) -> bool:
        """Whether X'W Z can be held and solved for, for each block of markers."""
        size = self.starts[-1]
        sparse_enough = self.ranks.max() <= _MOST_EXACT_EFFECTS or self._normal.nnz <= 12 * size
        return bool(are_traces_cheap(size) and sparse_enough)

    def matrix(self, dtype: type = np.float64) -> sparse.csr_array:
        """X of all columns."""
        design = self.design
        if self.intercepts_only:
            return incidence(design.column, design.n_columns, np.ones(design.n_observations, dtype))
        blocks = []
        for _, own, piece in self._pieces():
            entries = piece.data.astype(dtype, copy=False), piece.indices + own.start, piece.indptr
            blocks.append(sparse.csr_array(entries, (piece.shape[0], self.starts[-1])))
        return sparse.csr_array(sparse.vstack(blocks, format="csr"))

    def fit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least-squares effects of one value per observation, and M values."""
        design = self.design
        if self.intercepts_only:
            means = self.by_column(design.weight * values) / self.total_weights
            return means, values - np.repeat(means, design.counts)
        sums, left = np.zeros(self.starts[-1]), np.array(values, np.float64)
        for rows, own, piece in self._pieces():
            sums[own] += piece.T @ (design.weight[rows] * values[rows])
        coefficients = self.solve(sums)
        for rows, own, piece in self._pieces():
            left[rows] -= piece @ coefficients[own]
        return coefficients, left

    def explained(self, products: np.ndarray) -> np.ndarray:
        """z'W z - z'W M z for each column and each z, from X'W Z."""
        if self.intercepts_only:
            return self.explained_by_means(products)
        products = products.astype(np.float64)
        return np.add.reduceat(products * self.solve(products), self.starts[:-1])

    def explained_by_means(self, products: np.ndarray) -> np.ndarray:
        """As `explained`, by the intercepts alone."""
        return products[self.starts[:-1]].astype(np.float64) ** 2 / self.total_weights[:, None]

    def traces(self, term: Term) -> np.ndarray:
        """tr(Z'W M Z A) for each column."""
        relationship = term.relationship
        if relationship.independent and self.ranks.max() <= _MOST_EXACT_EFFECTS:
            return self._exact_traces(term)
        return self.sampled_traces(term)[0]

    def sampled_traces(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        """The same from random draws, unless the levels are few; and with intercepts alone."""
        occurring, levels = term.incidence.compact()
        sampler = term.relationship.sampler(occurring)
        if not term.relationship.independent and sampler.size <= _MOST_EXACT_LEVELS:
            return self.sums_of_squares(levels, sampler(np.eye(sampler.size)))
        left, centred = self.sums_of_squares(levels, sampler(_signs(sampler.size)))
        return left / PROBES, centred / PROBES

    def sums_of_squares(
        self, levels: Incidence, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """|M Z u|^2 summed over the u in `effects`, and the same with intercepts alone.

        Z is `levels`, and `effects` has a row for each level. The results have a value per column.
        """
        left, centred = np.zeros((2, self.design.n_columns))
        copied = 0 if effects.dtype == np.float64 else len(effects)
        for tile in row_tiles(effects.shape[1], max(self.starts[-1], copied), MOST_PRODUCTS):
            products, total = self._products(levels, np.ascontiguousarray(effects[:, tile], float))
            left += total - self.explained(products).sum(axis=1)
            centred += total - self.explained_by_means(products).sum(axis=1)
        return np.maximum(left, 0), centred

    def _products(self, levels: Incidence, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X'W Z u for each u in `effects`, and each column's sum of u'Z'W Z u."""
        products = np.zeros((self.starts[-1], effects.shape[1]))
        totals, norms = np.zeros(self.starts[-1]), np.vecdot(effects, effects)
        for rows, own, piece in self._pieces():
            part, weight = levels.take(rows), self.design.weight[rows]
            matrix = part.matrix()
            if part.codes.ndim == 1:
                squares = part.squares() * norms[part.codes]
            else:
                tiles = row_tiles(len(weight), effects.shape[1])
                squares = np.concatenate([np.square(matrix[t] @ effects).sum(1) for t in tiles])
            piece.data *= np.repeat(weight, np.diff(piece.indptr))
            products[own] += (sparse.csr_array(piece.T) @ matrix) @ effects
            totals[own] += piece.T @ squares
        return products, totals[self.starts[:-1]]

    def _pieces(self) -> Iterator[tuple[slice, slice, sparse.csr_array]]:
        """Some observations, the effects that they can have, and that part of X as a new matrix."""
        design = self.design
        if self.intercepts_only:
            for rows in row_tiles(design.n_observations, 1, ROWS_AT_ONCE):
                counts = np.diff(np.clip(design.starts, rows.start, rows.stop))
                codes = np.repeat(np.arange(design.n_columns), counts)
                yield rows, slice(0, design.n_columns), incidence(codes, design.n_columns)
            return
        for column, first in enumerate(design.starts[:-1].tolist()):
            own, whole = self.starts[column : column + 2].tolist(), design.fixed[column].matrix
            for part in row_tiles(whole.shape[0], 1, ROWS_AT_ONCE):
                rows = slice(first + part.start, first + part.stop)
                yield rows, slice(*own), _with_intercept(whole, part)

    def _exact_traces(self, term: Term) -> np.ndarray:
        design = self.design
        traces = self.by_column(design.weight * term.incidence.squares())
        for column in range(design.n_columns):
            rows, own = design.span(column), slice(*self.starts[column : column + 2])
            levels = term.incidence.take(rows).compact()[1].matrix()
            products = design.fixed_matrix(column).T @ (levels * design.weight[rows, None])
            squares = (products @ products.T).toarray()
            traces[column] -= np.trace(np.linalg.solve(self._normal[own, own].toarray(), squares))
        return traces


def are_traces_cheap(n_effects: int) -> bool:
    """Whether so many fixed effects in all columns allow exact products with markers."""
    return n_effects <= _MOST_EXACT_TOTAL


def _with_intercept(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    held, pointers = slice(pointers[0], pointers[-1]), (pointers - pointers[0]).astype(np.int32)
    entries = (
        np.insert(matrix.data[held], pointers[:-1], 1),
        np.insert(matrix.indices[held].astype(np.int32) + 1, pointers[:-1], 0),
        pointers + np.arange(len(pointers), dtype=np.int32),
    )
    return sparse.csr_array(entries, (len(pointers) - 1, matrix.shape[1] + 1))


def _signs(size: int) -> np.ndarray:
    """Random signs make the diagonal's part of a trace exact. They depend on no option."""
    return np.random.default_rng(_STREAM).integers(0, 2, (size, PROBES), np.int8) * 2 - 1
