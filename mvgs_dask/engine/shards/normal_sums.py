"""H'Q Q'H for factors Q of `group_passes`, summed group by group in a hash table."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from mvgs_dask.engine.shards.group_passes import Rows
from mvgs_dask.kernels.jit import kernel

_EMPTY = -1
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def normal_matrix(
    matrix: sparse.csr_array,
    factors: Iterable[tuple[np.ndarray, np.ndarray, float]],
    most_entries: float,
    bound: bool,
) -> sparse.csr_array | None:
    """The sum of sign H'Q Q'H over (Q, its groups' starts, sign); None if it has too many entries.

    With `bound`, a diagonal matrix that is no smaller: the square of a sum of n numbers is at most
    n times their squares.
    """
    size, rows = matrix.shape[1], (matrix.indptr, matrix.indices, matrix.data)
    diagonal, count = np.zeros(size), 0
    keys, sums = _table(0 if bound else 2 * size)
    for values, starts, sign in factors:
        group = 0
        while group < len(starts) - 1:
            task = rows, values, starts, sign, bound, group
            group, count = _add_groups(*task, diagonal, keys, sums, count)
            is_full = group < len(starts) - 1
            if 2 * count > max(most_entries - size, 0) or (is_full and len(keys) > most_entries):
                return None
            if is_full:
                keys, sums = _moved(keys, sums, *_table(2 * len(keys)))
    filled = (keys != _EMPTY) & (sums != 0)
    upper = sparse.csr_array((sums[filled], np.divmod(keys[filled], size)), (size, size))
    return sparse.csr_array(upper + upper.T + sparse.diags_array(diagonal))


def _table(least: float) -> tuple[np.ndarray, np.ndarray]:
    size = 2 ** int(np.ceil(np.log2(max(least, 1024))))
    return np.full(size, _EMPTY, np.int64), np.zeros(size)


@kernel
def _place(keys: np.ndarray, key: int) -> int:
    """Where the key is, or else the empty place for it."""
    mask = np.uint64(len(keys) - 1)
    at = np.uint64(key) * _MIXER >> np.uint64(32) & mask
    while keys[at] != key and keys[at] != _EMPTY:
        at = (at + np.uint64(1)) & mask
    return int(at)


@kernel
def _moved(
    keys: np.ndarray, sums: np.ndarray, new_keys: np.ndarray, new_sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    for old in range(len(keys)):
        if keys[old] != _EMPTY:
            at = _place(new_keys, keys[old])
            new_keys[at], new_sums[at] = keys[old], sums[old]
    return new_keys, new_sums


@kernel
def _add_groups(
    matrix: Rows,
    factor: np.ndarray,
    starts: np.ndarray,
    sign: float,
    bound: bool,
    first: int,
    diagonal: np.ndarray,
    keys: np.ndarray,
    sums: np.ndarray,
    count: int,
) -> tuple[int, int]:
    """Until the table is too full. Returns the next group, and the count of pairs in the table."""
    pointers, indices, entries = matrix
    size, rank, widest = len(diagonal), factor.shape[1], 0
    for group in range(first, len(starts) - 1):
        widest = max(widest, pointers[starts[group + 1]] - pointers[starts[group]])
    widest = min(widest, size)
    half, effects = np.empty((widest, rank)), np.empty(widest, np.int64)  # H'Q, and its rows
    local = np.full(size, -1, np.int32)
    for group in range(first, len(starts) - 1):
        width = 0
        for row in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + np.uint64(1)])):
                effect = np.uint64(indices[entry])
                if local[effect] < 0:
                    local[effect], effects[width] = width, effect
                    for axis in range(rank):
                        half[width, axis] = 0
                    width += 1
                for axis in range(rank):
                    half[np.uint64(local[effect]), axis] += entries[entry] * factor[row, axis]
        for one in range(width):
            local[effects[one]] = -1
        for axis in range(rank * bound):
            root = np.count_nonzero(half[:width, axis]) ** 0.5
            for one in range(width):
                half[one, axis] *= root
        if not bound and 3 * (count + width * (width - 1) // 2) > 2 * len(keys):
            return group, count
        for one in range(width):
            for other in range(one if bound else 0, one + 1):
                total = 0.0
                for axis in range(rank):
                    total += half[one, axis] * half[other, axis]
                if one == other:
                    diagonal[effects[one]] += sign * total
                elif total:
                    low, high = min(effects[one], effects[other]), max(effects[one], effects[other])
                    at = np.uint64(_place(keys, low * size + high))
                    count += keys[at] == _EMPTY
                    keys[at] = low * size + high
                    sums[at] += sign * total
    return len(starts) - 1, count
