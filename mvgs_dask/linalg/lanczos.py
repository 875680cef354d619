"""Lanczos's method: functions of a symmetric matrix that is known only by its products."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from mvgs_dask.linalg.conjugate_gradients import Operator, column_products

_EXHAUSTED = 1e-6  # of a product's length: what is left of it is rounding


def lanczos_steps(
    apply: Operator, vectors: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each column: the next basis vector, and the tridiagonal matrix's entries on and below it.

    Once a column's subspace is exhausted, its vectors and entries are zero.
    """
    below = np.linalg.norm(vectors, axis=0)
    last, vector = np.zeros(vectors.shape), vectors / np.where(below > 0, below, 1)
    while True:
        ahead = np.asarray(apply(vector), float)
        length = np.linalg.norm(ahead, axis=0)
        ahead -= last * below
        diagonal = column_products(vector, ahead)
        ahead -= vector * diagonal
        below = np.linalg.norm(ahead, axis=0)
        below[below <= _EXHAUSTED * length] = 0
        yield vector, diagonal, below
        last, vector = vector, ahead / np.where(below > 0, below, np.inf)


def ritz_pairs(diagonal: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and vectors of each column's tridiagonal matrix, given as steps x columns."""
    size, count = diagonal.shape
    matrices, at = np.zeros((count, size, size)), np.arange(size)
    matrices[:, at, at] = diagonal.T
    matrices[:, at[1:], at[:-1]] = below[: size - 1].T
    return np.linalg.eigh(matrices)


def function_times(
    function: Callable[[np.ndarray], np.ndarray], apply: Operator, vectors: np.ndarray, steps: int
) -> np.ndarray:
    """function(A) @ vectors, from so many products with A. `function` acts on eigenvalues."""
    basis, diagonal, below = zip(*islice(lanczos_steps(apply, vectors), steps), strict=True)
    values, axes = ritz_pairs(np.array(diagonal), np.array(below))
    weights = np.einsum("vsa,va,va->sv", axes, function(values), axes[:, 0])
    weights *= np.linalg.norm(vectors, axis=0)
    return np.asarray(sum(own * weight for own, weight in zip(basis, weights, strict=True)))
