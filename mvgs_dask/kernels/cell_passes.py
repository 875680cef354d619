"""Passes over flat arrays of cells; column k holds `starts[k]:starts[k + 1]`."""

import numpy as np

from mvgs_dask.kernels.jit import kernel

_RUN = 2048  # sums are float32 over a run of this length, and float64 between runs


@kernel
def weighted_sums(values: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The sums of w v and of w v^2 in each column."""
    sums = np.zeros((2, len(starts) - 1))
    for column in range(len(starts) - 1):
        for start in range(starts[column], starts[column + 1], _RUN):
            stop = min(start + _RUN, starts[column + 1])
            value, weight = values[start:stop], weights[start:stop]
            linear = square = np.float32(0)
            for cell in range(len(value)):
                product = weight[cell] * value[cell]
                linear += product
                square += product * value[cell]
            sums[0, column] += linear
            sums[1, column] += square
    return sums


@kernel
def take_step(
    residuals: np.ndarray,
    genetic: np.ndarray,
    trial: np.ndarray,
    followers: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    length: float,
    shifts: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """Move `genetic` by length x trial and each mean by its shift; `residuals` are weighted.

    `followers`, unless it is empty, is the part of the trial that other effects give way to.
    """
    fraction = np.float32(length)
    for column in range(len(starts) - 1):
        span = slice(starts[column], starts[column + 1])
        residual, value, step, weight = residuals[span], genetic[span], trial[span], weights[span]
        shift, precision = np.float32(shifts[column]), np.float32(precisions[column])
        for cell in range(len(value)):
            move = fraction * step[cell]
            value[cell] += move
            residual[cell] -= precision * weight[cell] * (move + shift)
        given_way = followers[span]
        for cell in range(len(given_way)):
            residual[cell] += precision * weight[cell] * fraction * given_way[cell]


@kernel
def scatter_add(target: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for index in range(len(places)):
        target[np.uint64(places[index])] += values[index]


@kernel
def reset_residuals(
    residuals: np.ndarray,
    values: np.ndarray,
    genetic: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
) -> np.ndarray:
    """Compute the weighted residuals afresh, and return their sum in each column."""
    sums = np.zeros(len(starts) - 1)
    for column in range(len(starts) - 1):
        mean, precision = np.float32(means[column]), np.float32(precisions[column])
        for start in range(starts[column], starts[column + 1], _RUN):
            span = slice(start, min(start + _RUN, starts[column + 1]))
            out, value, fitted, weight = residuals[span], values[span], genetic[span], weights[span]
            total = np.float32(0)
            for cell in range(len(value)):
                residual = precision * weight[cell] * (value[cell] - fitted[cell] - mean)
                out[cell] = residual
                total += residual
            sums[column] += total
    return sums
