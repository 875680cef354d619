"""Flat arrays with one value for each line x column cell, and their products with markers."""

import numpy as np
from scipy import sparse

from mvgs_dask.kernels import costs
from mvgs_dask.kernels.sparse_products import GROUP
from mvgs_dask.markers.blocks import Block, CellList
from mvgs_dask.markers.sources import aligned_zeros, padded


class DenseCells:
    """Every line in each of `columns`, with or without records. The products are GEMMs."""

    def __init__(self, columns: np.ndarray, n_columns: int, n_lines: int) -> None:
        self.columns, self.n_lines = columns, padded(n_lines)
        self.starts = np.searchsorted(columns, np.arange(n_columns + 1)) * self.n_lines
        self.size = len(columns) * self.n_lines

    def zeros(self) -> np.ndarray:
        return aligned_zeros((self.size,))

    def sum_over_lines(
        self, block: Block, values: np.ndarray, less: np.ndarray | None = None
    ) -> np.ndarray:
        return block.sum_over_lines(self._grid(values), None if less is None else self._grid(less))

    def sum_over_markers(
        self, block: Block, effects: np.ndarray, out: np.ndarray, add: bool = False
    ) -> None:
        block.sum_over_markers(effects, self._grid(out), add)

    def sum_squares(self, block: Block, values: np.ndarray) -> np.ndarray:
        """values @ Z^2."""
        out = np.zeros((len(self.columns), len(block.slots)), np.float32)
        for lines, tile in block.tiles(self.n_lines):
            out += self._grid(values)[:, lines] @ np.square(tile, out=tile).T
        return out

    def to_lines(self, values: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """directions (any x K) @ values."""
        return directions[:, self.columns].astype(np.float32) @ self._grid(values)

    def from_lines(self, values: np.ndarray, directions: np.ndarray, out: np.ndarray) -> None:
        """out = directions' @ values (any x lines)."""
        np.dot(directions[:, self.columns].T.astype(np.float32), values, out=self._grid(out))

    def gram(self, values: np.ndarray) -> np.ndarray:
        """The products between the columns that it holds, summed over the lines."""
        return self._grid(values) @ self._grid(values).T

    def _grid(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self.columns), self.n_lines)


class SparseCells:
    """Only the cells with records. The work is cells x markers."""

    def __init__(
        self, columns: np.ndarray, starts: np.ndarray, line: np.ndarray, n_lines: int
    ) -> None:
        self.columns, self.starts, self.n_lines = columns, starts, padded(n_lines)
        self.size = len(line)
        self._line = line
        self._column = np.repeat(np.arange(len(columns), dtype=np.int32), np.diff(starts)[columns])
        self._by_line = cells_by_line(line, self._column, self.n_lines)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.size, np.float32)

    def sum_over_lines(
        self, block: Block, values: np.ndarray, less: np.ndarray | None = None
    ) -> np.ndarray:
        values = values if less is None else values - less
        return block.sum_over_cells(self._by_line, values, len(self.columns))

    def sum_over_markers(
        self, block: Block, effects: np.ndarray, out: np.ndarray, add: bool = False
    ) -> None:
        if not add:
            out[:] = 0
        block.add_to_cells(self._by_line, effects, out)

    def sum_squares(self, block: Block, values: np.ndarray) -> np.ndarray:
        matrix = self._matrix(values)
        out = np.zeros((len(self.columns), len(block.slots)), np.float32)
        for lines, tile in block.tiles(self.n_lines):
            out += matrix[lines].T @ np.square(tile.T, order="C")
        return out

    def to_lines(self, values: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return (self._matrix(values) @ directions[:, self.columns].T.astype(np.float32)).T

    def from_lines(self, values: np.ndarray, directions: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        for row, direction in zip(values, directions[:, self.columns], strict=True):
            out += row[self._line] * direction.astype(np.float32)[self._column]

    def gram(self, values: np.ndarray) -> np.ndarray:
        matrix = self._matrix(values)
        return (matrix.T @ matrix).toarray()

    def _matrix(self, values: np.ndarray) -> sparse.csr_array:
        """Lines x columns."""
        starts, columns, places, _ = self._by_line
        shape = self.n_lines, len(self.columns)
        return sparse.csr_array((values[places], columns, starts), shape)


Cells = DenseCells | SparseCells


def cells_by_line(line: np.ndarray, column: np.ndarray, n_lines: int) -> CellList:
    """List cells with these lines and columns for the sparse products."""
    order = np.argsort(line, kind="stable").astype(np.int32)
    starts = np.concatenate([[0], np.cumsum(np.bincount(line, minlength=n_lines))])
    in_group = (line[order] % GROUP).astype(np.uint8)
    return CellList(starts.astype(np.int32), column[order].astype(np.int32), order, in_group)


def is_dense(n_cells: int, n_columns: int, n_lines: int) -> bool:
    return costs.dense_genotype(n_columns) <= costs.sparse_genotype(n_cells / n_lines)


def new_cells(line: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Whether each observation is the first of its cell."""
    first = np.ones(len(line) + 1, bool)
    first[1:-1] = line[1:] != line[:-1]
    first[starts] = True
    return first[:-1]


def lay_out(
    line: np.ndarray, starts: np.ndarray, columns: np.ndarray, n_lines: int, dense: bool
) -> tuple[Cells, np.ndarray]:
    """Cells for observations of lines 0 to n_lines - 1, and each observation's cell."""
    if dense:
        grid = DenseCells(columns, len(starts) - 1, n_lines)
        return grid, np.repeat(grid.starts[:-1], np.diff(starts)) + line
    first = new_cells(line, starts)
    before = np.concatenate([[0], np.cumsum(first)])
    return SparseCells(columns, before[starts], line[first], n_lines), before[1:] - 1
