"""The equations on the eigenvectors of the relationship, for data that are balanced or nearly so.

With G = U D U' and a K x K matrix T that makes both covariances diagonal, V is diagonal too, and
an iteration is linear in the lines (Xavier & Habier 2022, Appendix D). A missing cell gets a fixed
effect of its own, which leaves the restricted likelihood exactly that of the observed cells.
Levels of random factors join those fixed effects, with their prior precision.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import linalg

from mvgs_dask.linalg.roots import (
    cholesky,
    eigen_bytes,
    forward,
    invert_factored,
    solve_factored,
    symmetric_eigen,
)
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.variances import Variances
from mvgs_dask.solvers.interface import PER_ELEMENT, Likelihood, Plan, Solver, Task
from mvgs_dask.solvers.layout import Layout
from mvgs_storage.common.errors import InputError

TILE = 2_000_000  # elements of a temporary
_FIXED, _MISSING = -1, -2  # sources of effects; a random factor's is the index of its term


def obstacle(layout: Layout) -> str | None:
    """Why this solver cannot fit the model, if it cannot."""
    design = layout.design
    if layout.model.has_components:
        return "it has curves or maternal effects"
    if sum(term.is_related and not term.relationship.independent for term in layout.terms) > 1:
        return "the model has more than one kernel"
    for term in layout.model.of_kind("random"):
        separate = len(np.unique(term.structure.groups())) == design.n_columns
        if not (separate and term.relationship.independent):
            return f"the effects of {term.key.name} covary"
    if layout.sizes.cells < design.n_observations:
        return "some lines have several records in one column"
    if (design.weight != design.weight[design.starts[layout.column]]).any():
        return "the weights differ between records"
    sets = layout.line.astype(np.int64) * design.n_columns
    sets += layout.terms[-1].structure.groups()[layout.column]
    if np.unique([sets, design.record], axis=1).shape[1] > len(np.unique(sets)):
        return "the traits of one line come from different records"
    return None


class Eigen(Solver):
    """The data and the effects' design, rotated once."""

    @classmethod
    def plans(cls, task: Task, most_work: float) -> Iterator[Plan]:
        layout, sizes = task.layout, task.model.sizes
        n_lines, size = sizes.tested, sizes.columns
        effects = float(sizes.fixed + n_lines * size - sizes.cells)  # with the missing cells
        if max(n_lines, effects) ** 3 > most_work:
            return
        if cause := obstacle(layout):
            if task.routes == ("evd",):
                raise InputError(f"--route evd cannot fit these data: {cause}. Leave --route out.")
            return
        for term in task.model.of_kind("random"):
            effects += len(term.incidence.in_columns(layout.column, size).compact()[0])
        matrix = np.dtype(layout.precision).itemsize * n_lines**2
        work, memory = task.of_variates(n_lines * size)
        work += 2.5 * n_lines * effects**2 + 1.5 * effects**3 + 6 * n_lines * size**3
        work += effects * (effects * task.n_variates + n_lines * size * PER_ELEMENT)
        memory += matrix + 8 * (4 * effects**2 + 2 * n_lines * effects)
        memory += 32 * min(TILE, n_lines * max(effects, size**2))
        decomposing = eigen_bytes(n_lines, layout.precision) + 0.1 * matrix
        memory = max(memory, decomposing, matrix + layout.forming_bytes)
        setup = layout.forming_work + sizes.related * matrix * n_lines
        words = "exact, on the eigenvectors of the relationship"
        yield Plan("evd", words, setup, work, memory, partial(cls, layout))

    def __init__(self, layout: Layout) -> None:
        self.layout, dtype = layout, layout.precision
        n_lines = len(layout.rows)
        related = [term.relationship for term in layout.terms if not term.relationship.independent]
        if related:
            values, self.vectors = symmetric_eigen(related[0].matrix(layout.rows, dtype))
            self.values = np.maximum(values.astype(np.float64), 0)
        else:
            self.values, self.vectors = np.ones(n_lines), np.eye(n_lines, dtype=dtype)
        self.data = self.to_grid(layout.design.value[:, None])[:, :, 0]
        parts = [self._effects_of(column) for column in range(layout.design.n_columns)]
        self.effects = np.hstack([matrix for matrix, _ in parts])  # lines x effects, by column
        self.source = np.concatenate([source for _, source in parts])
        self.bounds = np.cumsum([0, *(len(source) for _, source in parts)])
        self.owner = np.repeat(np.arange(len(parts)), np.diff(self.bounds))
        self.spans = [slice(*self.bounds[k : k + 2]) for k in range(len(parts))]

    def at(self, variances: Variances, reduction: float = 0) -> "EigenLikelihood":
        return EigenLikelihood(self, variances)

    def to_grid(self, vectors: np.ndarray) -> np.ndarray:
        """From observations x any to columns x eigenvectors x any."""
        sums = self.layout.lines.gather(vectors)
        return self._rotated(sums.reshape(len(sums), -1)).reshape(sums.shape).swapaxes(0, 1)

    def to_observations(self, grid: np.ndarray) -> np.ndarray:
        by_line = self.vectors @ grid.astype(self.vectors.dtype)
        return by_line[self.layout.column, self.layout.line].astype(np.float64)

    def _rotated(self, values: np.ndarray) -> np.ndarray:
        return (self.vectors.T @ values.astype(self.vectors.dtype)).astype(np.float64)

    def _effects_of(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        layout, span = self.layout, self.layout.design.span(column)
        to_lines = incidence(layout.line[span], len(layout.rows)).T
        parts = {_FIXED: self._rotated((to_lines @ layout.fixed[column]).toarray())}
        parts[_MISSING] = self.vectors[
            np.setdiff1d(np.arange(len(layout.rows)), layout.line[span])
        ].T
        for index, term in enumerate(layout.terms):
            if term.key.kind == "random":
                levels = term.incidence.take(span).compact()[1].matrix()
                parts[index] = self._rotated((to_lines @ levels).toarray())
        source = np.repeat(list(parts), [part.shape[1] for part in parts.values()])
        return np.hstack(list(parts.values())), source

    def gather(self, grid: np.ndarray) -> np.ndarray:
        """W' v, for vectors given as columns x lines x any."""
        return np.vstack([self.effects[:, span].T @ grid[k] for k, span in enumerate(self.spans)])

    def spread(self, effects: np.ndarray) -> np.ndarray:
        """W @ effects, as columns x lines x any."""
        return np.stack([self.effects[:, span] @ effects[span] for span in self.spans])


class EigenLikelihood(Likelihood):
    """V0 is the covariance without random factors, and W the design of all explicit effects."""

    def __init__(self, solver: Eigen, variances: Variances) -> None:
        super().__init__(solver.layout, variances)
        self._solver, matrices = solver, self.matrices
        layout, (size, n_lines) = solver.layout, solver.data.shape
        self.starts = np.arange(size + 1) * n_lines  # the variates are on the eigenvectors
        self._factors = [np.ones(size) for _ in layout.terms]
        self._factors[-1] = layout.design.weight[layout.design.starts[:-1]] ** -0.5
        related, unrelated = np.zeros((2, size, size))
        self._scale = np.ones(len(solver.source))
        for index, (term, matrix) in enumerate(zip(layout.terms, matrices, strict=True)):
            if term.key.kind == "random":
                own = solver.source == index
                self._scale[own] = np.sqrt(np.diag(matrix))[solver.owner[own]]
            elif term.relationship.independent:
                unrelated += matrix * np.outer(self._factors[index], self._factors[index])
            else:
                related += matrix
        shares, self._basis = linalg.eigh(related * solver.values.mean(), unrelated)
        shares = np.maximum(shares, 0) / solver.values.mean()
        self._weights = 1 / (np.outer(shares, solver.values) + 1)  # of V0^-1, in the basis
        core = self._cross_products()
        self._random = np.flatnonzero(solver.source >= 0)
        self._random_rows = core[self._random] + core[:, self._random].T
        self._random_rows[np.arange(len(self._random)), self._random] /= 2
        core *= self._scale
        core *= self._scale[:, None]
        core[self._random, self._random] += 1
        self._core, determinant = cholesky(core)
        determinant += n_lines * np.linalg.slogdet(unrelated)[1] - np.log(self._weights).sum()
        projected, effects = self._solve(solver.data[:, :, None])
        self._projected, self._effects = projected[:, :, 0].T, effects[:, 0]
        # Rather than y' P y, the same value as a sum of squares: it keeps its digits.
        quadratic = ((np.linalg.solve(self._basis, self._projected.T)) ** 2 / self._weights).sum()
        quadratic += ((solver.gather(projected)[:, 0] * self._scale)[self._random] ** 2).sum()
        self.value = layout.log_likelihood(determinant, quadratic)

    def _cross_products(self) -> np.ndarray:
        """The lower triangle of W' V0^-1 W."""
        solver = self._solver
        core = np.zeros((len(solver.owner), len(solver.owner)))
        for column, span in enumerate(solver.spans):
            precision = self._weights.T @ (self._basis * self._basis[column]).T
            for part in row_tiles(span.stop, len(precision), TILE):
                weighted = precision[:, solver.owner[part]]
                weighted *= solver.effects[:, part]
                core[span, part] = solver.effects[:, span].T @ weighted
            core[span, span] = np.tril(core[span, span])
        return core

    def _mixed(self, matrix: np.ndarray, grid: np.ndarray) -> np.ndarray:
        return (matrix @ grid.reshape(len(grid), -1)).reshape(grid.shape)

    def _precision(self, grid: np.ndarray) -> np.ndarray:
        inner = self._mixed(self._basis.T, grid)
        inner *= self._weights[:, :, None]
        return self._mixed(self._basis, inner)

    def _solve(self, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale = self._scale[:, None]
        right = scale * self._solver.gather(self._precision(grid))
        effects = scale * solve_factored(self._core, right)
        return self._precision(grid - self._solver.spread(effects)), effects

    def project(self, vectors: np.ndarray) -> np.ndarray:
        return self._solver.to_observations(self._solve(self._solver.to_grid(vectors))[0])

    def information(self, variates: np.ndarray) -> np.ndarray:
        root = np.sqrt(self._weights)[:, :, None]
        half = self._mixed(self._basis.T, variates.reshape(*self._weights.shape, -1))
        half *= root
        total = half.reshape(variates.shape).T @ half.reshape(variates.shape)
        half *= root
        right = self._scale[:, None] * self._solver.gather(self._mixed(self._basis, half))
        absorbed = forward(self._core, right)
        return (total - absorbed.T @ absorbed) / 2

    def related_sums(self, term: int) -> Callable[[int], np.ndarray]:
        solver, factor = self._solver, self._factors[term]
        if solver.layout.terms[term].key.kind == "random":
            sums = solver.gather(self._projected.T[:, :, None]) * (solver.source == term)[:, None]
            image = solver.spread(sums)[:, :, 0].T
        elif solver.layout.terms[term].relationship.independent:
            image = self._projected * factor
        else:
            image = self._projected * solver.values[:, None]
        return lambda column: image * factor[column]

    def gradients(self) -> list[np.ndarray]:
        solver = self._solver
        diagonals = np.array([np.ones(len(solver.values)), solver.values])
        unrelated, related = (
            ((self._projected.T * diagonal) @ self._projected - trace) / 2
            for diagonal, trace in zip(diagonals, self._traces(diagonals), strict=True)
        )
        rows = self._random_rows
        absorbed = forward(self._core, (rows * self._scale).T)
        of_levels = solver.gather(self._projected.T[:, :, None])[self._random, 0] ** 2
        of_levels += (absorbed**2).sum(axis=0) - rows[np.arange(len(rows)), self._random]
        result = []
        for index, (term, factor) in enumerate(
            zip(solver.layout.terms, self._factors, strict=True)
        ):
            if term.key.kind == "random":
                own = of_levels * (solver.source[self._random] == index) / 2
                result.append(np.diag(np.bincount(solver.owner[self._random], own, len(factor))))
            elif term.relationship.independent:
                result.append(unrelated * np.outer(factor, factor))
            else:
                result.append(related)
        return result

    def _traces(self, diagonals: np.ndarray) -> np.ndarray:
        """For each diagonal, the sum over eigenvectors of its entry times their block of P."""
        solver, basis, size = self._solver, self._basis, len(self._basis)
        inverse = invert_factored(self._core)
        inverse *= self._scale
        inverse *= self._scale[:, None]
        inverse[np.diag_indices_from(inverse)] /= 2  # the triangle and its mirror make the whole
        traces = (diagonals @ self._weights.T)[:, :, None] * np.eye(size)
        for tile in row_tiles(len(solver.values), max(len(inverse), size**2), TILE):
            effects, weights = solver.effects[tile], self._weights[:, tile].T
            blocks = np.zeros((len(effects), size, size))
            for column, span in enumerate(solver.spans):
                products = effects[:, span] @ inverse[span, : span.stop]
                products *= effects[:, : span.stop]
                sums = np.add.reduceat(products, solver.bounds[: column + 1], axis=1)
                blocks[:, column, : column + 1] = sums
            blocks = basis.T @ blocks @ basis
            blocks *= weights[:, :, None] * weights[:, None, :]
            half = np.tensordot(diagonals[:, tile], blocks, 1)
            traces -= half + half.transpose(0, 2, 1)
        return basis @ traces @ basis.T

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        solver = self._solver
        projected = solver.to_observations(self._projected.T[:, :, None])[:, 0]
        return projected, self._effects[solver.source == _FIXED]
