"""A factor of a large relationship matrix, in a tenth of the time that its eigenvectors take.

G + delta I = L L', where delta lies just above float32's rounding. After a random rotation Q, the
columns of L Q' behave like unlinked markers.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg
from scipy.linalg import lapack

from mvgs_dask.linalg.tiles import mirror_lower, row_tiles
from mvgs_dask.markers.sources import FactorMarkers, new_rows
from mvgs_storage.common.errors import InputError

_DELTAS = 1e-5 * 3.0 ** np.arange(6)  # of the mean diagonal; the first that works is taken
_LINES = 256  # of L, that are turned back at a time


@dataclass(frozen=True)
class CholeskyFactor:
    """`source.rows` is Q L', with Q the cosine transform after these signs."""

    source: FactorMarkers
    signs: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, lines: np.ndarray, repeats: int) -> "CholeskyFactor":
        """For a centred float32 G among these lines, which is overwritten."""
        size = len(lines)
        _factorise(matrix)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), size)
        rows = new_rows("float", size, size)
        for tile in row_tiles(size, 1, _LINES):
            lower = np.triu(matrix[:, tile], -tile.start) * signs[:, None]
            rows[:, tile] = fft.dct(lower, axis=0, norm="ortho", overwrite_x=True)
        variances = np.einsum("ml,ml->m", rows, rows).astype(np.float64) / size
        return cls(FactorMarkers(rows, lines, variances, False, repeats, triangular=True), signs)

    def solved(self, effects: np.ndarray) -> np.ndarray:
        """a, for the lines with records, with G a = F effects."""
        left = self._turned_back(effects.astype(np.float64))
        for tile in reversed(list(row_tiles(len(left), 1, _LINES))):
            upper = self._columns(tile)
            left[tile] = linalg.solve_triangular(upper[tile], left[tile], check_finite=False)
            left[: tile.start] -= upper[: tile.start] @ left[tile]
        return left

    def effects_for(self, values: np.ndarray) -> np.ndarray:
        """The effects that give these values of the lines with records, but for their mean."""
        left = values - values.mean(axis=0, dtype=np.float64)
        for tile in row_tiles(len(left), 1, _LINES):
            lower = self._columns(tile).T
            left[tile] -= lower[:, : tile.start] @ left[: tile.start]
            left[tile] = linalg.solve_triangular(lower[:, tile], left[tile], lower=True)
        return np.asarray(fft.dct(left * self.signs[:, None], axis=0, norm="ortho"))

    def _columns(self, tile: slice) -> np.ndarray:
        """Of L', down to their last entries."""
        return self._turned_back(self.source.rows[:, tile])[: tile.stop].astype(np.float64)

    def _turned_back(self, rotated: np.ndarray) -> np.ndarray:
        return np.asarray(fft.idct(rotated, axis=0, norm="ortho") * self.signs[:, None])


def _factorise(matrix: np.ndarray) -> None:
    """L' takes the place of the upper triangle."""
    diagonal = matrix.diagonal().copy()
    for delta in _DELTAS * diagonal.mean():
        np.fill_diagonal(matrix, diagonal + delta)
        if not lapack.spotrf(matrix.T, lower=True, clean=False, overwrite_a=True)[1]:
            return
        mirror_lower(matrix)
    raise InputError("The relationships are too near singular to factorise; use --route spectral.")
