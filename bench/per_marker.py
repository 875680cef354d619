"""The baseline: PEGS as published, one marker at a time, in float32, in memory and compiled."""

import time
from collections.abc import Iterator

import numba
import numpy as np

from bench.common import CLOSE, relative_error
from mvgs_dask.covariance.bending import bend
from mvgs_dask.estimators.constraints import LEAST_GENETIC, LEAST_RESIDUAL, bounded


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _solve(matrix: np.ndarray, vector: np.ndarray) -> None:
    """In place, by Cholesky's method; LAPACK's is faster only for large systems."""
    size = len(vector)
    if size >= 128:
        matrix[:] = np.linalg.cholesky(matrix)
    for row in range(size):
        for column in range(row + 1 if size < 128 else 0):
            left = matrix[row, column]
            for inner in range(column):
                left -= matrix[row, inner] * matrix[column, inner]
            matrix[row, column] = np.sqrt(left) if row == column else left / matrix[column, column]
        left = vector[row]
        for inner in range(row):
            left -= matrix[row, inner] * vector[inner]
        vector[row] = left / matrix[row, row]
    for row in range(size - 1, -1, -1):
        vector[row] /= matrix[row, row]
        for inner in range(row):
            vector[inner] -= matrix[row, inner] * vector[row]


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _sweep(markers, order, seen, means, squares, precision, weights, effects, errors, one_by_one):  # type: ignore[no-untyped-def]
    """A marker's update of the residuals shares its pass with the next one's gradient."""
    size, previous = len(weights), order[0]
    step, gradient = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for visit in range(len(order) + 1):
        marker = order[min(visit, len(order) - 1)]
        old, new = markers[previous], markers[marker]
        for column in range(size):
            total, mean, change = np.float32(0), means[previous, column], step[column]
            own, mask = errors[column], seen[column]
            for line in range(len(own)):
                own[line] -= (old[line] - mean) * change * np.float32(mask[line])
                total += new[line] * own[line]
            gradient[column] = total * weights[column]
        if visit == len(order):
            return
        step, left = gradient - precision @ effects[marker], precision.copy()
        for column in range(size):
            left[column, column] += squares[marker, column] * weights[column]
        if one_by_one:
            for column in range(size):
                for other in range(column):
                    step[column] -= left[column, other] * step[other]
                step[column] /= left[column, column]
        else:
            _solve(left, step)
        effects[marker] += step
        previous = marker


class PerMarker:
    """`dosages` are centred lines x markers, and `records` lines x K with NaN."""

    def __init__(self, dosages: np.ndarray, records: np.ndarray) -> None:
        self._markers = markers = np.ascontiguousarray(dosages.T, np.float32)
        self._seen = np.ascontiguousarray(~np.isnan(records.T), np.uint8)
        self._counts = self._seen.sum(axis=1, dtype=int)
        self.scale = np.nanstd(records, axis=0, ddof=1)
        adjusted = np.nan_to_num((records - np.nanmean(records, axis=0)) / self.scale)
        self._adjusted = np.ascontiguousarray(adjusted.T, np.float32)
        mask, counts = self._seen.T.astype(np.float32), self._counts.astype(np.float32)
        self._means = markers @ mask / counts
        self._squares = np.square(markers) @ mask - counts * self._means**2
        self._products = markers @ self._adjusted.T
        self._variance = float(np.vecdot(markers, markers).sum(dtype=float)) / len(dosages)

    def sweeps(
        self, random_order: bool = True, full_conditional: bool = False, most: int | None = None
    ) -> Iterator[np.ndarray]:
        """The effects after each sweep, without end. `most` cuts sweeps short, for timing."""
        effects, errors = np.zeros_like(self._means), self._adjusted.copy()
        genetic, residual = np.eye(len(errors)) / 2, np.full(len(errors), 0.5)
        random, traces = np.random.default_rng(0), self._squares.sum(axis=0, dtype=float)
        while True:
            order = random.permutation(len(effects)) if random_order else np.arange(len(effects))
            precision = np.linalg.inv(genetic / self._variance).astype(np.float32)
            data = self._seen, self._means, self._squares, precision, (1 / residual).astype("f4")
            _sweep(self._markers, order[:most], *data, effects, errors, full_conditional)
            products = (self._products.T @ effects).astype(float)
            moment = self._variance * (products + products.T) / (traces[:, None] + traces)
            genetic = bend(bounded(moment, LEAST_GENETIC))[0]
            residual = np.vecdot(self._adjusted, errors) / (self._counts - 1)
            residual = np.maximum(residual, LEAST_RESIDUAL)
            yield effects

    def values(self, effects: np.ndarray) -> np.ndarray:
        """Breeding values on the standardised scale."""
        return self._markers.T @ effects


def until_close(
    model: PerMarker, converged: np.ndarray, most: int = 3000, **options: bool
) -> tuple[float, int]:
    """Seconds and sweeps; checking the error is not timed."""
    seconds, started = 0.0, time.perf_counter()
    for sweeps, effects in enumerate(model.sweeps(**options), 1):
        seconds += time.perf_counter() - started
        if sweeps == most or relative_error(model.values(effects), converged) < CLOSE:
            break
        started = time.perf_counter()
    return seconds, sweeps
