"""The lines' own records, seen alone: each line's covariance is a small matrix to invert.

Lines with the same pattern of records are one class. Where the classes are many and large, a
sample stands for them: in a line with many records, each has nearly the same precision.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mvgs_dask.design.replication import opens_cell
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.solvers.layout import Layout

_FEW_ENTRIES, MOST_ENTRIES = 200_000, 2_000_000  # of all lines' matrices
_SELF_AVERAGING = 8  # columns of a line, from which a sample of the lines will do
_LEAST_IN_A_COLUMN = 12  # sampled lines


class Group(NamedTuple):
    """Lines that have records in equally many columns."""

    columns: np.ndarray  # lines x their columns
    counts: np.ndarray  # the lines that each stands for
    precisions: np.ndarray  # lines x columns x columns: W, the inverse covariance of their means


class Classes:
    """Of the lines with records."""

    def __init__(self, layout: Layout) -> None:
        design, line = layout.design, layout.line
        keys = layout.records.pattern[design.record].astype(np.uint64) << np.uint64(32)
        keys |= design.weight.astype(np.float32).view(np.uint32)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64 scatters them
            keys ^= keys >> np.uint64(30)
            keys *= np.uint64(factor)
        sums = np.zeros(len(layout.rows), np.uint64)
        np.add.at(sums, line, keys)
        first, counts = np.unique(sums, return_index=True, return_counts=True)[1:]
        self.line, self.counts = np.sort(first), counts[np.argsort(first)]  # one of each class
        cells = opens_cell(design)
        self.in_column = design.by_column(cells.astype(float))
        self.sizes = np.bincount(line[cells])[self.line].astype(float)
        rarest = np.zeros(len(layout.rows))
        np.maximum.at(rarest, line, np.repeat(1 / self.in_column, design.counts))
        self._rarest = rarest[self.line]
        of_line = np.full(len(layout.rows), -1, np.int32)
        of_line[self.line] = np.arange(len(self.line))
        at = np.flatnonzero(cells & (of_line[line] >= 0))
        entries = np.ones(len(at), bool), (layout.column[at], of_line[line[at]])
        self._in_columns = sparse.csr_array(entries, (design.n_columns, len(self.line)))

    def sampled(self, fraction: float, in_a_column: int) -> np.ndarray:
        """The lines that each class stands for in a systematic sample; 0 if it is not in it."""
        chance = np.minimum(self.counts * np.maximum(fraction, in_a_column * self._rarest), 1)
        taken = np.diff(np.floor(np.cumsum([0.5, *chance]))) > 0
        for column in np.flatnonzero(self._in_columns @ taken == 0):  # which chance has missed
            own = self._in_columns[[column]].indices
            taken[own[0]] |= not taken[own].any()
        return taken * self.counts / chance

    def for_traces(self) -> np.ndarray:
        """`sampled`, with an error well below that of the data."""
        entries = self.sizes @ self.sizes
        if entries <= _FEW_ENTRIES:
            return self.counts.astype(float)
        fraction = 1 / (1 + (self.sizes.mean() / _SELF_AVERAGING) ** 2)
        return self.sampled(min(fraction, MOST_ENTRIES / entries), _LEAST_IN_A_COLUMN)


class LineSample:
    """`counts` are the lines that each class stands for."""

    def __init__(self, layout: Layout, classes: Classes, counts: np.ndarray) -> None:
        design, records = layout.design, layout.records
        self._records, self._size = records, design.n_columns
        stands_for = np.zeros(len(layout.rows))
        stands_for[classes.line] = counts
        size = np.zeros(len(layout.rows), np.int64)
        size[classes.line] = classes.sizes * (counts > 0)
        order = np.argsort(size, kind="stable")  # the entries lie line by line in this order
        rank, offset = np.argsort(order), np.zeros(len(order), np.int64)
        offset[order] = np.cumsum(size[order] ** 2) - size[order] ** 2
        own = np.flatnonzero(size[layout.line])
        keys = rank[layout.line[own]] * np.int64(self._size) + layout.column[own]
        cells, cell = np.unique(keys, return_inverse=True)
        place = np.full(design.n_observations + 1, -1, np.int32)  # among its line's columns
        place[own] = cell - np.searchsorted(cells, keys - layout.column[own])
        line_of_cell, column = order[cells // self._size], cells % self._size
        self._groups = []
        for at in members(size[line_of_cell]):
            width = size[line_of_cell[at[0]]]
            self._groups.append(
                (column[at].reshape(-1, width), stands_for[line_of_cell[at[::width]]])
            )
        self._pairs = np.concatenate(
            [(c[:, :, None] * self._size + c[:, None]).ravel() for c, _ in self._groups]
        )
        self._counts = np.concatenate([np.repeat(n, c.shape[1] ** 2) for c, n in self._groups])

        # From the inverse residual covariance of each pattern of a record to each line's Z'R^-1 Z.
        record = np.unique(design.record[own])
        slots, n_traits = records.slots[record], records.slots.shape[1]
        line, pattern = layout.line[slots.max(axis=1)], records.pattern[record].astype(np.int64)
        self._correlated = len(set(layout.terms[-1].structure.groups())) < self._size
        linked = (
            np.ones((n_traits,) * 2, bool) if self._correlated else np.eye(n_traits, dtype=bool)
        )
        at, one, other = np.nonzero((slots >= 0)[:, :, None] & (slots >= 0)[:, None] & linked)
        first, second = slots[at, one], slots[at, other]
        entry = offset[line[at]] + place[first] * size[line[at]] + place[second]
        of_pattern = (pattern[at] * n_traits + one) * n_traits + other
        weights = np.sqrt(design.weight[first] * design.weight[second])
        shape = len(self._pairs), records.columns.size * n_traits
        self._assembly = sparse.csr_array((weights, (entry, of_pattern)), shape)
        self._patterns = np.bincount(pattern, stands_for[line], len(records.columns))

        # What the sample has too few or too many of, in each column.
        in_column = np.bincount(column, stands_for[line_of_cell], self._size)
        self._lacking = classes.in_column / in_column - 1
        self._stretch = np.sqrt(
            design.counts / np.bincount(layout.column[own], stands_for[layout.line[own]])
        )

    def invert(
        self, shared: np.ndarray, residual: np.ndarray
    ) -> tuple[list[Group], np.ndarray, np.ndarray]:
        """For lines whose records have this K x K covariance, beside that of their residuals.

        Returns the groups, the sum of all lines' W, and the expectation of the residual's S'S.
        """
        inverses = np.linalg.inv(self._records.blocks(residual))
        information, start = self._assembly @ inverses.ravel(), 0
        precisions, left, groups = np.empty(len(information)), np.zeros(len(information)), []
        for columns, counts in self._groups:
            shape = len(columns), columns.shape[1], columns.shape[1]
            span = slice(start, start := start + columns.size * columns.shape[1])
            own, precision, error = (
                part[span].reshape(shape) for part in (information, precisions, left)
            )
            covariance, at = shared.take(self._pairs[span]).reshape(shape), np.arange(shape[1])
            if self._correlated:
                noise = np.linalg.inv(own)
                precision[:] = np.linalg.inv(covariance + noise)
                error[:] = noise - noise @ precision @ noise
            else:
                covariance[:, at, at] += (noise := 1 / own[:, at, at])
                precision[:] = np.linalg.inv(covariance)
                error[:, at, at] = noise - noise**2 * precision[:, at, at]
            groups.append(Group(columns, counts, precision))
        total = np.bincount(self._pairs, precisions * self._counts, self._size**2)
        total = total.reshape(self._size, -1)
        if self._lacking.any():  # a further record adds the square of its column of W
            total += (total * (self._lacking / total.diagonal())) @ total
        errors = (self._assembly.T @ (left * self._counts)).reshape(inverses.shape)
        blocks = inverses * self._patterns[:, None, None] - inverses @ errors @ inverses
        return (
            groups,
            total,
            self._records.total(blocks, self._size) * np.outer(self._stretch, self._stretch),
        )
