"""The mixed model as REML sees it: parameters for each term, and only the levels that occur.

Var(y)[i, j] is the sum over terms of Sigma[column i, column j] (Z A Z')[i, j].
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from mvgs_dask.design.weights import tempered
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL, Variances

# Added to residual variances, so that the likelihood is bounded even if two traits are the same.
RESIDUAL_FLOOR = 1e-6


class Levels:
    """A term's levels that have observations, and sums between them and the observations."""

    def __init__(self, term: Term, column: np.ndarray) -> None:
        self.rows, self.incidence = term.incidence.compact()
        self._column, self._n_columns = column, term.structure.size

    @cached_property
    def to_cells(self) -> sparse.csc_array:
        """Sums observations into the levels x K cells."""
        return self.incidence.in_columns(self._column, self._n_columns).matrix().T

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Z' values within each column: levels x K, and by vector if there are several."""
        return (self.to_cells @ values).reshape(len(self.rows), -1, *values.shape[1:])

    def scatter(self, grid: np.ndarray) -> np.ndarray:
        """Z u for each observation's column, from levels x K x vectors."""
        return self.to_cells.T @ grid.reshape(-1, grid.shape[2])


class ParametrisedModel:
    """Parameters are a list with one array for each term.

    A term's Sigma is its scale times its structure's matrix. The scale keeps the parameters near
    1, whatever the units of a kinship or of the weights.
    """

    def __init__(self, model: MixedModel) -> None:
        self.mixed_model, self.terms = model, model.terms
        self.design = design = model.design
        self.sizes = model.sizes
        self.column = design.column
        self.lines = Levels(self.terms[0], self.column)  # those with records
        self.rows, self.line = self.lines.rows, self.lines.incidence.codes
        self.levels = [self.lines if t.on_lines else Levels(t, self.column) for t in self.terms]
        centred = [_centred(design.fixed_matrix(column)) for column in range(design.n_columns)]
        self.fixed, self._offsets = zip(*centred, strict=True)
        self.n_fixed = sum(matrix.shape[1] for matrix in self.fixed)
        self.n_cells, self.n_parameters = model.sizes.cells, model.sizes.parameters
        self.unit_variances = [model.unit_variances[term.key] for term in self.terms]
        self.scales = [self._scale(term) if self.n_parameters else 1.0 for term in self.terms]
        self._floor = self._residual_floor()

    def matrices(self, parameters: list[np.ndarray]) -> list[np.ndarray]:
        """Each term's Sigma."""
        parts = zip(self.terms, self.scales, parameters, strict=True)
        *matrices, residual = (s * term.structure.matrix(values) for term, s, values in parts)
        return [*matrices, residual + self._floor]

    def variances(self, matrices: list[np.ndarray]) -> Variances:
        return Variances(zip((term.key for term in self.terms), matrices, strict=True))

    def in_units(self, log_likelihood: float) -> float:
        """The log-likelihood of the records in the traits' units."""
        freedom = self.design.counts - [matrix.shape[1] for matrix in self.fixed]
        return log_likelihood - float(freedom @ np.log(self.design.scale))

    def fixed_by_column(self, effects: np.ndarray) -> tuple[np.ndarray, ...]:
        """Estimates for `fixed` as those of the design, whose covariates are not centred."""
        parts = np.split(effects.copy(), np.cumsum([len(x) for x in self._offsets])[:-1])
        for part, offsets in zip(parts, self._offsets, strict=True):
            part[0] -= offsets @ part
        return tuple(parts)

    def _scale(self, term: Term) -> float:
        if term.key == RESIDUAL:
            return float(tempered(self.design.weight).mean())
        return 1 / float(self.mixed_model.unit_variances[term.key].mean())

    def _residual_floor(self) -> np.ndarray:
        structure, identity = self.terms[-1].structure, np.eye(self.design.n_columns)
        least = RESIDUAL_FLOOR * self._scale(self.terms[-1])
        member = structure.matrix(structure.parameters(identity))
        if self.n_parameters:
            return least * member
        return least * identity * (np.linalg.eigvalsh(member)[0] < least)


def _centred(fixed: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """X with its covariates centred, lest one such as a date be taken for the intercept."""
    full = np.bincount(fixed.indices, minlength=fixed.shape[1]) == fixed.shape[0]
    full[0] = False
    offsets = fixed.mean(axis=0) * full
    values = fixed.data - offsets[fixed.indices]
    return sparse.csr_array((values, fixed.indices, fixed.indptr), fixed.shape), offsets
