"""Passes over observations that lie in groups: those of a record, or of a line.

Group j holds `starts[j]:starts[j + 1]`. A factor Q has a row for each observation, and stands for
the block diagonal matrix with Q_j Q_j' for each group.
"""

import numpy as np

from mvgs_dask.kernels.jit import kernel

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # a CSR matrix: pointers, indices, entries


@kernel
def add_factor_product(
    factor: np.ndarray, starts: np.ndarray, sign: float, values: np.ndarray, out: np.ndarray
) -> None:
    """out += sign Q Q' values."""
    last = factor.shape[1] - 1
    for axis in range(0, last + 1, 4):  # groups are short, so one loop serves four axes
        a, b, c, d = axis, min(axis + 1, last), min(axis + 2, last), min(axis + 3, last)
        for group in range(len(starts) - 1):
            first, stop = np.uint64(starts[group]), np.uint64(starts[group + 1])
            along_a = along_b = along_c = along_d = 0.0
            row = first
            while row < stop:
                value = sign * values[row]
                along_a += factor[row, a] * value
                along_b += factor[row, b] * value
                along_c += factor[row, c] * value
                along_d += factor[row, d] * value
                row += np.uint64(1)
            along_b, along_c, along_d = along_b * (b > a), along_c * (c > b), along_d * (d > c)
            for at in range(first, stop):
                out[at] += factor[at, a] * along_a + factor[at, b] * along_b
                out[at] += factor[at, c] * along_c + factor[at, d] * along_d


@kernel
def _cholesky(matrix: np.ndarray, size: int) -> None:
    """The lower factor of the leading part, in place."""
    for row in range(size):
        for column in range(row + 1):
            left = matrix[row, column]
            for earlier in range(column):
                left -= matrix[row, earlier] * matrix[column, earlier]
            matrix[row, column] = np.sqrt(left) if row == column else left / matrix[column, column]


@kernel
def _forward(lower: np.ndarray, size: int, vectors: np.ndarray, at: int) -> None:
    """vectors[at] = lower^-1 vectors[at]."""
    for row in range(size):
        left = vectors[at, row]
        for earlier in range(row):
            left -= lower[row, earlier] * vectors[at, earlier]
        vectors[at, row] = left / lower[row, row]


@kernel
def residual_factor(
    starts: np.ndarray,
    column: np.ndarray,
    weight: np.ndarray,
    covariance: np.ndarray,
    out: np.ndarray,
) -> None:
    """Q with Q Q' = R^-1, where a record's R is its columns' covariance over its weight."""
    width = out.shape[1]
    lower, rows, held = np.empty((width, width)), np.zeros((width, width)), np.full(width, -1)
    last_size = 0
    for group in range(len(starts) - 1):
        first, size = starts[group], starts[group + 1] - starts[group]
        same = size == last_size
        for at in range(size):
            same &= held[at] == column[first + at]
            held[at] = column[first + at]
        if not same:
            last_size = size
            for at in range(size):
                for other in range(at + 1):
                    lower[at, other] = covariance[held[at], held[other]]
            _cholesky(lower, size)
            for at in range(size):
                for axis in range(width):
                    rows[at, axis] = axis == at
                _forward(lower, size, rows, at)
        root = np.sqrt(np.float64(weight[first]))
        for at in range(size):
            for axis in range(width):
                out[first + at, axis] = root * rows[at, axis]


@kernel
def woodbury_factor(
    starts: np.ndarray, column: np.ndarray, loadings: np.ndarray, weighed: np.ndarray
) -> None:
    """Turn B L into Q, with (B^-1 + L L')^-1 = B - Q Q' in each group; L is `loadings[column]`."""
    rank = loadings.shape[1]
    inner = np.empty((rank, rank))
    for group in range(len(starts) - 1):
        for axis in range(rank):
            for other in range(axis + 1):
                total = 1.0 if axis == other else 0.0
                for row in range(starts[group], starts[group + 1]):
                    total += weighed[row, axis] * loadings[column[row], other]
                inner[axis, other] = total
        _cholesky(inner, rank)
        for row in range(starts[group], starts[group + 1]):
            _forward(inner, rank, weighed, row)


@kernel
def group_products(
    starts: np.ndarray, code: np.ndarray, left: np.ndarray, right: np.ndarray, size: int
) -> np.ndarray:
    """The sum over groups of A B', where A and B sum the group's rows by their code."""
    rank = left.shape[1]
    out, sums = np.zeros((size, size)), np.empty((2, rank, size))
    place, present = np.full(size, -1), np.empty(size, np.int64)
    for group in range(len(starts) - 1):
        count = 0
        for row in range(starts[group], starts[group + 1]):
            if place[code[row]] < 0:
                place[code[row]], present[count] = count, code[row]
                for axis in range(rank):
                    sums[0, axis, count] = sums[1, axis, count] = 0.0
                count += 1
            for axis in range(rank):
                sums[0, axis, place[code[row]]] += left[row, axis]
                sums[1, axis, place[code[row]]] += right[row, axis]
        for at in range(count):
            place[present[at]] = -1
            target = out[present[at]]
            for axis in range(rank):
                for other in range(count):
                    target[np.uint64(present[other])] += sums[0, axis, at] * sums[1, axis, other]
    return out


@kernel
def record_errors(
    starts: np.ndarray, column: np.ndarray, covariance: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Each record's covariance between its columns, times its values."""
    out = np.zeros(len(values))
    for group in range(len(starts) - 1):
        for row in range(starts[group], starts[group + 1]):
            for other in range(starts[group], starts[group + 1]):
                out[row] += covariance[column[row], column[other]] * values[other]
    return out


@kernel
def add_product(matrix: Rows, effects: np.ndarray, out: np.ndarray) -> None:
    """out += H @ effects."""
    pointers, indices, entries = matrix
    for row in range(len(out)):
        total = out[row]
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            total += entries[entry] * effects[np.uint64(indices[entry])]
        out[row] = total


@kernel
def transposed_products(
    matrix: Rows, first: np.ndarray, second: np.ndarray, size: int
) -> np.ndarray:
    """H' @ [first, second]: effects x 2."""
    pointers, indices, entries = matrix
    out = np.zeros((size, 2))
    for row in range(len(first)):
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            effect = np.uint64(indices[entry])
            out[effect, 0] += entries[entry] * first[row]
            out[effect, 1] += entries[entry] * second[row]
    return out


@kernel
def gather(cells: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] = cells[np.uint64(place[row])]
