"""Lanczos's method: functions of a symmetric matrix that is known only by its products."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from mvgs_dask.linalg.conjugate_gradients import Operator, column_products

_EXHAUSTED = 1e-6  # of a product's length: what is left of it is rounding
_FOUND = 0.05  # of a node: the residual at which it is an eigenvalue
_BY_CHANCE = 4.0  # standard deviations of the probes' count of eigenvalues


def _lanczos_steps(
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


def _ritz_pairs(diagonal: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and vectors of each column's tridiagonal matrix, given as steps x columns."""
    size, count = diagonal.shape
    matrices, at = np.zeros((count, size, size)), np.arange(size)
    matrices[:, at, at] = diagonal.T
    matrices[:, at[1:], at[:-1]] = below[:-1].T
    return np.linalg.eigh(matrices)


def function_times(
    function: Callable[[np.ndarray], np.ndarray], apply: Operator, vectors: np.ndarray, steps: int
) -> np.ndarray:
    """function(A) @ vectors, from so many products with A. `function` acts on eigenvalues."""
    basis, diagonal, below = zip(*islice(_lanczos_steps(apply, vectors), steps), strict=True)
    values, axes = _ritz_pairs(np.array(diagonal), np.array(below))
    weights = np.einsum("vsa,va,va->sv", axes, function(values), axes[:, 0])
    weights *= np.linalg.norm(vectors, axis=0)
    return np.asarray(sum(own * weight for own, weight in zip(basis, weights, strict=True)))


class Rule(NamedTuple):
    """A quadrature for the eigenvalues as the probes see them. Its weights add up to 1."""

    nodes: np.ndarray
    weights: np.ndarray


def quadratures(
    apply: Operator, probes: np.ndarray, others: Sequence[Operator]
) -> Iterator[tuple[Rule, Rule, np.ndarray]]:
    """After each product with a semi-definite A: Gauss's rule, and Radau's with nodes at zero.

    For a function such as x / (x + ridge) they bracket the truth. Third comes each of the `others`
    B on each of Gauss's nodes, roughly. All probes share one subspace, whose basis is kept.
    """
    block, _ = _orthonormal(probes, 1.0)
    count, images, basis = block.shape[1], [times(block) for times in others], list[np.ndarray]()
    last, link = block[:, :0], np.zeros((count, 0))
    matrix, overlaps = np.zeros((count, count)), np.zeros((len(others), count, 0))
    while width := block.shape[1]:
        new = np.reshape([image.T @ block for image in images], (len(others), count, width))
        overlaps = np.concatenate([overlaps, new], axis=2)
        ahead = np.asarray(apply(block), float)
        length, own = float(np.linalg.norm(ahead)), block.T @ ahead
        ahead -= block @ own + last @ link.T
        basis.append(block.astype(np.float32))
        rough = ahead.astype(np.float32)
        for earlier in basis:  # or rounding would bring the large eigenvalues back as copies
            rough -= earlier @ (earlier.T @ rough)
        last, (block, link) = block, _orthonormal(rough.astype(float), length)
        matrix[-width:, -width:] = (own + own.T) / 2
        nodes, axes = np.linalg.eigh(matrix)
        size, reach = len(matrix), link @ axes[-width:]
        matrix = np.pad(matrix, (0, len(link)))
        matrix[size:, size - width : size] = link
        matrix[size:, size:] = reach / np.maximum(nodes, 1e-9) @ reach.T
        seen = np.square(axes[:count]).mean(axis=0)
        n_found = _count_found(np.linalg.norm(reach, axis=0) < _FOUND * nodes, seen, probes.shape)
        gauss, radau = (
            _rule(values, vectors[:count], n_found, len(probes))
            for values, vectors in ((nodes, axes), np.linalg.eigh(matrix))
        )
        yield gauss, radau, (overlaps @ axes * axes[:count]).mean(axis=1) / np.maximum(seen, 1e-30)


def _count_found(is_settled: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]) -> int:
    """The largest nodes that are one eigenvalue each. Of equal ones, the probes find only some."""
    (size, n_probes), counted = shape, np.arange(1, len(weights) + 1)
    excess = size * np.cumsum(weights[::-1]) - counted
    is_single = excess < _BY_CHANCE * np.sqrt(2 * counted / n_probes)
    return int(np.cumprod(is_settled[::-1] & is_single).sum())


def _rule(nodes: np.ndarray, on_probes: np.ndarray, n_found: int, size: int) -> Rule:
    """The largest eigenvalues that are found count once each, however the probes fell on them."""
    weights = np.square(on_probes).mean(axis=0)
    weights[len(nodes) - n_found :] = 1 / size
    return Rule(np.abs(nodes), weights / weights.sum())


def _orthonormal(vectors: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Q and R with Q R = vectors, but for directions that are rounding beside this length."""
    squares, axes = np.linalg.eigh(vectors.T @ vectors)
    kept = squares > (_EXHAUSTED * length) ** 2
    roots, axes = np.sqrt(squares[kept]), axes[:, kept]
    return vectors @ (axes / roots), (axes * roots).T
