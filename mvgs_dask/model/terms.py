"""A random term of the mixed model: y = X b + the sum over terms of Z u, Var(u) = Sigma (x) A."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mvgs_dask.covariance.structure import Structure
from mvgs_dask.design.design import Columns
from mvgs_dask.linalg.sparse_matrices import renumbered
from mvgs_dask.model.sharing import Shared
from mvgs_dask.model.variances import PERMANENT, TermKey
from mvgs_dask.relationships.relationship import Relationship

Rows = slice | np.ndarray


@dataclass(frozen=True)
class Incidence:
    """Z: each observation's levels, and its coefficient on each. Without `values` all are 1.

    `codes` and `values` have one entry for each observation, or a row of several. So has
    `component`, unless each entry's is the observation's own column.
    """

    codes: np.ndarray
    n_levels: int
    values: np.ndarray | None = None
    component: np.ndarray | None = None
    n_components: int = 0

    def take(self, rows: Rows) -> "Incidence":
        values = None if self.values is None else self.values[rows]
        component = None if self.component is None else self.component[rows]
        return Incidence(self.codes[rows], self.n_levels, values, component, self.n_components)

    def compact(self) -> tuple[np.ndarray, "Incidence"]:
        """The ascending levels that occur, and the incidence on those alone."""
        levels, codes = renumbered(self.codes, self.n_levels)
        return levels, replace(self, codes=codes, n_levels=len(levels))

    def in_columns(self, column: np.ndarray, n_columns: int) -> "Incidence":
        """On the levels x K table of effects, row by row; `column` is each observation's."""
        if self.component is not None:
            column, n_columns = self.component.T, self.n_components
        codes = (self.codes.T.astype(np.int64) * n_columns + column).T
        return Incidence(codes, self.n_levels * n_columns, self.values)

    def matrix(self, dtype: type = np.float64) -> sparse.csr_array:
        """Observations x levels."""
        count, size = len(self.codes), self.codes.size
        index = np.int32 if max(size, self.n_levels) < 2**31 else np.int64
        values: np.ndarray = np.ones(size, dtype)
        if self.values is not None:
            values[:] = self.values.ravel()
        pointers = np.arange(count + 1, dtype=index) * (size // max(count, 1))
        entries = values, self.codes.astype(index).ravel(), pointers
        return sparse.csr_array(entries, (count, self.n_levels))

    def times(self, effects: np.ndarray) -> np.ndarray:
        """Z @ effects."""
        if self.codes.ndim == 1 and self.values is None:
            return effects[self.codes]
        if effects.ndim == 1 and self.values is not None:
            return (effects[self.codes] * self.values).reshape(len(self.codes), -1).sum(axis=1)
        return self.matrix() @ effects

    def of_components(self, table: np.ndarray) -> np.ndarray:
        """Z u for a table of levels x components."""
        assert self.values is not None
        return np.vecdot(table[self.codes, self.component], self.values)

    def squares(self) -> np.ndarray:
        """The diagonal of Z Z'."""
        count = len(self.codes)
        if self.values is None:
            return np.full(count, self.codes.size / count)
        return np.square(self.values).reshape(count, -1).sum(axis=1)

    def between(self, left: Rows, right: Rows, related: np.ndarray | None) -> np.ndarray:
        """Z[left] A Z[right]' as a dense array; A is `related`, or else the identity."""
        first, second = self.take(left), self.take(right)
        if related is not None:
            rows = first.times(related)
            plain = self.codes.ndim == 1 and self.values is None
            return rows.take(second.codes, axis=1) if plain else second.times(rows.T).T
        if self.codes.ndim > 1:
            return (first.matrix() @ second.matrix().T).toarray()
        result = (first.codes[:, None] == second.codes).astype(np.float64)
        if first.values is not None and second.values is not None:
            result *= first.values[:, None]
            result *= second.values
        return result


@dataclass(frozen=True, eq=False)
class Term:
    """Effects of some levels in each column.

    The levels of the genetic, non-additive and line kinds are `Design.lines`, and the residual's
    are the records, with 1 / sqrt(weight) in its incidence.
    """

    key: TermKey
    incidence: Incidence
    relationship: Relationship  # between the levels
    structure: Structure  # between the columns, or the components
    may_vanish: bool = False  # a variance of zero is an ordinary result, not worth a warning
    components: Columns | None = None  # where they are not the columns

    @property
    def on_lines(self) -> bool:
        return self.key.kind in ("genetic", "nonadditive", "line")

    @property
    def by_line(self) -> bool:
        """Whether its levels are the lines, as those of an animal's permanent environment are."""
        return self.on_lines or self.key.name == PERMANENT.name

    @property
    def is_related(self) -> bool:
        """Whether it is one of a problem's relationships between lines."""
        return self.key.kind in ("genetic", "nonadditive")

    @property
    def columns(self) -> np.ndarray:
        """Whether the term acts in each column."""
        if isinstance(self.structure, Shared):
            return self.structure.component >= 0
        return np.ones(self.structure.size, bool)

    @cached_property
    def links(self) -> np.ndarray:
        """K x K: whether its effects in two columns may covary."""
        groups = self.structure.groups()
        return (groups[:, None] == groups) & np.outer(self.columns, self.columns)

    def distinct(self, covariance: np.ndarray) -> np.ndarray:
        """A K x K covariance of this term without the columns that repeat others or are empty."""
        shared = self.structure
        return shared.distinct(covariance) if isinstance(shared, Shared) else covariance

    def spread(self, distinct: np.ndarray) -> np.ndarray:
        """The inverse of `distinct`."""
        return self.structure.spread(distinct) if isinstance(self.structure, Shared) else distinct
