"""H, the information plus the priors' precision: steps, and the posterior's spread.

A small one is formed. A large one is only multiplied by, in Lanczos's method, with a diagonal for
each group as its preconditioner and random signs for its traces.
"""

import numpy as np

from mvgs_dask.estimators.mlgs.parameters import Parameters
from mvgs_dask.linalg.conjugate_gradients import Operator
from mvgs_dask.linalg.lanczos import function_times

_ALWAYS_FORMED, _FORMING_WORK, _MOST_FORMED = 80, 5e8, 600  # parameters; operations; parameters
_EFFORT = 16, 3, 24  # Lanczos steps, probes for the priors' variances, and draws for the errors
# So many parameters are the correlations of many traits: alike, and so well conditioned.
_VERY_MANY, _LESS_EFFORT = 30_000, (6, 1, 8)
_LEAST_EIGENVALUE = 1e-3  # after scaling


class Curvature:
    """`information` multiplies parameters x any, in `work` operations for each.

    `means` is each group's typical diagonal, if that was needed. An earlier one will do.
    """

    def __init__(
        self,
        parameters: Parameters,
        information: Operator,
        work: float,
        prior: np.ndarray,
        means: np.ndarray,
    ) -> None:
        self._information, self.prior, self._parameters = information, prior, parameters
        size, self._root, self.means = len(prior), None, means[:0]
        self._steps, self._probes, self._draws = _LESS_EFFORT if size > _VERY_MANY else _EFFORT
        if size <= _ALWAYS_FORMED or (size <= _MOST_FORMED and size * work <= _FORMING_WORK):
            matrix = information(np.eye(size))
            self._information = matrix.dot
            # The approximate information can be slightly indefinite.
            values, axes = np.linalg.eigh(matrix / np.sqrt(np.outer(prior, prior)))
            self._root = axes / np.sqrt(np.outer(prior, 1 + np.abs(values)))
            return
        counts, groups = parameters.layout.design.counts, parameters.groups.values()
        weights = np.concatenate(
            [counts if own.of_columns else np.ones(len(own.values)) for own in groups]
        )
        member = np.repeat(np.eye(len(groups)), [len(own.values) for own in groups], axis=0)
        if len(means) != len(groups):
            probes = member * self._signs(1)
            means = np.abs((probes * information(probes)).sum(axis=0)) / (weights @ member)
        self.means = means
        self._scale = (weights * (member @ means) + prior)[:, None] ** -0.5

    def times(self, directions: np.ndarray) -> np.ndarray:
        return self._information(directions) + self.prior[:, None] * directions

    def solve(self, score: np.ndarray, probing: bool) -> tuple[np.ndarray, np.ndarray]:
        """H^-1 score; and if `probing`, how far the data decide each parameter, from 0 to 1."""
        if self._root is not None:
            return self._root @ (self._root.T @ score), 1 - self.prior * (self._root**2).sum(axis=1)
        probes = self._signs(self._probes * probing) * np.sqrt(self.prior)[:, None]
        solved = self._scale * self._power(-1, self._scale * np.column_stack([score, probes]))
        return solved[:, 0], 1 - (probes * solved[:, 1:]).sum(axis=1) / self._probes

    def deviations(self) -> np.ndarray:
        """Parameters x any, whose outer products add up to H^-1; of a large H, on average."""
        if self._root is not None:
            return self._root
        signs = np.split(self._signs(self._draws), range(8, self._draws, 8), axis=1)
        return self._scale * np.hstack([self._power(-0.5, own) for own in signs]) / self._draws**0.5

    def _power(self, power: float, vectors: np.ndarray) -> np.ndarray:
        """Of the scaled H."""
        return function_times(
            lambda values: np.maximum(np.abs(values), _LEAST_EIGENVALUE) ** power,
            lambda own: self._scale * self.times(self._scale * own),
            vectors,
            self._steps,
        )

    def _signs(self, count: int) -> np.ndarray:
        """A column's go with its records, and not with its name or place."""
        design, parts = self._parameters.layout.design, []
        rank = np.argsort(np.lexsort((design.mean.astype("f4"), design.scale.astype("f4"))))
        for number, group in enumerate(self._parameters.groups.values()):
            signs = np.random.default_rng(number).choice([-1.0, 1.0], (len(group.values), count))
            parts.append(signs[rank] if group.of_columns else signs)
        return np.vstack(parts)
