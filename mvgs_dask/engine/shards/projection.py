"""What polishing works on: one weighted univariate problem for each of a few directions."""

import numpy as np

from mvgs_dask.markers.blocks import Block
from mvgs_dask.markers.sources import aligned_zeros


class Projection:
    """All arrays are directions x padded lines. Directions leave the search from the last on."""

    def __init__(
        self,
        directions: np.ndarray,
        residuals: np.ndarray,
        weights: np.ndarray,
        less: np.ndarray | float,
    ) -> None:
        self.directions = directions
        self.start, self.weights = (
            np.ascontiguousarray(own, np.float32) for own in (residuals, weights)
        )
        self.values, self.searches, self._weighed = (aligned_zeros(weights.shape) for _ in range(3))
        self._operand = np.subtract(self.start, less, out=self._weighed)

    def spread(self, block: Block, searches: np.ndarray, add: bool) -> None:
        block.sum_over_markers(searches, self.searches[: len(searches)], add)

    def weigh(self, count: int) -> np.ndarray:
        """Make W Z x the operand of `gradient`, in place of the residuals. Returns x'Z'W Z x."""
        self._operand = self._weighed[:count]
        np.multiply(self.weights[:count], self.searches[:count], out=self._operand)
        return np.vecdot(self._operand, self.searches[:count]).astype(np.float64)

    def gradient(self, block: Block) -> np.ndarray:
        return block.sum_over_lines(self._operand)

    def advance(self, lengths: np.ndarray) -> None:
        count = len(lengths)
        self.values[:count] += lengths.astype(np.float32)[:, None] * self.searches[:count]
