"""Sparse matrices that take observations to levels."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def incidence(codes: np.ndarray, size: int, values: np.ndarray | None = None) -> sparse.csr_array:
    """A matrix with one entry in each row, at its code."""
    values = np.ones(len(codes)) if values is None else values
    pointers = np.arange(len(codes) + 1, dtype=np.int32)
    return sparse.csr_array((values, codes.astype(np.int32), pointers), (len(codes), size))


def members(codes: np.ndarray) -> list[np.ndarray]:
    """The ascending positions of each distinct code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def renumbered(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The codes below `size` that occur, and each code's place among them."""
    if size > 8 * codes.size:
        distinct, places = np.unique(codes, return_inverse=True)
        return distinct, places.astype(np.int32)
    occurs = np.zeros(size, bool)
    occurs[codes] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs, dtype=np.int32) - 1)[codes]


def block_inverse(matrix: sparse.csr_array) -> tuple[sparse.csr_array, float]:
    """The inverse and log-determinant of a matrix that is block diagonal after a permutation."""
    block = connected_components(matrix, directed=False)[1]
    order = np.argsort(block, kind="stable").astype(np.int32)
    sizes = np.bincount(block)[block[order]]
    entries, logarithm = [], 0.0
    for same_size in members(sizes):
        size = sizes[same_size[0]]
        places = order[same_size].reshape(-1, size)
        rows, columns = np.repeat(places, size, axis=1).ravel(), np.tile(places, size).ravel()
        blocks = matrix[rows, columns].reshape(-1, size, size)
        logarithm += np.linalg.slogdet(blocks)[1].sum()
        entries.append((np.linalg.inv(blocks).ravel(), rows, columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), matrix.shape), logarithm
