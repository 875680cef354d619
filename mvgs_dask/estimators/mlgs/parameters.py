"""Variance parameters with normal priors, and the covariances that they give."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.sparse.csgraph import connected_components

from mvgs_dask.covariance.structure import Structure
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.estimators.parametrised import ParametrisedModel
from mvgs_dask.linalg.conjugate_gradients import Operator
from mvgs_dask.linalg.roots import eigen_root
from mvgs_dask.model.variances import Variances
from mvgs_dask.solvers.layout import Layout

_COMPLEX_STEP = 1e-30
_PULL_TO_CENTRE, _FURTHEST = 3e-3, 3.0  # of a warm start
_ROOT_SPREAD = 0.25  # of the square roots in a named structure, where a column's variance is 1


class Parts(NamedTuple):
    """Each term's Sigma = L L' + blocks. Changes and gradients have a further first axis."""

    loadings: np.ndarray  # K x the terms' loadings, side by side
    blocks: np.ndarray  # terms x pairs of columns in one block


@dataclass
class Group:
    """Like parameters, normal about `centre`. Those with the same code share a variance."""

    values: np.ndarray
    centre: np.ndarray | float
    spread: float  # the prior variance, or a first guess at it
    limit: float  # of a usual step
    learns: bool = False  # whether the variances are estimated
    codes: np.ndarray | None = None
    of_columns: bool = False  # whether it has one value for each column
    spreads: np.ndarray = field(init=False)  # by code

    def __post_init__(self) -> None:
        self.spreads = np.full(self.coded.max(initial=0) + 1, self.spread)

    @property
    def coded(self) -> np.ndarray:
        return np.zeros(len(self.values), int) if self.codes is None else self.codes


class Parameters(ABC):
    """All groups' values make one vector. `move` gives the `parts` and `variances` there."""

    groups: dict[Hashable, Group]
    loading_terms: np.ndarray  # the index of each loading's term
    parts: Parts
    variances: Variances

    def __init__(self, layout: Layout, block: np.ndarray) -> None:
        """`block` has a code for each column."""
        self.layout, self.block = layout, block
        self.pairs = np.nonzero(block[:, None] == block)

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([group.values for group in self.groups.values()])

    @property
    def places(self) -> dict[Hashable, slice]:
        ends = np.cumsum([0, *(len(group.values) for group in self.groups.values())]).tolist()
        return dict(zip(self.groups, map(slice, ends[:-1], ends[1:]), strict=True))

    def move(self, step: np.ndarray | float) -> None:
        vector = self.vector + step
        for name, place in self.places.items():
            self.groups[name].values = vector[place]
        self._evaluate()

    def score(self, gradients: list[np.ndarray]) -> np.ndarray:
        """From each term's gradient in its Sigma to that in the parameters."""
        return self.pull(self.by_parts(gradients))[0]

    def changes(self, directions: np.ndarray) -> Iterator[list[np.ndarray]]:
        """The derivative of each term's Sigma, along each of any x parameters."""
        for change in zip(*self.push(directions), strict=True):
            yield self.matrices(self.parts, Parts(*change))

    def approach(self, wanted: Variances) -> None:
        """Move to where the covariances are near these, as far as they are given."""
        units, first = self.layout.model.unit_variances, self.vector

        def distance(vector: np.ndarray) -> tuple[float, np.ndarray]:
            self.move(vector - self.vector)
            gaps = [
                np.nan_to_num(own - wanted.get(key, own)) for key, own in self.variances.items()
            ]
            slopes = [
                gap * units[key].mean() ** 2 for key, gap in zip(self.variances, gaps, strict=True)
            ]
            pull = _PULL_TO_CENTRE * (vector - first)
            size = sum(map(np.vdot, gaps, slopes)) + pull @ (vector - first)
            return size / 2, self.score(slopes) + pull

        bounds = optimize.Bounds(first - _FURTHEST, first + _FURTHEST)
        found = optimize.minimize(distance, first, jac=True, bounds=bounds, options={"maxfun": 30})
        self.move(found.x - self.vector)

    def by_parts(self, gradients: list[np.ndarray]) -> Parts:
        """From each term's K x K gradient to that in its loadings and blocks."""
        loadings = np.empty(self.parts.loadings.shape)
        for index in np.unique(self.loading_terms):
            own = self.loading_terms == index
            loadings[:, own] = 2 * gradients[index] @ self.parts.loadings[:, own]
        return Parts(loadings[None], np.array([[gradient[self.pairs] for gradient in gradients]]))

    def matrices(self, parts: Parts, change: Parts | None = None) -> list[np.ndarray]:
        """Each term's Sigma, or its first-order `change`."""
        result = []
        for index, blocks in enumerate((change or parts).blocks):
            own = self.loading_terms == index
            matrix = (change or parts).loadings[:, own] @ parts.loadings[:, own].T
            matrix = matrix + matrix.T if change else matrix
            matrix[self.pairs] += blocks
            result.append(matrix)
        return result

    def state(self) -> State:
        spreads = np.concatenate([group.spreads for group in self.groups.values()])
        return {"parameters": self.vector, "spreads": spreads}

    def restore(self, state: State) -> None:
        ends = np.cumsum([len(group.spreads) for group in self.groups.values()])
        for group, spreads in zip(
            self.groups.values(), np.split(state["spreads"], ends), strict=False
        ):
            group.spreads, group.values = spreads, 0 * group.values
        self.move(state["parameters"])

    def excess(self, step: np.ndarray) -> float:
        """How many times longer it is than a step should be: by any group's large values."""
        pairs = zip(self.groups.values(), self.places.values(), strict=True)
        return max(float(np.mean((step[at] / group.limit) ** 4)) ** 0.25 for group, at in pairs)

    @abstractmethod
    def bending(self, gradients: list[np.ndarray]) -> Operator:
        """The curvature that the parameters add to the information."""

    @abstractmethod
    def describe(self) -> str:
        """The genetic covariance, for the summary."""

    @abstractmethod
    def push(self, directions: np.ndarray) -> Parts:
        """The derivatives of the parts along any x parameters."""

    @abstractmethod
    def pull(self, gradients: Parts) -> np.ndarray:
        """From gradients in the parts to those in the parameters: any x parameters."""

    @abstractmethod
    def _evaluate(self) -> None:
        """Set `parts` and `variances`."""


class Named(Parameters):
    """The terms' own structures, with a weak prior that only keeps them off their boundaries."""

    def __init__(self, layout: Layout, units: np.ndarray, start: Variances | None) -> None:
        linked = np.any([term.links for term in layout.terms if not term.components], axis=0)
        super().__init__(layout, connected_components(linked, directed=False)[1])
        self._model, self.loading_terms = ParametrisedModel(layout, units), np.zeros(0, int)
        centres, starts = (self._model.near(own or Variances()) for own in (None, start))
        self.groups = {
            index: Group(values, centre, _ROOT_SPREAD, 0.3)
            for index, (centre, values) in enumerate(zip(centres, starts, strict=True))
        }
        self._evaluate()

    def describe(self) -> str:
        return self.layout.terms[0].structure.name

    def changes(self, directions: np.ndarray) -> Iterator[list[np.ndarray]]:
        for direction in directions:
            nudged = self._nudged(direction)
            yield [scale * own.matrix(at).imag / _COMPLEX_STEP for own, scale, at in nudged]

    def score(self, gradients: list[np.ndarray]) -> np.ndarray:
        terms = zip(self.layout.terms, self._model.scales, self.groups.values(), strict=True)
        return np.concatenate(
            [
                term.structure.pull_back(group.values, scale * gradient)
                for (term, scale, group), gradient in zip(terms, gradients, strict=True)
            ]
        )

    def push(self, directions: np.ndarray) -> Parts:
        blocks = [[matrix[self.pairs] for matrix in own] for own in self.changes(directions)]
        return Parts(np.zeros((len(blocks), len(self.block), 0)), np.array(blocks))

    def pull(self, gradients: Parts) -> np.ndarray:
        matrices, rows = np.zeros((len(self.groups), *[len(self.block)] * 2)), []
        for blocks in gradients.blocks:
            matrices[:, self.pairs[0], self.pairs[1]] = blocks
            rows.append(self.score(list(matrices)))
        return np.array(rows)

    def bending(self, gradients: list[np.ndarray]) -> Operator:
        """A square root has no information at zero, but the gradient that holds it there curves."""
        pressing = []
        for term, gradient in zip(self.layout.terms, gradients, strict=True):
            root = eigen_root(-gradient * term.links)
            pressing.append(root @ root.T)

        def times(directions: np.ndarray) -> np.ndarray:
            rows = [
                np.concatenate(
                    [
                        structure.pull_back(values, scale * matrix).imag
                        for (structure, scale, values), matrix in zip(
                            self._nudged(own), pressing, strict=True
                        )
                    ]
                )
                for own in directions.T
            ]
            return np.transpose(rows) / _COMPLEX_STEP

        return times

    def _nudged(self, direction: np.ndarray) -> Iterator[tuple[Structure, float, np.ndarray]]:
        """Each term's structure, scale and parameters, after a complex step."""
        vector = self.vector + _COMPLEX_STEP * 1j * direction
        for term, scale, place in zip(
            self.layout.terms, self._model.scales, self.places.values(), strict=True
        ):
            yield term.structure, scale, vector[place]

    def _evaluate(self) -> None:
        self.variances = self._model.variances([group.values for group in self.groups.values()])
        if not self.layout.model.has_components:  # the parts serve the approximation alone
            blocks = np.array([matrix[self.pairs] for matrix in self.variances.values()])
            self.parts = Parts(np.zeros((len(self.block), 0)), blocks)
