"""C = L L' for a sparse C, and the entries of C^-1 where L has its own (Takahashi's equations).

In a good order the last columns of L are nearly full. They are held as a dense tail for LAPACK.
One array holds the sparse columns, each with its diagonal first, and then the tail by columns.
SciPy's SuperLU gives the order, but neither tells a factor's cost beforehand nor inverts it.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spilu

from mvgs_dask.kernels.jit import kernel

_SPARSE_COST = 40  # operations of a matrix product that one scattered update is worth
_LEAST_DENSE_ROW = 200  # entries
_last_order: dict[int, np.ndarray] = {}  # planning, fitting and reliabilities share one pattern


class Elimination:
    """The order and the cost of a factorisation, from where a symmetric matrix has entries.

    The equations `last` end the tail in the order given, so that they may be dense. With a limit
    on the factor's entries the order is a quick one, and past it `operations` is infinite.
    """

    def __init__(
        self, pattern: sparse.sparray, last: np.ndarray | None = None, most_entries: float = np.inf
    ) -> None:
        last = np.empty(0, np.intp) if last is None else last
        pattern = sparse.csr_array(pattern).sorted_indices()
        self.size = size = pattern.shape[0]
        if most_entries < np.inf:  # fewest neighbours first, which is best for nested factors
            self.order = np.argsort(np.diff(pattern.indptr), kind="stable")
        else:
            self.order = _remembered_order(pattern, last)
        self.place = np.argsort(self.order).astype(np.int32)
        self._lower = sparse.csr_array(sparse.tril(pattern[self.order][:, self.order], -1))
        self._counts = np.ones(size, np.int64)
        is_whole = self._walk(size - len(last), self._counts, np.empty(0, np.int32), most_entries)
        self._counts = self._counts[: size - len(last)]
        before = np.concatenate([[0], np.cumsum(_SPARSE_COST * self._counts.astype(float) ** 2)])
        costs = before + (size - np.arange(len(before), dtype=float)) ** 3
        self.split = int(np.argmin(costs))
        self.operations = (
            float(costs[self.split]) if is_whole else np.inf
        )  # to factorise and invert
        self.pointers = np.concatenate([[0], np.cumsum(self._counts[: self.split])])
        self.n_dense = size - self.split
        self.n_bytes = 12.0 * self.pointers[-1] + 8.0 * self.n_dense**2
        self._rows: np.ndarray | None = None

    @property
    def rows(self) -> np.ndarray:
        """Of the entries in the sparse columns."""
        if self._rows is None:
            self._rows = np.empty(self.pointers[-1], np.int32)
            self._rows[self.pointers[:-1]] = np.arange(self.split)
            self._walk(self.split, self.pointers[:-1] + 1, self._rows)
        return self._rows

    def _walk(
        self, n_columns: int, ends: np.ndarray, rows: np.ndarray, most: float = np.inf
    ) -> bool:
        pointers = self._lower.indptr.astype(np.int64)
        indices = self._lower.indices.astype(np.int32, copy=False)
        return _walk_rows(pointers, indices, n_columns, ends, rows, float(most))

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where a factor holds these entries, all of which must be in the pattern."""
        return _positions(
            self.pointers, self.rows, self.size, self.place[rows], self.place[columns]
        )


class SparseCholesky:
    """Call `factorise` once `tail` has been given whatever is dense, and then the others."""

    def __init__(self, elimination: Elimination, matrix: sparse.sparray) -> None:
        self._plan = elimination
        self._data = np.zeros(elimination.pointers[-1] + elimination.n_dense**2)
        entries = sparse.coo_array(sparse.tril(matrix))
        self._data[elimination.positions(entries.row, entries.col)] = entries.data

    @property
    def tail(self) -> np.ndarray:
        """The dense part, of which only the lower triangle counts."""
        size = self._plan.n_dense
        return self._data[self._plan.pointers[-1] :].reshape(size, size).T

    def factorise(self) -> float:
        """Turn C into L, and give log|C|."""
        plan, tail = self._plan, self.tail
        failed = _eliminate(plan.pointers, plan.rows, plan.size, self._data)
        if failed or (tail.size and linalg.lapack.dpotrf(tail, lower=True, overwrite_a=True)[1]):
            raise np.linalg.LinAlgError("the equations are singular")
        return 2 * float(np.log(self._data[plan.pointers[:-1]]).sum() + np.log(np.diag(tail)).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """C^-1 @ right."""
        plan = self._plan
        values = np.ascontiguousarray(right.reshape(plan.size, -1)[plan.order], np.float64)
        _substitute(plan.pointers, plan.rows, self._data, values, True)
        if plan.n_dense:
            ends = values[plan.split :]
            ends[:] = linalg.cho_solve((self.tail, True), ends, check_finite=False)
        _substitute(plan.pointers, plan.rows, self._data, values, False)
        return values[plan.place].reshape(right.shape)

    def selected_inverse(self) -> "SelectedInverse":
        plan, data = self._plan, self._data.copy()
        tail = data[plan.pointers[-1] :].reshape(plan.n_dense, plan.n_dense).T
        if tail.size:
            linalg.lapack.dpotri(tail, lower=True, overwrite_c=True)
        _invert(plan.pointers, plan.rows, plan.size, data)
        return SelectedInverse(plan, data, tail)


class SelectedInverse:
    """C^-1 within the pattern of its factor; `tail` is the lower triangle of its dense part."""

    def __init__(self, elimination: Elimination, data: np.ndarray, tail: np.ndarray) -> None:
        self._plan, self._data, self.tail = elimination, data, tail

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._data[self._plan.positions(rows, columns)]

    def between(self, design: sparse.csr_array, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(W C^-1 W')[left, right], for pairs of rows of W whose effects C links."""
        plan = self._plan
        rows = design.indptr.astype(np.int64), plan.place[design.indices], design.data
        pairs = left.astype(np.int64), right.astype(np.int64)
        return _between(plan.pointers, plan.rows, plan.size, self._data, *rows, *pairs)


def _remembered_order(pattern: sparse.csr_array, last: np.ndarray) -> np.ndarray:
    key = hash((pattern.indptr.tobytes(), pattern.indices.tobytes(), last.tobytes()))
    if (order := _last_order.get(key)) is None:
        _last_order.clear()
        order = _last_order[key] = _fewest_entries(pattern, last)
    return order


def _fewest_entries(pattern: sparse.csr_array, last: np.ndarray) -> np.ndarray:
    """Minimum degree. Rows such as an intercept's would make it quadratic, so they go last."""
    degrees = np.diff(pattern.indptr)
    late = degrees > max(2 * len(degrees) ** 0.5, _LEAST_DENSE_ROW)
    free = ~late
    free[last] = late[last] = False
    first = np.flatnonzero(free)
    if len(first) > 1:
        graph = sparse.csc_array(pattern[first][:, first], dtype=np.float64)
        graph.data[:] = 1e-9
        graph = sparse.csc_array(graph + sparse.eye_array(len(first)))
        graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
        # An incomplete factorisation that drops everything costs no more than its ordering.
        ordered = spilu(
            graph,
            drop_tol=0.5,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
        first = first[np.argsort(ordered.perm_c)]
    hubs = np.flatnonzero(late)
    return np.concatenate([first, hubs[np.argsort(degrees[hubs], kind="stable")], last])


@kernel
def _walk_rows(
    pointers: np.ndarray,
    indices: np.ndarray,
    n_columns: int,
    ends: np.ndarray,
    rows: np.ndarray,
    most: float,
) -> bool:
    """Advance `ends` for each entry of L's first columns, and note its row if `rows` has room.

    A row of L is the union of the paths from its entries in C up the elimination tree. It gives
    up, with False, after the `most` entries.
    """
    parent, visited = np.full(n_columns, -1, np.int32), np.full(n_columns, -1, np.int32)
    for row in range(len(pointers) - 1):
        for entry in range(pointers[row], pointers[row + 1]):
            column = indices[entry]
            while column < min(row, n_columns) and visited[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                visited[column] = row
                if len(rows):
                    rows[ends[column]] = row
                ends[column] += 1
                most -= 1
                column = parent[column]
        if most < 0:
            return False
    return True


@kernel
def _position(pointers: np.ndarray, rows: np.ndarray, size: int, one: int, other: int) -> int:
    row, column, split = max(one, other), min(one, other), len(pointers) - 1
    if column >= split:
        return pointers[split] + (column - split) * (size - split) + row - split
    return _next_at(rows, pointers[column], pointers[column + 1], row)


@kernel
def _next_at(rows: np.ndarray, start: int, stop: int, row: int) -> int:
    if rows[start] == row:
        return start
    while start < stop:
        middle = (start + stop) >> 1
        if rows[middle] < row:
            start = middle + 1
        else:
            stop = middle
    return start


@kernel
def _positions(
    pointers: np.ndarray, rows: np.ndarray, size: int, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    found = np.empty(len(left), np.int64)
    for at in range(len(left)):
        found[at] = _position(pointers, rows, size, left[at], right[at])
    return found


@kernel
def _eliminate(pointers: np.ndarray, rows: np.ndarray, size: int, data: np.ndarray) -> bool:
    """Factorise the sparse columns and take them out of the tail; True if a pivot fails."""
    split = len(pointers) - 1
    for column in range(split):
        start, stop = pointers[column], pointers[column + 1]
        if not data[start] > 0:
            return True
        pivot = np.sqrt(data[start])
        for entry in range(start, stop):
            data[entry] /= pivot
        for entry in range(start + 1, stop):
            target, value = rows[entry], data[entry]
            if target >= split:
                base = pointers[split] + (target - split) * (size - split) - split
                for other in range(entry, stop):
                    data[base + rows[other]] -= value * data[other]
                continue
            at = pointers[target]
            for other in range(entry, stop):
                at = _next_at(rows, at, pointers[target + 1], rows[other])
                data[at] -= value * data[other]
                at += 1
    return False


@kernel
def _invert(pointers: np.ndarray, rows: np.ndarray, size: int, data: np.ndarray) -> None:
    """From the last sparse column back: z = -Z l / pivot, and its diagonal from z."""
    split, found = len(pointers) - 1, np.empty(size)
    for column in range(split - 1, -1, -1):
        start, stop = pointers[column], pointers[column + 1]
        for entry in range(stop - start):
            found[entry] = 0.0
        for entry in range(start + 1, stop):
            target, value, total = rows[entry], data[entry], 0.0
            base = pointers[split] + (target - split) * (size - split) - split
            at = pointers[target] if target < split else base + target
            own = data[at] * value
            for other in range(entry + 1, stop):
                if target < split:
                    at = _next_at(rows, at + 1, pointers[target + 1], rows[other])
                else:
                    at = base + rows[other]
                total += data[at] * data[other]
                found[other - start] += data[at] * value
            found[entry - start] += total + own
        pivot, diagonal = data[start], 1.0
        for entry in range(start + 1, stop):
            diagonal += found[entry - start] * data[entry]
            data[entry] = -found[entry - start] / pivot
        data[start] = diagonal / pivot**2


@kernel
def _substitute(
    pointers: np.ndarray, rows: np.ndarray, data: np.ndarray, values: np.ndarray, forward: bool
) -> None:
    split, width = len(pointers) - 1, values.shape[1]
    for step in range(split):
        column = step if forward else split - 1 - step
        start, stop = pointers[column], pointers[column + 1]
        for entry in range(start + 1, start if forward else stop):
            for at in range(width):
                values[column, at] -= data[entry] * values[rows[entry], at]
        for at in range(width):
            values[column, at] /= data[start]
        for entry in range(start + 1, stop if forward else start):
            for at in range(width):
                values[rows[entry], at] -= data[entry] * values[column, at]


@kernel
def _between(
    pointers: np.ndarray,
    rows: np.ndarray,
    size: int,
    data: np.ndarray,
    starts: np.ndarray,
    effects: np.ndarray,
    weights: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    result = np.zeros(len(left))
    for pair in range(len(left)):
        for one in range(starts[left[pair]], starts[left[pair] + 1]):
            for other in range(starts[right[pair]], starts[right[pair] + 1]):
                at = _position(pointers, rows, size, effects[one], effects[other])
                result[pair] += weights[one] * weights[other] * data[at]
    return result
