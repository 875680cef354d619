"""What a line's own records add to what its relatives tell of it.

Before its own records, a line's breeding values have the error covariance P = L diag(e) L', with
loadings L (K x axes) that a group of lines shares and an e of its own. Its mean records in the
columns o have the noise N = (line effects)[o, o] + R[o, o] / precision. They leave

    PEV = P - P[:, o] (P[o, o] + N)^-1 P[o, :].
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.reliability.learning_curves import N_NODES
from mvgs_dask.reliability.share import share
from mvgs_storage.common.resources import blas_threads

# Past this many multiplications a line, P is taken as a few factors and a diagonal.
_MOST_WORK = 150_000
_FACTORS = 20
_LINE_FACTORS = 4
_LEAST_NOISE = 1e-6
PER_LINE = ("own_relationship", "learning_curve", "relatives_group", "record_precision")


@dataclass(frozen=True)
class OwnRecords:
    """All on the standardised scale. `precision` is lines x K: the sum of the records' weights."""

    line_covariance: np.ndarray
    residual: np.ndarray

    def error_variances(
        self,
        loadings: np.ndarray,
        errors: np.ndarray,
        precision: np.ndarray,
        weights: np.ndarray | None,
        part: Sequence[np.ndarray] = (),
    ) -> np.ndarray:
        """w' PEV w, lines x q, for each w in `weights` (K x q; None for the columns themselves).

        For the PEV of only a part of the values, give its e with the whole, and its own e.
        """
        between, own = part or (errors, errors)
        targets = loadings if weights is None else weights.T @ loadings
        result = own @ targets.T**2
        is_wide = np.count_nonzero(precision, axis=1) * loadings.size > _MOST_WORK
        for lines, columns, total in self.noises(precision, loadings.shape[1], ~is_wide):
            rows = loadings[columns]
            total += (rows * errors[lines, None]) @ rows.mT
            shared = (rows * between[lines, None]).reshape(-1, loadings.shape[1])
            cross = (shared @ targets.T).reshape(*rows.shape[:2], -1)
            result[lines] -= np.einsum("lcq,lcq->lq", cross, np.linalg.inv(total) @ cross)
        wide = np.flatnonzero(is_wide)
        for tile in row_tiles(len(wide), len(loadings)):
            lines = wide[tile]
            left = self._by_factors(loadings, errors[lines], precision[lines], weights)
            if part:  # which learns through its regression on the whole
                before, shared = errors[lines] @ targets.T**2, between[lines] @ targets.T**2
                left = result[lines] - (shared / np.maximum(before, 1e-30)) ** 2 * (before - left)
            result[lines] = left
        return result

    def noises(
        self, precision: np.ndarray, width: int, wanted: np.ndarray | bool = True
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Lines with equally many columns, their o and their N. A column takes `width` numbers."""
        counts = np.count_nonzero(precision, axis=1) * wanted
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            for tile in row_tiles(len(alike), count * width):
                lines = alike[tile]
                columns = np.nonzero(precision[lines])[1].reshape(len(lines), count)
                own = precision[lines[:, None], columns]
                pairs = columns[:, :, None] * len(self.residual) + columns[:, None]
                noise = self.residual.take(pairs) / np.maximum(own[:, :, None], own[:, None])
                yield lines, columns, noise + self._lasting_noise.take(pairs)

    @cached_property
    def _lasting_noise(self) -> np.ndarray:
        return self.line_covariance + _LEAST_NOISE * np.eye(len(self.residual))

    @cached_property
    def line_axes(self) -> np.ndarray:
        """A root (K x its rank) of the line effect's covariance, the strongest axis last."""
        roots, vectors = np.linalg.eigh(self.line_covariance)
        return vectors[:, roots > _LEAST_NOISE] * np.sqrt(roots[roots > _LEAST_NOISE])

    @property
    def _line_factors(self) -> np.ndarray:
        return self.line_axes[:, -_LINE_FACTORS:]

    def _by_factors(
        self,
        loadings: np.ndarray,
        errors: np.ndarray,
        precision: np.ndarray,
        weights: np.ndarray | None,
    ) -> np.ndarray:
        """With P = F diag(e) F' + diag(specific), and without covariances between residuals."""
        order = np.argsort(-errors.mean(axis=0) * (loadings**2).sum(axis=0))
        leading, rest = order[:_FACTORS], order[_FACTORS:]
        specific = errors[:, rest] @ loadings[:, rest].T ** 2
        lasting = self._lasting_noise.diagonal() - (self._line_factors**2).sum(axis=1)
        seen = precision / (self.residual.diagonal() + precision * (specific + lasting) + 1e-30)
        left = 1 - specific * seen
        genetic = loadings[:, leading]
        factors = np.hstack([genetic, self._line_factors])
        size = factors.shape[1]
        squares = (factors[:, :, None] * factors[:, None]).reshape(len(factors), -1)
        prior = np.ones((len(errors), size))
        prior[:, : len(leading)] = 1 / np.maximum(errors[:, leading], 1e-12)
        posterior = (seen @ squares).reshape(-1, size, size) + prior[:, None] * np.eye(size)
        posterior = np.linalg.inv(posterior)
        # A column's error is `left` of its genetic factors' less the rest of the line factors'.
        is_genetic = np.arange(size) < len(leading)
        if weights is None:
            kinds = np.add.outer(is_genetic, is_genetic, dtype=int).ravel()
            flat, result = posterior.reshape(len(errors), -1), specific * left
            for kind in np.unique(kinds):  # how many of a pair of factors are genetic
                part = flat[:, kinds == kind] @ squares[:, kinds == kind].T
                result += part * left**kind * (left - 1) ** (2 - kind)
            return result
        result = (specific * left) @ weights**2
        for tile in row_tiles(len(errors), size * len(factors), 4 * TILE):
            passed = weights.T @ ((left[tile, :, None] - ~is_genetic) * factors)
            result[tile] += np.einsum("lqf,lqf->lq", passed @ posterior[tile], passed)
        return result


@dataclass(frozen=True)
class Approximation:
    """What all lines of a fit with approximate reliabilities share. The rest is `PER_LINE`."""

    own: OwnRecords
    loadings: np.ndarray  # groups x K x axes; each mixture of the genetic terms has K axes
    readings: np.ndarray  # groups x nodes x axes: e = curves @ readings
    # With terms outside the breeding value the nodes are those of three kinds of curve: of all
    # terms, between those and the breeding value, and of the breeding value.
    n_kinds: int

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Approximation":
        loadings, readings = dataset["group_loadings"], dataset["group_readings"]
        own = OwnRecords(*dataset["own_noise"].to_numpy())
        return cls(own, loadings.to_numpy(), readings.to_numpy(), readings.attrs["kinds"])

    @blas_threads(1)  # the matrices are many and small
    def reliabilities(
        self,
        diagonals: np.ndarray,
        curves: np.ndarray,
        group: np.ndarray,
        precision: np.ndarray,
        weights: np.ndarray | None = None,
        total: bool = False,
    ) -> np.ndarray:
        """Lines x q, of the sums with `weights` (K x q), or else of the columns.

        With `total` they are of whole genetic values. The line effect then moves from the noise
        to further axes of P, of which the relatives tell nothing.
        """
        result = np.empty((len(curves), (precision if weights is None else weights).shape[1]), "f4")
        own, line_axes = self.own, np.zeros((len(self.own.residual), 0))
        if total:
            own, line_axes = replace(own, line_covariance=0 * own.residual), own.line_axes
            if self.n_kinds > 1:  # a curve starts at the line's relationship with itself
                diagonals = curves[:, : diagonals.shape[1] * N_NODES : N_NODES]
        for number, lines, (errors, *part) in self._by_group(curves, group):
            loadings = np.hstack([self.loadings[number], line_axes])
            targets = loadings if weights is None else weights.T @ loadings
            related, unrelated = np.hsplit(targets**2, [errors.shape[1]])
            by_mixture = related.reshape(len(targets), diagonals.shape[1], -1).sum(axis=2)
            whole = diagonals[lines] @ by_mixture.T + unrelated.sum(axis=1)
            if total:
                errors, part = (
                    np.pad(errors, [(0, 0), (0, line_axes.shape[1])], constant_values=1),
                    [],
                )
            left = own.error_variances(loadings, errors, precision[lines], weights, part)
            result[lines] = share(whole - left, whole)
        return result

    def _by_group(
        self, curves: np.ndarray, group: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, list[np.ndarray]]]:
        """A group, some of its lines, and their e of each kind."""
        for number, readings in enumerate(self.readings):
            members = np.flatnonzero(group == number)
            for tile in row_tiles(len(members), max(readings.shape)):
                kinds = np.hsplit(curves[members[tile]], self.n_kinds)
                errors = map(np.matmul, kinds, np.vsplit(readings, self.n_kinds))
                yield number, members[tile], list(errors)
