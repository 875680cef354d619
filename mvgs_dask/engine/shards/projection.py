"""What polishing works on: one weighted univariate problem for each of a few directions."""

from functools import reduce

import numpy as np

from mvgs_dask.markers.feed import Blocks, LineRuns
from mvgs_dask.markers.sources import aligned_zeros, padded


class Projection:
    """Arrays are directions x padded lines, or x markers. Directions leave from the last on."""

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
        self.values, self._searches = np.zeros((2, *weights.shape), np.float32)
        self._less = np.broadcast_to(less, weights.shape)

    def gradient(self, runs: LineRuns) -> np.ndarray:
        """Z' times the residuals at the start, less the reference."""
        parts = (_gathered(self.start[:, run] - self._less[:, run], blocks) for run, blocks in runs)
        return reduce(np.add, parts)

    def curve(self, runs: LineRuns, searches: np.ndarray) -> np.ndarray:
        """Z'W Z x for these searches x."""
        parts = (_gathered(self._weighed(searches, run, blocks), blocks) for run, blocks in runs)
        return reduce(np.add, parts)

    def curvatures(self, runs: LineRuns, searches: np.ndarray) -> np.ndarray:
        """x'Z'W Z x."""
        total = np.zeros(len(searches))
        for run, blocks in runs:
            weighed = self._weighed(searches, run, blocks)
            total += np.vecdot(weighed, self._searches[: len(searches), run])
        return total

    def advance(self, lengths: np.ndarray) -> None:
        count = len(lengths)
        self.values[:count] += lengths.astype(np.float32)[:, None] * self._searches[:count]

    def _weighed(self, searches: np.ndarray, run: slice, blocks: Blocks) -> np.ndarray:
        """W Z x for a run of lines. Z x is kept for `advance`."""
        count, n_lines = len(searches), run.stop - run.start
        total = aligned_zeros((count, padded(n_lines)))
        for markers, block in blocks():
            block.sum_over_markers(searches[:, markers], total, add=True)
        self._searches[:count, run] = total[:, :n_lines]
        return self.weights[:count, run] * total[:, :n_lines]


def _gathered(values: np.ndarray, blocks: Blocks) -> np.ndarray:
    """values @ Z for a run of lines."""
    operand = aligned_zeros((len(values), padded(values.shape[1])))
    operand[:, : values.shape[1]] = values
    return np.hstack([block.sum_over_lines(operand) for _, block in blocks()])
