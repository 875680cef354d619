"""Exact reliabilities: Var(estimate) / Var(true value), with the variances taken as known."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvgs_dask.relationships.relationship import Relationship, genotypes_of
from mvgs_dask.reliability.balanced import (
    BalancedEquations,
    balanced_cost,
    common_error,
    irregular_cells,
)
from mvgs_dask.reliability.cell_means import Cells
from mvgs_dask.reliability.dense import DenseEquations, dense_cost
from mvgs_dask.reliability.share import share


class Cost(NamedTuple):
    operations: float  # in float64 matrix products, or what takes as long
    memory: float  # bytes


class Explained(NamedTuple):
    reliability: np.ndarray  # lines x K
    of_estimates: np.ndarray  # lines x q x q: covariances between the q sums of columns
    of_values: np.ndarray  # the same for the true values


def total_cost(costs: Iterable[tuple[float, float]]) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


@dataclass(frozen=True)
class _Group:
    """Columns that are independent of all others, and the cheaper way to solve them."""

    columns: np.ndarray
    cells: Cells
    balanced_error: np.ndarray | None
    cost: tuple[float, float]


def _plan(columns: np.ndarray, cells: Cells, n_lines: int) -> _Group:
    n_cells, n_effects = cells.effects.shape
    cost = dense_cost(n_cells, n_effects, len(columns), len(cells.genetic), n_lines)
    if len(cells.genetic) == 1 and (error := common_error(cells)) is not None:
        n_effects += len(irregular_cells(cells)[0])
        balanced = balanced_cost(len(np.unique(cells.line)), n_effects, len(columns), n_lines)
        if balanced < cost:
            return _Group(columns, cells, error, balanced)
    return _Group(columns, cells, None, cost)


class ExactReliability:
    """Planned for about `n_lines`; `factorise` does the work that all lines share."""

    def __init__(self, cells: Cells, n_lines: int) -> None:
        self._genetic, self._line = cells.genetic, cells.line_covariance
        self._groups = [
            _plan(columns, cells.of_columns(columns), n_lines)
            for columns in cells.independent_columns()
        ]
        self.cost = total_cost(group.cost for group in self._groups)
        self._equations: list[DenseEquations | BalancedEquations] = []

    def factorise(self, relationships: Sequence[np.ndarray]) -> None:
        """`relationships` are each term's, among the training lines."""
        self._equations = [
            DenseEquations(group.cells, relationships)
            if group.balanced_error is None
            else BalancedEquations(group.cells, relationships[0], group.balanced_error)
            for group in self._groups
        ]

    def of(
        self, related: Sequence[np.ndarray], diagonals: Sequence[np.ndarray], sums: np.ndarray
    ) -> Explained:
        """Of breeding values, from the relationships with the training lines and with themselves.

        These are given for the terms of the breeding value alone, which come first.
        """
        genetic = self._genetic[: len(related)]
        return self._explained(related, np.transpose(diagonals), genetic, sums)

    def of_totals(
        self,
        related: Sequence[np.ndarray],
        diagonals: Sequence[np.ndarray],
        sums: np.ndarray,
        places: np.ndarray | None = None,
    ) -> Explained:
        """Of whole genetic values, from the relationships of all terms.

        `places` are the lines' own among the training lines; without them no line has records.
        """
        if places is not None and self._line.any():
            related = [*related, np.equal.outer(np.arange(len(related[0])), places).astype(float)]
        own = np.column_stack([*diagonals, np.ones(len(diagonals[0]))])
        return self._explained(related, own, np.r_[self._genetic, self._line[None]], sums)

    def _explained(
        self, related: Sequence[np.ndarray], own: np.ndarray, terms: np.ndarray, sums: np.ndarray
    ) -> Explained:
        """`own` is lines x terms. The terms beyond `related` are unrelated to any record."""
        n_sums = sums.shape[1]
        of_columns, of_sums = np.empty((len(own), len(sums))), np.zeros((len(own), n_sums, n_sums))
        for group, equations in zip(self._groups, self._equations, strict=True):
            used = np.union1d(0, np.flatnonzero(sums[group.columns].any(axis=0)))
            covariances = terms[: len(related), group.columns[:, None], group.columns]
            found = equations.explained(related, covariances, sums[np.ix_(group.columns, used)])
            of_columns[:, group.columns] = found[0]
            of_sums[:, used[:, None], used] += found[1]
        reliability = share(of_columns, own @ np.einsum("tkk->tk", terms))
        return Explained(reliability, of_sums, np.tensordot(own, sums.T @ terms @ sums, 1))


def centring(relationships: tuple[Relationship, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each line's mean relationship, and terms x lines diagonals, as deviations from all lines."""
    n_lines = relationships[0].n_levels
    means = np.zeros(n_lines)
    if genotypes_of(relationships) is None:  # markers are centred already
        means = relationships[0].product(np.full((n_lines, 1), 1 / n_lines))[:, 0]
    return means, np.array([term.diagonal() for term in relationships]) - 2 * means + means.mean()
