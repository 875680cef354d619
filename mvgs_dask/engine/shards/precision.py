"""B, the inverse covariance of observations given the swept and the absorbed effects.

Residuals covary within a record and line effects within a line, so B is block diagonal by line.
The line effect is absorbed by Woodbury's identity, B = R^-1 - Q Q': updating it in turn with the
markers would converge slowly, because the two explain the same records.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mvgs_dask.engine.shards import group_passes
from mvgs_dask.engine.shards.noise import Noise
from mvgs_dask.engine.shards.normal_sums import normal_matrix
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.shards.sums import RecordProducts
from mvgs_dask.linalg.roots import eigen_root

_ALWAYS_AFFORDABLE = 500_000  # entries of a factorisation
_ENTRIES_PER_EFFECT = 4  # times the effects that a record has
_MOST_PAIRS = 400  # for each observation, in forming H'B H with the line's interaction


class Detail(IntEnum):
    """How much of B goes into H'B H. What is left out only makes that matrix larger."""

    DIAGONAL = 0  # a diagonal bound
    RECORDS = 1  # R^-1
    ENVIRONMENTS = 2  # also the line effect within an environment


class _Factor(NamedTuple):
    values: np.ndarray  # observations x rank
    starts: np.ndarray  # of the groups
    sign: float


def affordable_entries(n_effects: int, width: float) -> float:
    """Of H'B H and of its factor, so that time and memory are linear in the effects."""
    return _ALWAYS_AFFORDABLE + _ENTRIES_PER_EFFECT * width * n_effects


def line_order(observations: Observations, line: np.ndarray) -> np.ndarray:
    """The order by line, environment, record and trait, in which B is block diagonal."""
    key = line.astype(np.int64) * (observations.env.max() + 1)
    key += np.repeat(observations.env, np.diff(observations.starts))
    keys = (observations.record, key) if observations.correlated else (key,)
    return np.lexsort(keys).astype(np.int32)


class Precision:
    """Of observations in `order`, which is their `line_order`."""

    def __init__(self, observations: Observations, line: np.ndarray, order: np.ndarray) -> None:
        self.weight = observations.weight[order].astype(np.float32)
        self.column, self._n_columns = observations.column[order], observations.n_columns
        self._trait, self._env = observations.trait.astype(np.int32), observations.env
        new_line = np.diff(line[order], prepend=-1) != 0
        self.line_starts = _starts(new_line)
        self._record_starts = self._env_starts = None
        if observations.correlated:
            self._record_starts = _starts(np.diff(observations.record[order], prepend=-1) != 0)
        if observations.line_rank:
            new_env = np.diff(self._env.astype(np.int32)[self.column], prepend=-1) != 0
            self._env_starts = _starts(new_line | new_env)
        self._factors: list[_Factor] = []
        self._diagonal: np.ndarray | None = None  # R^-1, unless it is the first of the factors

    def update(self, noise: Noise) -> None:
        """Take new variances."""
        self._residual, self._factors, self._diagonal = noise.residual, [], None
        if (starts := self._record_starts) is None:
            self._diagonal = self.weight / noise.residual.diagonal()[self.column]
        else:
            values = np.empty((len(self.weight), int(np.diff(starts).max())))
            residual = np.array(noise.residual, order="C")
            group_passes.residual_factor(starts, self.column, self.weight, residual, values)
            self._factors.append(_Factor(values, starts, 1.0))
        self._in_records = len(self._factors)
        if noise.specific is not None:
            assert self._env_starts is not None
            self._absorb(self._env_starts, self._root_by_env(noise.specific))
        self._in_envs = len(self._factors)
        if noise.loadings.size:
            self._absorb(self.line_starts, noise.loadings)

    def times(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """B @ values."""
        out = np.empty(len(values)) if out is None else out
        if self._diagonal is None:
            out[:] = 0
        else:
            np.multiply(self._diagonal, values, out=out)
        for factor in self._factors:
            group_passes.add_factor_product(*factor, values, out)
        return out

    def normal(
        self, matrix: sparse.csr_array, detail: Detail, most_entries: float
    ) -> sparse.sparray | None:
        """H'B H in this detail, or None once it has too many entries."""
        size = matrix.shape[1]
        factors = self._factors[: self._in_envs if detail > Detail.RECORDS else self._in_records]
        if len(factors) > self._in_records:
            entries = np.diff(matrix.indptr[factors[-1].starts]).astype(float)
            if np.square(np.minimum(entries, size)).sum() > _MOST_PAIRS * matrix.nnz:
                return None
        if self._diagonal is not None:
            alone = np.arange(len(self._diagonal) + 1, dtype=np.int32)
            factors.insert(0, _Factor(np.sqrt(self._diagonal).reshape(-1, 1), alone, 1.0))
        return normal_matrix(matrix, factors, most_entries, bound=detail == Detail.DIAGONAL)

    def information(self) -> np.ndarray:
        """The sum over lines of their K x K blocks of B."""
        size = self._n_columns
        total = np.zeros((size, size))
        if self._diagonal is not None:
            np.fill_diagonal(total, np.bincount(self.column, self._diagonal, size))
        for values, starts, sign in self._factors:
            total += sign * group_passes.group_products(starts, self.column, values, values, size)
        return total

    def products(self, residuals: np.ndarray, left: np.ndarray) -> RecordProducts:
        """Of `left` with s; within records, with e = R s."""
        size, scaled = self._n_columns, residuals / self.weight
        if (starts := self._record_starts) is None:
            sums = np.bincount(self.column, left * scaled, size)
            in_record = np.diag(sums * self._residual.diagonal())
        else:
            residual = np.array(self._residual, order="C")
            errors = group_passes.record_errors(starts, self.column, residual, scaled)
            in_record = _products(starts, self.column, left, errors, size)
        if self._env_starts is None:
            return RecordProducts(in_record)
        trait, n_traits = self._trait[self.column], int(self._trait.max()) + 1
        return RecordProducts(
            in_record,
            _products(self._env_starts, self.column, left, residuals, size),
            _products(self.line_starts, trait, left, residuals, n_traits),
        )

    def _absorb(self, starts: np.ndarray, loadings: np.ndarray) -> None:
        """Absorb independent standard effects for each group, with these loadings by column."""
        weighed = np.empty((len(self.weight), loadings.shape[1]))
        for axis, loading in enumerate(loadings.T):  # no block of B reaches outside a group
            weighed[:, axis] = self.times(loading[self.column])
        group_passes.woodbury_factor(starts, self.column, np.array(loadings, order="C"), weighed)
        self._factors.append(_Factor(weighed, starts, -1.0))

    def _root_by_env(self, matrix: np.ndarray) -> np.ndarray:
        """K x traits, with the rows of each environment a root of its block of the matrix."""
        grid = np.full((self._env.max() + 1, self._trait.max() + 1), -1)
        grid[self._env, self._trait] = np.arange(self._n_columns)
        blocks = np.pad(matrix, (0, 1))[grid[:, :, None], grid[:, None, :]]
        return eigen_root(blocks)[self._env, self._trait]


def _starts(is_first: np.ndarray) -> np.ndarray:
    return np.append(np.flatnonzero(is_first), len(is_first)).astype(np.int32)


def _products(
    starts: np.ndarray, code: np.ndarray, left: np.ndarray, right: np.ndarray, size: int
) -> np.ndarray:
    return group_passes.group_products(
        starts, code, left.reshape(-1, 1), right.reshape(-1, 1), size
    )
