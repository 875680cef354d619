"""The equations by factorising V, for any pattern of records.

V = B + S S', where S is the design of the factor scores and B holds the specific effects and
everything else. B is block diagonal, usually by environment, and is absorbed block by block; only
the equations of fixed effects and scores are joint. This is the sparse form of Bancic et al.
(2023). B is never built from inverse variances, so specific variances may be zero. A model
without factors has one block, or one for each set of columns that nothing links.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from mvgs_dask.linalg.roots import cholesky, invert_factored, pivoted_root, solve_factored
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.variances import Variances
from mvgs_dask.solvers.independent_terms import IndependentEffects
from mvgs_dask.solvers.interface import PER_ELEMENT, Likelihood, Plan, Solver, Task
from mvgs_dask.solvers.layout import Layout

TILE = 1_000_000  # elements of a temporary


def column_blocks(layout: Layout, factored: bool) -> list[np.ndarray]:
    """The columns of each block of B, with or without the factors taken out."""
    linked = np.eye(layout.design.n_columns, dtype=bool)
    for term in layout.terms:
        groups = term.structure.specific_groups() if factored else term.structure.groups()
        linked |= groups[:, None] == groups
    return members(connected_components(linked, directed=False)[1])


class Dense(Solver):
    """If `factored`, the variances that it is given must have their `loadings`."""

    @classmethod
    def plans(cls, task: Task, most_work: float) -> Iterator[Plan]:
        sizes, counts, terms = task.model.sizes, task.model.design.counts, task.model.terms
        if task.model.has_components or float(counts.max()) ** 3 > most_work:
            return
        layout, length, n_lines = task.layout, sizes.observations, sizes.tested
        for n_factors in {0, sum(term.structure.n_factors for term in terms)}:
            factored = n_factors > 0
            blocks = np.array([counts[c].sum() for c in column_blocks(layout, factored)], float)
            effects = float(sizes.fixed + n_factors * n_lines)
            work, memory = task.of_variates(length)
            passes = 2 * (effects + task.n_variates) + 3 * PER_ELEMENT * len(terms)
            work += 1.3 * (blocks**3).sum() + (blocks**2).sum() * passes
            work += (
                length * effects * (3 * effects + 2 * (sizes.related * n_lines + task.n_variates))
            )
            work += 2 * len(terms) * effects * n_lines * sizes.columns**2
            memory += layout.forming_bytes + layout.independent_bytes
            memory += 8 * (2 * (blocks**2).sum() + 4 * length * effects + 3 * effects**2)
            memory += 8 * sizes.related * n_lines * (3 * n_lines + length)
            memory += 8 * min(12 * TILE, 4 * blocks.max() ** 2 + length * effects)
            setup = layout.forming_work + sizes.related * 3 * n_lines**3
            words = "exact, by factorisation" + " with the factor scores as a term" * bool(factored)
            yield Plan("direct", words, setup, work, memory, partial(cls, layout, factored))

    def __init__(self, layout: Layout, factored: bool) -> None:
        self.layout, self.factored = layout, factored
        self.blocks = [layout.design.rows_of(c) for c in column_blocks(layout, factored)]
        self.related, self.roots, self.cells = {}, {}, {}
        for index, term in enumerate(layout.terms):
            if term.relationship.independent:
                self.cells[index] = IndependentEffects(
                    layout.design, layout.levels[index].incidence, term.structure
                )
            else:
                matrix = term.relationship.matrix(layout.levels[index].rows, layout.precision)
                matrix = matrix.astype(np.float64, copy=False)
                self.roots[index] = root = pivoted_root(matrix)
                # Not the matrix itself, which rounding may have left slightly indefinite.
                self.related[index] = root @ root.T

    def at(self, variances: Variances, reduction: float = 0) -> "DenseLikelihood":
        return DenseLikelihood(self, variances)

    def strips(self, block: np.ndarray) -> list[tuple[int, slice]]:
        """The rows of a block, in pieces that lie within one column."""
        columns = self.layout.column[block]
        return [
            (int(columns[own[0]]), slice(own[0] + tile.start, own[0] + tile.stop))
            for own in members(columns)
            for tile in row_tiles(len(own), len(block), TILE)
        ]

    def kernel(self, index: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """What multiplies a term's Sigma in the covariance of two sets of observations."""
        return self.layout.levels[index].incidence.between(left, right, self.related.get(index))


class DenseLikelihood(Likelihood):
    """P = B^-1 - H H', where H H' = B^-1 W C^-1 W' B^-1 for W = [X S] and its equations C."""

    def __init__(self, solver: Dense, variances: Variances) -> None:
        super().__init__(layout := solver.layout, variances)
        self._solver, given = solver, variances.loadings if solver.factored else {}
        loadings = [given.get(t.key, np.zeros((t.structure.size, 0))) for t in layout.terms]
        specific = [m - part @ part.T for m, part in zip(self.matrices, loadings, strict=True)]
        design = self._design(loadings)
        self._inverses, determinant = [], 0.0
        for block in solver.blocks:
            factor, logarithm = cholesky(self._block(block, specific))
            self._inverses.append(invert_factored(factor, overwrite=True))
            determinant += logarithm
        weighted = self._absorb(design)
        core = design.T @ weighted
        del design
        scores = np.arange(layout.sizes.fixed, len(core))
        core[scores, scores] += 1
        self._core, logarithm = cholesky(core)
        data = layout.design.value
        self._effects = solve_factored(self._core, weighted.T @ data)
        self._half = linalg.solve_triangular(
            self._core, weighted.T, lower=True, overwrite_b=True, check_finite=False
        ).T
        self._projected = self.project(data[:, None])[:, 0]
        quadratic = data @ self._projected
        self.value = layout.log_likelihood(determinant + logarithm, quadratic)

    def _design(self, loadings: list[np.ndarray]) -> np.ndarray:
        solver, layout = self._solver, self._solver.layout
        parts = [layout.all_fixed.toarray()]
        for index, of_term in enumerate(loadings):
            if of_term.size:
                levels = layout.levels[index]
                root = solver.roots[index] if index in solver.roots else np.eye(len(levels.rows))
                rows = levels.incidence.times(root)
                parts += [rows * loading[layout.column, None] for loading in of_term.T]
        return np.hstack(parts)

    def _block(self, block: np.ndarray, specific: list[np.ndarray]) -> np.ndarray:
        """The lower triangle of one block of B."""
        solver, columns = self._solver, self._solver.layout.column[block]
        result = np.zeros((len(block), len(block)))
        for column, rows in solver.strips(block):
            for index, matrix in enumerate(specific):
                others = self._reach(index, column, columns, rows)
                part = solver.kernel(index, block[rows], block[others])
                part *= matrix[column, columns[others]]
                result[rows, others] += part
        return result

    def _reach(self, index: int, column: int, columns: np.ndarray, rows: slice) -> slice:
        """The part of a strip of the lower triangle where a term can be other than zero."""
        groups = self._solver.layout.terms[index].structure.groups()
        return slice(int(np.argmax(groups[columns] == groups[column])), rows.stop)

    def _absorb(self, vectors: np.ndarray) -> np.ndarray:
        """B^-1 @ vectors."""
        result = np.empty(vectors.shape)
        for block, inverse in zip(self._solver.blocks, self._inverses, strict=True):
            result[block] = linalg.blas.dsymm(1.0, inverse.T, vectors[block].T, side=1).T
        return result

    def project(self, vectors: np.ndarray) -> np.ndarray:
        result = self._absorb(vectors)
        result -= self._half @ (self._half.T @ vectors)
        return result

    def information(self, variates: np.ndarray) -> np.ndarray:
        total, absorbed = variates.T @ self._absorb(variates), self._half.T @ variates
        return (total + total.T) / 4 - absorbed.T @ absorbed / 2

    def related_sums(self, term: int) -> Callable[[int], np.ndarray]:
        solver, layout = self._solver, self._solver.layout
        if term in solver.cells:
            return solver.cells[term].related_sums(self._projected)
        levels = layout.levels[term]
        related = solver.related[term] @ levels.gather(self._projected)
        return lambda column: levels.incidence.take(layout.design.span(column)).times(related)

    def gradients(self) -> list[np.ndarray]:
        # The quadratic in P y and the part of the trace that H gives have the same form.
        vectors = np.column_stack([self._projected, self._half])
        return [
            (self._quadratics(index, vectors) - self._block_traces(index)) / 2
            for index in range(len(self.matrices))
        ]

    def _block_traces(self, index: int) -> np.ndarray:
        solver, size = self._solver, len(self.starts) - 1
        half = np.zeros((size, size))
        for block, inverse in zip(solver.blocks, self._inverses, strict=True):
            columns = solver.layout.column[block]
            for column, rows in solver.strips(block):
                others = self._reach(index, column, columns, rows)
                part = solver.kernel(index, block[rows], block[others]) * inverse[rows, others]
                half[column] += np.bincount(columns[others], part.sum(axis=0), size)
                half[column, column] -= np.trace(part, rows.start - others.start) / 2
        return half + half.T

    def _quadratics(self, index: int, vectors: np.ndarray) -> np.ndarray:
        """The derivative in a term's Sigma of the sum of v' V v over the vectors."""
        layout, size = self._solver.layout, len(self.starts) - 1
        term, result = layout.terms[index], np.zeros((size, size))
        for columns in members(term.structure.groups()):
            spans = [layout.design.span(column) for column in columns]
            own = layout.levels[index].incidence
            if index in self._solver.roots:
                roots = [own.take(span).times(self._solver.roots[index]) for span in spans]
            else:
                matrix = own.take(layout.design.rows_of(columns)).compact()[1].matrix()
                ends = np.cumsum([0, *layout.design.counts[columns]])
                roots = [matrix[start:stop] for start, stop in pairwise(ends)]
            for tile in row_tiles(vectors.shape[1], len(columns) * roots[0].shape[1], 4 * TILE):
                pairs = zip(roots, spans, strict=True)
                sums = np.array([(root.T @ vectors[span, tile]).ravel() for root, span in pairs])
                result[np.ix_(columns, columns)] += sums @ sums.T
        return result

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        return self._projected, self._effects[: self._solver.layout.sizes.fixed]
