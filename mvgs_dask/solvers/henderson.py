"""Henderson's sparse equations, for pedigrees and independent levels: exact, and nearly linear.

Each term's effects are written u = v L, with L L' = Sigma and Var(v) = I (x) A, so that

    C = W' R^-1 W + A^-1 (x) I,    W = [X, Z (I (x) L)]

stays well conditioned as a variance goes to zero. The traces need C^-1 only where C has entries.
In single-step, the genotyped individuals' equations are a dense block at the end.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mvgs_dask.covariance.structure import symmetric_root
from mvgs_dask.linalg.sparse_cholesky import Elimination, SelectedInverse, SparseCholesky
from mvgs_dask.linalg.sparse_matrices import block_inverse, incidence, members
from mvgs_dask.model.terms import Incidence
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.explicit import Inverted
from mvgs_dask.relationships.relationship import DenseBlock, Relationship
from mvgs_dask.solvers.independent_terms import IndependentEffects
from mvgs_dask.solvers.interface import PER_ELEMENT, Likelihood, Plan, Solver, Task
from mvgs_dask.solvers.layout import Layout
from mvgs_storage.common.resources import headroom, require

_RIDGE = 1e-8  # on each Sigma, so that L has an inverse
_MOST_EQUATIONS = 400_000  # beyond them even ordering the equations takes long


@dataclass(frozen=True)
class _Block:
    """One term's effects in columns that covary: levels x columns, row by row from `start`."""

    term: int
    columns: np.ndarray
    levels: np.ndarray
    start: int
    incidence: sparse.csr_array  # observations x effects
    precision: sparse.coo_array  # between the levels

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.incidence.shape[1])

    def equations(self, levels: np.ndarray, place: int) -> np.ndarray:
        return self.start + levels * len(self.columns) + place


class Henderson(Solver):
    """For a first term with a sparse precision, beside terms with independent levels."""

    @classmethod
    def plans(cls, task: Task, most_work: float) -> Iterator[Plan]:
        sizes, layout = task.model.sizes, task.layout
        first, others = _first(layout), [term.relationship for term in task.model.terms[1:]]
        if not (first.has_precision and all(other.independent for other in others)):
            return
        n_equations = sizes.fixed + min(first.n_levels * sizes.components, sizes.observations)
        width = sum(term.incidence.codes.size for term in task.model.terms) / sizes.observations
        ordering = 30.0 * sizes.observations * sizes.traits * width  # which alone tells the cost
        groups = np.bincount(task.model.terms[0].structure.groups())
        entries = first.n_levels * float(groups @ groups)
        if first.independent:  # a level has equations only in the groups where it has records
            entries = min(entries, sizes.observations * float(groups.max()))
        else:
            n_equations = sizes.fixed + first.n_levels * sizes.components
            ordering += 800 * entries
        n_dense = float(len(first.dense_levels))
        # Where matings tangle a pedigree, ordering it is quadratic.
        of_all_terms = sizes.fixed + sum(sizes.levels) * sizes.components
        tangled = 30.0 * of_all_terms**2 * (not first.independent)
        least_work = max(10 * ordering, tangled, (n_dense * sizes.components) ** 3)
        least_work = max(least_work, 30 * PER_ELEMENT * entries * task.n_solves)
        if n_equations > _MOST_EQUATIONS or least_work > most_work:
            return
        if task.routes == ("sparse",):
            require(ordering, task.run.memory, "Ordering the sparse equations")
        if ordering > headroom(task.run.memory):
            return
        solver = cls(layout)
        elimination, (work, memory) = solver.elimination, task.of_variates(sizes.observations)
        work += elimination.operations + elimination.n_bytes * 4 * task.n_variates
        work += 30 * PER_ELEMENT * (solver.n_entries + solver.n_design + solver.pairs.nnz)
        memory += 2.7 * elimination.n_bytes + 80 * solver.n_entries + 60 * solver.n_design
        memory += 32 * n_dense**2 + layout.independent_bytes + 60e6
        memory += 24 * elimination.size * task.n_variates
        setup = n_dense**2 * (sizes.markers + 2 * n_dense)
        words = "exact, on the sparse mixed model equations"
        yield Plan("sparse", words, setup, work, memory, lambda: solver)

    def __init__(self, layout: Layout) -> None:
        """Lays out and orders the equations, which tells their cost."""
        self.layout, design = layout, layout.design
        self.first = _first(layout)
        self.blocks: list[_Block] = []
        for index, term in enumerate(layout.terms[:-1]):
            for columns in members(term.structure.groups()):
                if term.columns[columns[0]]:
                    self.blocks.append(self._block(index, columns))
        self.genetic = [block for block in self.blocks if block.term == 0]
        residual = layout.terms[-1]
        self.residual = IndependentEffects(design, layout.levels[-1].incidence, residual.structure)
        self.pairs = sparse.coo_array(self.residual.between(np.ones((design.n_columns,) * 2)))
        full = [np.ones((len(block.columns),) * 2) for block in self.blocks]
        parts = [layout.all_fixed, *(block.incidence for block in self.blocks)]
        self._incidence = sparse.csr_array(sparse.hstack(parts, format="csr"))
        widths = np.repeat(
            [1, *(len(b.columns) for b in self.blocks)],
            [layout.sizes.fixed, *(len(b.levels) for b in self.blocks)],
        )
        levels = incidence(np.repeat(np.arange(len(widths)), widths), len(widths))
        self._mixing = sparse.csr_array(
            levels @ levels.T
        ).sorted_indices()  # the pattern of I (x) L
        effects = abs(self.design(full))
        pattern = effects.T @ sparse.csr_array(self.pairs) @ effects + abs(self.prior(full))
        self.n_entries, self.n_design = pattern.nnz, effects.nnz
        last = [b.equations(self.first.dense_levels, at) for b, at in self.genetic_places()]
        self.elimination = Elimination(pattern, np.concatenate(last))

    def _block(self, index: int, columns: np.ndarray) -> _Block:
        design, term = self.layout.design, self.layout.terms[index]
        rows = design.rows_of(np.arange(design.n_columns) if term.components else columns)
        own = term.incidence.take(rows)
        if term.relationship.independent:
            levels, own = own.compact()
            precision = sparse.eye_array(len(levels))
        else:
            levels, precision = np.arange(own.n_levels), self.first.precision()
        place = np.searchsorted(columns, self.layout.column[rows])
        spread = Incidence(rows, design.n_observations).matrix().T
        matrix = sparse.csr_array(spread @ own.in_columns(place, len(columns)).matrix())
        if term.components is not None:
            matrix = matrix[
                :, (np.arange(len(levels))[:, None] * own.n_components + columns).ravel()
            ]
        start = self.blocks[-1].span.stop if self.blocks else self.layout.sizes.fixed
        return _Block(index, columns, levels, start, matrix, sparse.coo_array(precision))

    def genetic_places(self) -> list[tuple[_Block, int]]:
        """In the order in which the genotyped individuals' equations end the tail."""
        return [(block, place) for block in self.genetic for place in range(len(block.columns))]

    def tail_span(self, block: _Block, place: int) -> slice:
        first = block.equations(self.first.dense_levels[:1], place)
        start = int(self.elimination.place[first].sum()) - self.elimination.split
        return slice(start, start + len(self.first.dense_levels))

    def design(self, roots: list[np.ndarray]) -> sparse.csr_array:
        """W, with each block's L."""
        pairs = zip(self.blocks, roots, strict=True)
        entries = [np.tile(root.ravel(), len(block.levels)) for block, root in pairs]
        values = np.concatenate([np.ones(self.layout.sizes.fixed), *entries])
        mixing = sparse.csr_array((values, self._mixing.indices, self._mixing.indptr))
        return self._incidence @ mixing

    def prior(self, matrices: list[np.ndarray]) -> sparse.csr_array:
        pairs = zip(self.blocks, matrices, strict=True)
        parts = [sparse.kron(block.precision, matrix, format="csr") for block, matrix in pairs]
        nothing = sparse.csr_array((self.layout.sizes.fixed,) * 2)
        return sparse.csr_array(sparse.block_diag([nothing, *parts], format="csr"))

    @cached_property
    def unit_prior(self) -> sparse.csr_array:
        prior = self.prior([np.eye(len(block.columns)) for block in self.blocks])
        prior.eliminate_zeros()
        return prior

    @cached_property
    def dense(self) -> DenseBlock:
        return self.first.dense_block()

    def at(self, variances: Variances, reduction: float = 0) -> "HendersonLikelihood":
        return HendersonLikelihood(self, variances)


class HendersonLikelihood(Likelihood):
    """P = R^-1 - R^-1 W C^-1 W' R^-1."""

    def __init__(self, solver: Henderson, variances: Variances) -> None:
        super().__init__(layout := solver.layout, variances)
        self._solver, matrices, data = solver, self.matrices, layout.design.value
        self._roots = [
            symmetric_root(
                matrices[block.term][np.ix_(block.columns, block.columns)]
                + _RIDGE
                * np.diag(
                    1 / layout.model.unit_variances[layout.terms[block.term].key][block.columns]
                )
            )
            for block in solver.blocks
        ]
        self._design = solver.design(self._roots)
        self._weights, determinant = block_inverse(solver.residual.between(matrices[-1]))
        equations = self._design.T @ self._weights @ self._design + solver.unit_prior
        self._factor = SparseCholesky(solver.elimination, equations)
        for block, place in solver.genetic_places() if len(solver.dense.matrix) else ():
            span = solver.tail_span(block, place)
            self._factor.tail[span, span] += solver.dense.matrix.T
        determinant += self._factor.factorise()
        determinant += len(solver.genetic_places()) * solver.dense.log_determinant
        self._effects = self._factor.solve(self._design.T @ (self._weights @ data))
        self._projected = self._weights @ (data - self._design @ self._effects)
        self.value = layout.log_likelihood(determinant, data @ self._projected)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        effects = self._factor.solve(self._design.T @ (self._weights @ vectors))
        return self._weights @ (vectors - self._design @ effects)

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        return self._projected, self._effects[: self._solver.layout.sizes.fixed]

    def _image(self, block: _Block, root: np.ndarray) -> np.ndarray:
        """A Z' P y = v L^-1: levels x the block's columns."""
        return self._effects[block.span].reshape(-1, len(root)) @ np.linalg.inv(root)

    def related_sums(self, term: int) -> Callable[[int], np.ndarray]:
        solver, layout = self._solver, self._solver.layout
        if term == len(layout.terms) - 1:
            return solver.residual.related_sums(self._projected)
        whole = layout.terms[term].incidence
        images = np.zeros((whole.n_levels, layout.design.n_columns))
        for block, root in zip(solver.blocks, self._roots, strict=True):
            if block.term == term:
                images[np.ix_(block.levels, block.columns)] = self._image(block, root)
        return lambda column: whole.take(layout.design.span(column)).times(images)

    def gradients(self) -> list[np.ndarray]:
        """L' tr(P Z A Z') L = n I - tr(A^-1 C^vv), between the columns of a block."""
        solver, inverse = self._solver, self._factor.selected_inverse()
        result = [np.zeros_like(matrix) for matrix in self.matrices]
        for block, root in zip(solver.blocks, self._roots, strict=True):
            left = len(block.levels) * np.eye(len(root)) - self._error_traces(block, inverse)
            traces = np.linalg.solve(root, np.linalg.solve(root, left).T)
            sums = (block.incidence.T @ self._projected).reshape(-1, len(root))
            twice = sums.T @ self._image(block, root) - traces
            result[block.term][np.ix_(block.columns, block.columns)] = (twice + twice.T) / 4
        pairs, size, column = solver.pairs, len(result[-1]), solver.layout.column
        fitted = inverse.between(self._design, pairs.row, pairs.col)
        fitted = sparse.csr_array((fitted, (pairs.row, pairs.col)), pairs.shape)
        own = sparse.coo_array((self._weights - self._weights @ fitted @ self._weights) * pairs)
        traces = np.bincount(column[own.row] * size + column[own.col], own.data, size**2)
        result[-1] = (solver.residual.quadratic(self._projected) - traces.reshape(size, size)) / 2
        return result

    def _error_traces(self, block: _Block, inverse: SelectedInverse) -> np.ndarray:
        solver, entries, size = self._solver, block.precision, len(block.columns)
        traces, dense = np.empty((size, size)), solver.dense.matrix
        for one, other in _lower_pairs(size):
            equations = block.equations(entries.row, one), block.equations(entries.col, other)
            total = entries.data @ inverse.entries(*equations)
            if block.term == 0 and len(dense):
                part = inverse.tail[solver.tail_span(block, one), solver.tail_span(block, other)]
                product = np.einsum("ij,ij->", part, dense.T)
                # Above its diagonal the tail is zero.
                total += (
                    2 * product - part.diagonal() @ dense.diagonal() if one == other else product
                )
            traces[one, other] = traces[other, one] = total
        return traces

    def explained_covariances(self, diagonal: np.ndarray) -> np.ndarray:
        """From those of the errors, which are entries of C^-1."""
        solver, inverse = self._solver, self._factor.selected_inverse()
        errors = np.zeros((solver.first.n_levels, *self.matrices[0].shape))
        for block, root in zip(solver.genetic, self._roots, strict=False):
            own = np.empty((len(errors), *root.shape))
            for one, other in _lower_pairs(len(root)):
                equations = (block.equations(block.levels, place) for place in (one, other))
                own[:, one, other] = own[:, other, one] = inverse.entries(*equations)
            errors[:, block.columns[:, None], block.columns] = root @ own @ root
        return np.subtract(diagonal[:, None, None] * self.matrices[0], errors, out=errors)


def _first(layout: Layout) -> Relationship:
    """Components leave the other exact solvers out, so any relationship is inverted for them."""
    first = layout.terms[0].relationship
    return Inverted(first) if layout.model.has_components and not first.has_precision else first


def _lower_pairs(size: int) -> list[tuple[int, int]]:
    return [(row, column) for row in range(size) for column in range(row + 1)]
