"""REML on the eigenvectors of the relationship, for data that are balanced or nearly so.

With G = U D U' and a K x K matrix T that makes both covariances diagonal, V is diagonal too, and
an iteration is linear in the lines (Xavier & Habier 2022, Appendix D). A missing cell gets a fixed
effect of its own, which leaves the restricted likelihood exactly that of the observed cells.
Levels of random factors join those fixed effects, with their prior precision.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from mvgs_dask.estimators.reml import likelihood
from mvgs_dask.estimators.reml.parametrised import ParametrisedModel
from mvgs_dask.linalg.roots import symmetric_eigen
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.linalg.tiles import row_tiles

TILE = 2_000_000  # elements of a temporary
_FIXED, _MISSING = -1, -2  # sources of effects; a random factor's is the index of its term


def obstacle(model: ParametrisedModel) -> str | None:
    """Why this route cannot fit the model, if it cannot."""
    design = model.design
    if sum(term.is_related and not term.relationship.independent for term in model.terms) > 1:
        return "the model has more than one kernel"
    for term in model.mixed_model.of_kind("random"):
        separate = len(np.unique(term.structure.groups())) == design.n_columns
        if not (separate and term.relationship.independent):
            return f"the effects of {term.key.name} covary"
    if model.n_cells < design.n_observations:
        return "some lines have several records in one column"
    if (design.weight != design.weight[design.starts[model.column]]).any():
        return "the weights differ between records"
    sets = model.line.astype(np.int64) * design.n_columns
    sets += model.terms[-1].structure.groups()[model.column]
    if np.unique([sets, design.record], axis=1).shape[1] > len(np.unique(sets)):
        return "the traits of one line come from different records"
    return None


class EvdRoute:
    """The data and the effects' design, rotated once."""

    name = "evd"

    def __init__(self, model: ParametrisedModel, dtype: type) -> None:
        self.model = model
        n_lines = len(model.rows)
        related = [term.relationship for term in model.terms if not term.relationship.independent]
        if related:
            values, self.vectors = symmetric_eigen(related[0].matrix(model.rows, dtype))
            self.values = np.maximum(values.astype(np.float64), 0)
        else:
            self.values, self.vectors = np.ones(n_lines), np.eye(n_lines, dtype=dtype)
        self.data = self._rotated(model.lines.gather(model.design.value)).T
        parts = [self._effects_of(column) for column in range(model.design.n_columns)]
        self.effects = np.hstack([matrix for matrix, _ in parts])  # lines x effects, by column
        self.source = np.concatenate([source for _, source in parts])
        self.bounds = np.cumsum([0, *(len(source) for _, source in parts)])
        self.owner = np.repeat(np.arange(len(parts)), np.diff(self.bounds))
        self.spans = [slice(*self.bounds[k : k + 2]) for k in range(len(parts))]

    def at(self, parameters: list[np.ndarray]) -> "EvdLikelihood":
        return EvdLikelihood(self, self.model.matrices(parameters))

    def _rotated(self, values: np.ndarray) -> np.ndarray:
        return (self.vectors.T @ values.astype(self.vectors.dtype)).astype(np.float64)

    def _effects_of(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        model, span = self.model, self.model.design.span(column)
        to_lines = incidence(model.line[span], len(model.rows)).T
        parts = {_FIXED: self._rotated((to_lines @ model.fixed[column]).toarray())}
        parts[_MISSING] = self.vectors[np.setdiff1d(np.arange(len(model.rows)), model.line[span])].T
        for index, term in enumerate(model.terms):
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


class EvdLikelihood(likelihood.ExactLikelihood):
    """V0 is the covariance without random factors, and W the design of all explicit effects."""

    def __init__(self, route: EvdRoute, matrices: list[np.ndarray]) -> None:
        self._route, self.matrices = route, matrices
        model, (size, n_lines) = route.model, route.data.shape
        self.starts = np.arange(size + 1) * n_lines
        self._factors = [np.ones(size) for _ in model.terms]
        self._factors[-1] = model.design.weight[model.design.starts[:-1]] ** -0.5
        related, unrelated = np.zeros((2, size, size))
        self._scale = np.ones(len(route.source))
        for index, (term, matrix) in enumerate(zip(model.terms, matrices, strict=True)):
            if term.key.kind == "random":
                own = route.source == index
                self._scale[own] = np.sqrt(np.diag(matrix))[route.owner[own]]
            elif term.relationship.independent:
                unrelated += matrix * np.outer(self._factors[index], self._factors[index])
            else:
                related += matrix
        shares, self._basis = linalg.eigh(related * route.values.mean(), unrelated)
        shares = np.maximum(shares, 0) / route.values.mean()
        self._weights = 1 / (np.outer(shares, route.values) + 1)  # of V0^-1, in the basis
        core = self._cross_products()
        self._random = np.flatnonzero(route.source >= 0)
        self._random_rows = core[self._random] + core[:, self._random].T
        self._random_rows[np.arange(len(self._random)), self._random] /= 2
        core *= self._scale
        core *= self._scale[:, None]
        core[self._random, self._random] += 1
        self._core, determinant = likelihood.cholesky(core)
        determinant += n_lines * np.linalg.slogdet(unrelated)[1] - np.log(self._weights).sum()
        projected, effects = self._solve(route.data[:, :, None])
        self._projected, self._effects = projected[:, :, 0].T, effects[:, 0]
        # Rather than y' P y, the same value as a sum of squares: it keeps its digits.
        quadratic = ((np.linalg.solve(self._basis, self._projected.T)) ** 2 / self._weights).sum()
        quadratic += ((route.gather(projected)[:, 0] * self._scale)[self._random] ** 2).sum()
        self.value = likelihood.log_likelihood(model, determinant, quadratic)

    def _cross_products(self) -> np.ndarray:
        """The lower triangle of W' V0^-1 W."""
        route = self._route
        core = np.zeros((len(route.owner), len(route.owner)))
        for column, span in enumerate(route.spans):
            precision = self._weights.T @ (self._basis * self._basis[column]).T
            for part in row_tiles(span.stop, len(precision), TILE):
                weighted = precision[:, route.owner[part]]
                weighted *= route.effects[:, part]
                core[span, part] = route.effects[:, span].T @ weighted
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
        right = scale * self._route.gather(self._precision(grid))
        effects = scale * likelihood.solve_factored(self._core, right)
        return self._precision(grid - self._route.spread(effects)), effects

    def project(self, vectors: np.ndarray) -> np.ndarray:
        return self._solve(vectors.reshape(*self._weights.shape, -1))[0].reshape(vectors.shape)

    def information(self, variates: np.ndarray) -> np.ndarray:
        root = np.sqrt(self._weights)[:, :, None]
        half = self._mixed(self._basis.T, variates.reshape(*self._weights.shape, -1))
        half *= root
        total = half.reshape(variates.shape).T @ half.reshape(variates.shape)
        half *= root
        right = self._scale[:, None] * self._route.gather(self._mixed(self._basis, half))
        absorbed = likelihood.forward(self._core, right)
        return (total - absorbed.T @ absorbed) / 2

    def related_sums(self, term: int) -> Callable[[int], np.ndarray]:
        route, factor = self._route, self._factors[term]
        if route.model.terms[term].key.kind == "random":
            sums = route.gather(self._projected.T[:, :, None]) * (route.source == term)[:, None]
            image = route.spread(sums)[:, :, 0].T
        elif route.model.terms[term].relationship.independent:
            image = self._projected * factor
        else:
            image = self._projected * route.values[:, None]
        return lambda column: image * factor[column]

    def gradients(self) -> list[np.ndarray]:
        route = self._route
        diagonals = np.array([np.ones(len(route.values)), route.values])
        unrelated, related = (
            ((self._projected.T * diagonal) @ self._projected - trace) / 2
            for diagonal, trace in zip(diagonals, self._traces(diagonals), strict=True)
        )
        rows = self._random_rows
        absorbed = likelihood.forward(self._core, (rows * self._scale).T)
        of_levels = route.gather(self._projected.T[:, :, None])[self._random, 0] ** 2
        of_levels += (absorbed**2).sum(axis=0) - rows[np.arange(len(rows)), self._random]
        result = []
        for index, (term, factor) in enumerate(zip(route.model.terms, self._factors, strict=True)):
            if term.key.kind == "random":
                own = of_levels * (route.source[self._random] == index) / 2
                result.append(np.diag(np.bincount(route.owner[self._random], own, len(factor))))
            elif term.relationship.independent:
                result.append(unrelated * np.outer(factor, factor))
            else:
                result.append(related)
        return result

    def _traces(self, diagonals: np.ndarray) -> np.ndarray:
        """For each diagonal, the sum over eigenvectors of its entry times their block of P."""
        route, basis, size = self._route, self._basis, len(self._basis)
        inverse = likelihood.invert_factored(self._core)
        inverse *= self._scale
        inverse *= self._scale[:, None]
        inverse[np.diag_indices_from(inverse)] /= 2  # the triangle and its mirror make the whole
        traces = (diagonals @ self._weights.T)[:, :, None] * np.eye(size)
        for tile in row_tiles(len(route.values), max(len(inverse), size**2), TILE):
            effects, weights = route.effects[tile], self._weights[:, tile].T
            blocks = np.zeros((len(effects), size, size))
            for column, span in enumerate(route.spans):
                products = effects[:, span] @ inverse[span, : span.stop]
                products *= effects[:, : span.stop]
                sums = np.add.reduceat(products, route.bounds[: column + 1], axis=1)
                blocks[:, column, : column + 1] = sums
            blocks = basis.T @ blocks @ basis
            blocks *= weights[:, :, None] * weights[:, None, :]
            half = np.tensordot(diagonals[:, tile], blocks, 1)
            traces -= half + half.transpose(0, 2, 1)
        return basis @ traces @ basis.T

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        route = self._route
        grid = route.vectors @ self._projected.astype(route.vectors.dtype)
        projected = grid[route.model.line, route.model.column].astype(np.float64)
        return projected, self._effects[route.source == _FIXED]

    def line_precision(self, loading: np.ndarray) -> np.ndarray:
        route, inner = self._route, self._basis.T @ loading
        precision = (self._weights.T * inner) @ self._basis.T
        right = (route.effects * precision[:, route.owner] * self._scale).T
        absorbed = likelihood.forward(self._core, right @ route.vectors.T)
        return (route.vectors * (precision @ loading)) @ route.vectors.T - absorbed.T @ absorbed
