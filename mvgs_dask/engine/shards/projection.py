"""What polishing works on: one weighted univariate problem for each of a few directions."""

import numpy as np

from mvgs_dask.markers.blocks import Block
from mvgs_dask.markers.sources import aligned_zeros


class Projection:
    """All arrays are directions x padded lines. Directions leave the search from the last on."""

    def __init__(self, directions: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> None:
        self.directions = directions
        self.start, self._weights, self.values, self._searches, self._weighed = (
            aligned_zeros(weights.shape) for _ in range(5)
        )
        self.start[:], self._weights[:] = residuals, weights
        self._operand = self.start

    def spread(self, block: Block, searches: np.ndarray, add: bool) -> None:
        block.sum_over_markers(searches, self._searches[: len(searches)], add)

    def weigh(self, count: int) -> np.ndarray:
        """Make W Z x the operand of `gradient`, in place of the residuals. Returns x'Z'W Z x."""
        self._operand = self._weighed[:count]
        np.multiply(self._weights[:count], self._searches[:count], out=self._operand)
        return np.vecdot(self._operand, self._searches[:count]).astype(np.float64)

    def gradient(self, block: Block) -> np.ndarray:
        return block.sum_over_lines(self._operand)

    def advance(self, lengths: np.ndarray) -> None:
        count = len(lengths)
        self.values[:count] += lengths.astype(np.float32)[:, None] * self._searches[:count]
