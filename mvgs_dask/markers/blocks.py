"""A block of encoded markers: every product with markers goes through here.

`Block` has the accuracy of float32, by kernels that decode in registers or by BLAS. `RoughBlock`
rounds to 8 bits, for three times the speed and errors near 1%.
"""

import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvgs_dask.kernels import integer_products, products
from mvgs_dask.kernels.decode import decode_tile
from mvgs_dask.kernels.emitter import INTEGERS, WIDE
from mvgs_dask.kernels.sparse_products import at_records
from mvgs_dask.markers.sources import aligned_zeros, padded

ROUGH_ERROR = 0.012  # relative, of a rough product
GRAM_MARKERS, GRAM_LINES = 2048, 128  # a good size for `dosage_products`
_TILE_ELEMENTS = 2**18
_PART_MARKERS = 256
_FUSED_COLUMNS = 24  # from here on, decoding and calling BLAS can be faster; twice this if packed
_DOSAGES = np.array([0, 1, 2, 1], np.float32)  # the table of a marker without missing calls
_scratch = threading.local()


class CellList(NamedTuple):
    """Line x column cells in the order of their lines. See `kernels.sparse_products`."""

    starts: np.ndarray
    columns: np.ndarray
    places: np.ndarray
    in_group: np.ndarray


class Block(NamedTuple):
    """Z: marker j is `rows[slots[j]]` through `tables[j]`, from line `first` on.

    Dense operands are float32 columns x lines, with the lines `padded`; values there are zero.
    """

    rows: np.ndarray
    slots: np.ndarray
    tables: np.ndarray
    first: int = 0

    @classmethod
    def of(cls, rows: np.ndarray, tables: np.ndarray, first: int = 0) -> "Block":
        """The markers in the order of their rows."""
        return cls(rows, np.arange(len(tables)), tables, first)

    @property
    def packed(self) -> bool:
        return bool(self.rows.dtype == np.uint32)

    def rough(self) -> "Block":
        """The same markers with rough products, if those are faster on this processor."""
        return RoughBlock(*self) if INTEGERS and self.packed else self

    def take(self, markers: np.ndarray | slice) -> "Block":
        return self._replace(slots=self.slots[markers], tables=self.tables[markers])

    def parts(self, size: int = _PART_MARKERS) -> Iterator[tuple[slice, "Block"]]:
        """Runs of markers that suit the processor's caches."""
        for start in range(0, len(self.slots), size):
            markers = slice(start, start + size)
            yield markers, self.take(markers)

    def dosages(self, n_lines: int) -> np.ndarray:
        """Z' (markers x lines) as a new array."""
        tile = np.empty((len(self.slots), padded(n_lines)), np.float32)
        decode_tile(*self, tile)
        return tile[:, :n_lines]

    def tiles(self, n_lines: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Z' for runs of lines, each tile valid until this thread asks for another."""
        n_markers = len(self.slots)
        step = max(_TILE_ELEMENTS // n_markers // products.LINE_UNIT, 1) * products.LINE_UNIT
        if len(getattr(_scratch, "tile", ())) < n_markers * step:
            _scratch.tile = aligned_zeros((max(n_markers * step, _TILE_ELEMENTS),))
        for start in range(0, n_lines, step):
            width = min(step, n_lines - start)
            tile = _scratch.tile[: n_markers * width].reshape(n_markers, width)
            decode_tile(self.rows, self.slots, self.tables, self.first + start, tile)
            yield slice(start, start + width), tile

    def sum_over_lines(self, values: np.ndarray, less: np.ndarray | None = None) -> np.ndarray:
        """(values - less) @ Z, both columns x lines."""
        values = values if less is None else values - less
        n_markers = len(self.slots)
        spare = np.zeros((len(values), n_markers + 3), np.float32)
        out = spare[:, :n_markers]
        if self._fused(len(values)):
            products.sum_over_lines(*self, values, spare)
            return out
        for markers, part in self.parts():
            for lines, tile in part.tiles(values.shape[1]):
                out[:, markers] += values[:, lines] @ tile.T
        return out

    def sum_over_markers(self, effects: np.ndarray, out: np.ndarray, add: bool = False) -> None:
        """out (columns x lines) = effects (columns x markers) @ Z', or += if `add`."""
        effects = _operand(effects)
        if self._fused(len(out)):
            if not add:
                out[:] = 0
            products.sum_over_markers(*self, effects, out)
            return
        for markers, part in self.parts():
            for lines, tile in part.tiles(out.shape[1]):
                if add or markers.start:
                    out[:, lines] += effects[:, markers] @ tile
                else:
                    np.matmul(effects[:, markers], tile, out=out[:, lines])

    def sum_over_cells(self, cells: CellList, values: np.ndarray, n_columns: int) -> np.ndarray:
        """As `sum_over_lines`, for values that are zero outside these cells."""
        out = np.zeros((n_columns, len(self.slots)), np.float32)
        at_records(*self, cells, values, out, True)
        return out

    def add_to_cells(self, cells: CellList, effects: np.ndarray, out: np.ndarray) -> None:
        """out += effects (columns x markers) @ Z', at these cells only."""
        at_records(*self, cells, out, effects, False)

    def line_norms(self, n_lines: int) -> np.ndarray:
        """The diagonal of Z Z', for padded lines."""
        norms = aligned_zeros((1, n_lines))
        if self.packed:
            ones = np.ones((1, len(self.slots)), np.float32)
            products.sum_over_markers(*self._replace(tables=self.tables**2), ones, norms)
        else:
            for lines, tile in self.tiles(n_lines):
                norms[0, lines] = np.einsum("ml,ml->l", tile, tile)
        return norms[0]

    def covariance(self, n_lines: int) -> np.ndarray:
        """Z'Z / n_lines, at least in the lower triangle, for markers centred on these lines."""
        tile = self.dosages(n_lines)
        return tile @ tile.T * np.float32(1 / n_lines)

    @property
    def countable(self) -> bool:
        """Whether `dosage_products` is at hand: in integers, for 2-bit calls with none missing."""
        return INTEGERS and self.packed and bool((self.tables[:, 3] == self.tables[:, 1]).all())

    def dosage_products(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """X[first:stop], and exactly its product with X[:stop]', for uncentred dosages X.

        The block must be `countable`, and `first` a padded number.
        """
        whole = self._replace(tables=np.tile(_DOSAGES, (len(self.slots), 1)))
        dosages = _operand(whole._replace(first=self.first + first).dosages(stop - first).T)
        out = aligned_zeros((stop - first, padded(stop)))
        integer_products.sum_over_markers(*whole, dosages, out, False, 1.0)
        return dosages, out[:, :stop]

    def _fused(self, n_columns: int) -> bool:
        return n_columns < _FUSED_COLUMNS * (1 + self.packed) or (WIDE and self.packed)


class RoughBlock(Block):
    """Dense products in 8-bit integers. The sparse ones stay as they are."""

    def sum_over_lines(self, values: np.ndarray, less: np.ndarray | None = None) -> np.ndarray:
        less = values[:0] if less is None else less
        return integer_products.sum_over_lines(*self, values, less)

    def sum_over_markers(self, effects: np.ndarray, out: np.ndarray, add: bool = False) -> None:
        integer_products.sum_over_markers(*self, _operand(effects), out, add, 0.0)

    def covariance(self, n_lines: int) -> np.ndarray:
        assert self.first == 0
        return integer_products.covariance(*self[:3], n_lines)


def _operand(values: np.ndarray) -> np.ndarray:
    """In the one form for which the kernels are compiled."""
    flags = values.flags
    if values.dtype == np.float32 and flags.c_contiguous and flags.aligned and flags.writeable:
        return values
    return np.array(values, np.float32, order="C")
