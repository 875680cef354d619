"""A model's arrays as the solvers use them: only the levels that occur, and centred covariates."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mvgs_dask.design.weights import tempered
from mvgs_dask.linalg.sparse_equations import Solve, solver_for
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.model.components import components_of
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.terms import Incidence
from mvgs_dask.model.variances import Variances
from mvgs_dask.solvers.products import RecordBlocks
from mvgs_storage.stores.store_variables import CHUNK_MARKERS

LEAST_RESIDUAL = 1e-6  # so that V has an inverse even if two traits are the same
_SINGLE_PRECISION_FROM = 2500  # lines
_PER_COVARIANCE = 60.0  # bytes of an entry of the sparse covariances between independent effects


class Levels:
    """A term's levels that have observations, and sums between them and the observations."""

    def __init__(self, whole: Incidence, layout: "Layout") -> None:
        self.rows, self.incidence = whole.compact()
        self._design = layout.design

    @cached_property
    def to_cells(self) -> sparse.csc_array:
        """Sums observations into the levels x K cells."""
        return self.incidence.in_columns(self._design.column, self._design.n_columns).matrix().T

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Z' values within each column: levels x K, and by vector if there are several."""
        return (self.to_cells @ values).reshape(len(self.rows), -1, *values.shape[1:])


class Layout:
    """Each array is made when it is first asked for, so planning takes little memory."""

    def __init__(self, model: MixedModel) -> None:
        self.model, self.terms = model, model.terms
        self.design, self.sizes = model.design, model.sizes

    @cached_property
    def column(self) -> np.ndarray:
        return self.design.column

    @cached_property
    def lines(self) -> Levels:
        """Those with records."""
        return Levels(Incidence(self.design.line, len(self.design.lines)), self)

    @property
    def rows(self) -> np.ndarray:
        return self.lines.rows

    @property
    def line(self) -> np.ndarray:
        """Each observation's, among the `rows`."""
        return self.lines.incidence.codes

    @cached_property
    def levels(self) -> list[Levels]:
        """Of each term."""
        own = {id(t.incidence): t.incidence for t in self.terms if t.components or not t.by_line}
        levels = {key: Levels(incidence, self) for key, incidence in own.items()}
        return [levels.get(id(term.incidence)) or self.lines for term in self.terms]

    @cached_property
    def own_parts(self) -> Incidence:
        """On the `rows`: the genetic term's incidence without the dams."""
        if self.design.curve is None:
            return self.lines.incidence
        if self.design.dams is None:
            return self.levels[0].incidence
        assert (found := components_of(self.design, maternal=False)) is not None
        return found[1].compact()[1]

    @cached_property
    def records(self) -> RecordBlocks:
        return RecordBlocks(self.design)

    @property
    def fixed(self) -> list[sparse.csr_array]:
        """X of each column."""
        ends = np.cumsum([0, *map(len, self._centred[1])])
        spans = map(self.design.span, range(self.design.n_columns))
        return [self.all_fixed[span, ends[k] : ends[k + 1]] for k, span in enumerate(spans)]

    @property
    def all_fixed(self) -> sparse.csr_array:
        return self._centred[0]

    def least_squares(self, vectors: np.ndarray) -> np.ndarray:
        """The effects of `all_fixed` on observations x any, without weights."""
        return self._solve_normal(self.all_fixed.T @ vectors)

    def contrasts(self, vectors: np.ndarray) -> np.ndarray:
        """The vectors less their least-squares fixed effects, in place."""
        vectors -= self.all_fixed @ self.least_squares(vectors)
        return vectors

    def fixed_by_column(self, effects: np.ndarray) -> tuple[np.ndarray, ...]:
        """Estimates for `all_fixed` as those of the design, whose covariates are not centred."""
        offsets = self._centred[1]
        parts = np.split(effects.copy(), np.cumsum([len(own) for own in offsets])[:-1])
        for part, own in zip(parts, offsets, strict=True):
            part[0] -= own @ part
        return tuple(parts)

    def matrices(self, variances: Variances) -> list[np.ndarray]:
        """Each term's Sigma. A singular residual one is raised to a floor."""
        *matrices, residual = (variances[term.key] for term in self.terms)
        floor = self.least_residual * np.eye(len(residual))
        is_regular = not linalg.lapack.dpotrf(residual - floor / 2)[1]
        return [*matrices, residual if is_regular else residual + floor]

    @cached_property
    def least_residual(self) -> float:
        return LEAST_RESIDUAL * float(tempered(self.design.weight).mean())

    def log_likelihood(self, log_determinants: float, quadratic: float) -> float:
        """From log|V| + log|X' V^-1 X| and y' P y."""
        freedom = self.sizes.observations - self.sizes.fixed
        return -float(log_determinants + quadratic + freedom * np.log(2 * np.pi)) / 2

    @property
    def precision(self) -> type:
        """Of a relationship matrix that is factorised."""
        return np.float32 if self.sizes.tested >= _SINGLE_PRECISION_FROM else np.float64

    @property
    def forming_work(self) -> float:
        """Operations of forming the relationship matrices of the lines with records."""
        return sum(term.relationship.matrix_work(self.sizes.tested) for term in self.model.related)

    @property
    def forming_bytes(self) -> float:
        """What passes meanwhile: blocks of calls, or products for all levels."""
        sizes = self.sizes
        streamed = 20.0 * sizes.tested * CHUNK_MARKERS + min(200.0, sizes.tested) * sizes.lines
        return streamed + min(40.0 * sizes.lines * sizes.tested, 80e6) * (
            sizes.related > sizes.held
        )

    @property
    def independent_bytes(self) -> float:
        """At most those of the sparse covariances of the line effects and the residual."""
        sizes = self.sizes
        of_lines = len(self.model.of_kind("line")) * min(sizes.pairs, sizes.cells * sizes.columns)
        return _PER_COVARIANCE * (of_lines + sizes.observations * sizes.traits)

    @cached_property
    def _centred(self) -> tuple[sparse.csr_array, list[np.ndarray]]:
        """X with its covariates centred, lest one such as a date be taken for the intercept."""
        design = self.design
        if not design.fixed:
            return incidence(design.column, design.n_columns), [np.zeros(1)] * design.n_columns
        blocks, offsets = [design.fixed_matrix(k) for k in range(design.n_columns)], []
        for block in blocks:
            full = np.bincount(block.indices, minlength=block.shape[1]) == block.shape[0]
            full[0] = False
            offsets.append(block.mean(axis=0) * full)
            block.data = block.data - offsets[-1][block.indices]
        return sparse.csr_array(sparse.block_diag(blocks, format="csr")), offsets

    @cached_property
    def _solve_normal(self) -> Solve:
        return solver_for(self.all_fixed.T @ self.all_fixed)
