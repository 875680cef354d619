"""What every solver of the mixed model equations gives.

    V = the sum over terms of Z (Sigma (x) A) Z'
    P = V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1

All results are functions of P. A term's effects are A S Sigma, where S = Z' P y has a column for
each of the model's. The restricted log-likelihood and its gradient in a term's Sigma are

    l = -(log|V| + log|X' V^-1 X| + y' P y + (N - rank X) log 2 pi) / 2
    dl / dSigma = (S'A S - its expectation) / 2

Costs are counted in double-precision operations of a matrix product, and never timed, so the same
command always makes the same choice.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL, Variances
from mvgs_dask.options import RunOptions
from mvgs_dask.relationships.relationship import GeneticEffects
from mvgs_dask.solvers.layout import Layout

PER_ELEMENT = 100  # operations that a pass over one element of an array is worth
PER_NANOSECOND = 30  # operations
SWEEP_REDUCTION = 0.3  # the share of the error that one sweep leaves
SWEEP_ROUTES: tuple[str, ...] = ("markers", "spectral")
LIKELIHOOD_ROUTES: tuple[str, ...] = ("evd", "direct", "sparse", "pcg")

# From a penalty D and the score s to the step (AI + D)^-1 s.
Update = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Task:
    """What a solver is wanted for."""

    model: MixedModel
    run: RunOptions
    routes: tuple[str, ...] = SWEEP_ROUTES + LIKELIHOOD_ROUTES  # that may be taken
    n_solves: int = 1  # values of the variances that will be visited
    patience: float = 0  # operations that an exact solver may always take
    samples: int = 0  # simulated trials, if `gradients` are needed of an inexact solver
    n_variates: int = 0  # parameters whose average information is needed
    variances: Variances | None = None  # known, or near the final ones
    by_marker: bool = False  # the estimator weighs each marker, so none may be rotated
    streams: bool = False  # no relationship may be formed that can be streamed
    reserved: float = 0  # bytes that the estimator will take beside the solver
    passing: float = 0  # those of them that it frees before each `Solver.at`
    saved: State | None = None  # a checkpoint to go on from
    start_effects: np.ndarray | None = None  # of the markers, to start from

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.model)

    def of_variates(self, length: int) -> tuple[float, float]:
        """Operations and bytes that any solver needs for them, with vectors of this length."""
        count, sizes = self.n_variates, self.model.sizes
        work = length * count * (2 * count + 6 * sizes.columns + 4 * PER_ELEMENT) + 30 * count**3
        numbers = 4 * length * count + 14 * count**2 + (count + 20) * sizes.columns**2
        return work, 8.0 * numbers + 200 * sizes.observations


@dataclass(frozen=True)
class Plan:
    """One way to do a task, and its cost."""

    route: str
    words: str
    setup: float  # operations
    iteration: float  # operations of one `Solver.at`
    memory: float  # bytes
    build: Callable[[], "Solver"]
    exact: bool = True
    finishing: float = 0  # operations after the last value of the variances
    on_workers: bool = False  # whether a cluster can compute its products

    def work(self, task: Task) -> float:
        return self.setup + task.n_solves * self.iteration + self.finishing


class Solver(ABC):
    """Solves one model at any variances. An iterative one goes on from its last solution."""

    layout: Layout

    @classmethod
    @abstractmethod
    def plans(cls, task: Task, most_work: float) -> Iterator[Plan]:
        """Its ways to do the task, if it has any. Those far past `most_work` may be left out."""

    @abstractmethod
    def at(self, variances: Variances, reduction: float = SWEEP_REDUCTION) -> "Solved":
        """The solution; from an iterative solver, one with about this share of the last error."""

    def suits(self, variances: Variances) -> bool:
        """Whether it would converge in good time."""
        return True

    def state(self) -> State:
        """What `restore` needs."""
        return {}

    def restore(self, state: State | None) -> None:  # noqa: B027
        """Go back to a saved state, or to the start."""

    def close(self) -> None:  # noqa: B027
        """Free its threads, workers and caches."""


class Effects(NamedTuple):
    """The solution for one response."""

    related: tuple[GeneticEffects, ...]  # of each term with a relationship between lines
    weighted_residuals: np.ndarray  # P y
    fixed: tuple[np.ndarray, ...] = ()  # for each column, in the order of `Design.fixed_names`
    converged: bool = True


@dataclass(eq=False)
class Solved(ABC):
    """The equations at one value of the variances. It holds until the solver's next call."""

    layout: Layout
    variances: Variances
    error: float = 0  # that is left in the effects, relative to them
    details: dict[str, Any] = field(default_factory=dict)  # for the summary

    @property
    @abstractmethod
    def weighted_residuals(self) -> np.ndarray:
        """P y."""

    @abstractmethod
    def effects(self) -> Effects:
        """Of the records."""

    @abstractmethod
    def predict(self, response: np.ndarray, accuracy: float) -> Effects:
        """The effects if the records had these values, to this relative error."""

    @abstractmethod
    def images(self, term: Term) -> np.ndarray:
        """A S of a related term, for the lines with records or for a sample of them."""

    def unsettled(self, term: Term) -> float:
        """How much tr(Sigma S'A S) of a related term still moves, if the solver lags in it."""
        return 0

    def rest(self) -> None:  # noqa: B027
        """The variances will stay, so their past jumps say nothing of the error that is left."""

    def squares(self, term: Term) -> np.ndarray:
        """S'A S: K x K, for pairs of columns that the term can link."""
        weighted, design = self.weighted_residuals, self.layout.design
        if term.key == RESIDUAL and not np.triu(term.links, 1).any():
            return np.diag(design.by_column(np.square(weighted, dtype=float) / design.weight))
        sums = self.layout.model.sums(term, weighted, weighted.dtype.type)
        if not term.relationship.independent:
            levels = self.layout.levels[self.layout.terms.index(term)].rows
            product = sums.toarray()[levels].T @ self.images(term)
            return (product + product.T) / 2
        if sums.shape[0] * sums.shape[1] > 10 * sums.nnz:
            return (sums.T @ sums.astype(float)).toarray()
        sums = sums.tocsr()
        pieces = row_tiles(sums.shape[0], sums.shape[1], 4 * TILE)
        tiles = (sums[own].toarray().astype(float) for own in pieces)
        return np.asarray(sum(tile.T @ tile for tile in tiles))


class Likelihood(Solved):
    """A solution that can also apply P, and so differentiate the likelihood."""

    value: float | None = None  # l, where the solver is exact

    def __init__(self, layout: Layout, variances: Variances) -> None:
        super().__init__(layout, variances)
        self.matrices = layout.matrices(variances)  # in the order of the terms
        self.starts = layout.design.starts  # where each column begins in a variate

    @abstractmethod
    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """P y, and the effects of `Layout.all_fixed`."""

    @abstractmethod
    def project(self, vectors: np.ndarray) -> np.ndarray:
        """P @ vectors (observations x any): one solve of the equations for each."""

    @abstractmethod
    def gradients(self) -> list[np.ndarray]:
        """dl / dSigma for each term; valid for pairs of columns that its structure can link."""

    @abstractmethod
    def related_sums(self, term: int) -> Callable[[int], np.ndarray]:
        """For column k, the matrix whose product with dSigma[k] is that part of dV P y."""

    @property
    def weighted_residuals(self) -> np.ndarray:
        return self.solution()[0]

    def effects(self) -> Effects:
        weighted, fixed = self.solution()
        return Effects(self._related(weighted), weighted, self.layout.fixed_by_column(fixed))

    def predict(self, response: np.ndarray, accuracy: float) -> Effects:
        weighted = self.project(np.array(response, float)[:, None])[:, 0]
        return Effects(self._related(weighted), weighted)

    def images(self, term: Term) -> np.ndarray:
        levels = self.layout.levels[self.layout.terms.index(term)].rows
        sums = self.layout.model.sums(term, self.weighted_residuals).toarray()
        return term.relationship.product(sums)[levels]

    def explained_covariances(self, diagonal: np.ndarray) -> np.ndarray:
        """Levels x K x K: the covariance of each one's estimates in the first term, c' P c.

        c is its covariance with the records, and `diagonal` that of the term's relationship.
        """
        layout, size, term = self.layout, self.layout.sizes.columns, self.layout.terms[0]
        explained, loadings = np.empty((len(diagonal), size, size)), self.matrices[0][layout.column]
        related = term.relationship.between(layout.rows, np.arange(len(diagonal)))
        for tile in row_tiles(len(diagonal), loadings.size, 4 * TILE):
            crossed = related[layout.line, tile, None] * loadings[:, None]
            projected = self.project(crossed.reshape(len(crossed), -1)).reshape(crossed.shape)
            explained[tile] = np.einsum("nik,nil->ikl", crossed, projected)
        return explained

    def variates(self, derivatives: list[np.ndarray]) -> np.ndarray:
        """The working variates F = dV P y, given each term's stack of dSigma."""
        return np.hstack([self.term_variates(*pair) for pair in enumerate(derivatives)])

    def term_variates(self, term: int, stack: np.ndarray) -> np.ndarray:
        if self.layout.terms[term].components is not None:
            table, own = self.images(self.layout.terms[term]), self.layout.levels[term].incidence
            return np.column_stack([own.of_components(table @ change) for change in stack])
        result, image = np.zeros((self.starts[-1], len(stack))), self.related_sums(term)
        for column in range(len(self.starts) - 1):
            used = np.flatnonzero(stack[:, column].any(axis=1))
            result[slice(*self.starts[column : column + 2]), used] = (
                image(column) @ stack[used, column].T
            )
        return result

    def information(self, variates: np.ndarray) -> np.ndarray:
        """The average information, AI = F' P F / 2."""
        product = variates.T @ self.project(variates)
        return (product + product.T) / 4

    def augmented(self, variates: np.ndarray) -> tuple[np.ndarray, Update]:
        """The information or a stand-in that sizes the step, and the augmented equations' solver.

        With a factorisation at hand, the model's effects are absorbed into the augmented part
        (Stranden et al. 2024, equations 26 to 28).
        """
        information = self.information(variates)
        return information, lambda penalty, score: np.linalg.solve(information + penalty, score)

    def _related(self, weighted: np.ndarray) -> tuple[GeneticEffects, ...]:
        model = self.layout.model
        return tuple(
            term.relationship.effects(
                model.sums(term, weighted).toarray() @ self.variances[term.key]
            )
            for term in model.related
        )
