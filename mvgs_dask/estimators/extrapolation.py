"""Jumps along the slow drift of variances that the data barely determine.

In a small environment, genetic and residual variance trade places at a rate near 1 per sweep.
Aitken's extrapolation goes most of the way at once, and leaves the fixed point where it is.
Log variances jump one by one, and the correlations of a matrix together.
"""

from collections.abc import Sequence

import numpy as np

from mvgs_dask.covariance.bending import bend, correlations
from mvgs_dask.engine.checkpoints import State

FIRST_SWEEP = 24  # most fits have converged by then
INTERVAL = 12  # sweeps, in which the effects catch up with a jump
LAG = 3
_SLOW = 0.6  # ratio of two successive changes over LAG sweeps
_LONGEST = 400.0  # multiple of the last change
_MOST_LOG_VARIANCE = 1.0
_MOST_CORRELATION = 0.2


class Extrapolation:
    """Remembers its last jumps: after one that went too far, the next is shorter."""

    def __init__(self, state: State | None) -> None:
        self.state = {k: v for k, v in (state or {}).items() if k.startswith("jump_")}

    def ahead(self, history: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
        """Where covariance matrices are heading, from three evenly spaced sweeps."""
        return [self._matrix(f"jump_{n}", own) for n, own in enumerate(zip(*history, strict=True))]

    def _matrix(self, name: str, history: Sequence[np.ndarray]) -> np.ndarray:
        logs = np.log(np.maximum([matrix.diagonal() for matrix in history], 1e-30))[:, :, None]
        jump = self._jump(f"{name}_variances", logs, _MOST_LOG_VARIANCE)[:, 0]
        deviations = np.sqrt(history[-1].diagonal() * np.exp(jump))
        values = np.array([correlations(matrix)[0] for matrix in history])
        jump = self._jump(f"{name}_correlations", values.reshape(3, 1, -1), _MOST_CORRELATION)
        correlation = (
            bend(values[-1] + jump.reshape(values[0].shape))[0] if jump.any() else values[-1]
        )
        return np.asarray(correlation * np.outer(deviations, deviations))

    def _jump(self, name: str, values: np.ndarray, most: float) -> np.ndarray:
        """`values` is 3 sweeps x groups x the elements that jump together."""
        earlier, change = np.diff(values, axis=0)
        size = np.maximum(np.vecdot(earlier, earlier), 1e-300)
        ratio = np.minimum(np.vecdot(change, earlier) / size, _LONGEST / (_LONGEST + 1))
        last = self.state.get(name, np.zeros_like(change))
        limit = self.state.get(f"{name}_limit", np.full(len(change), most))
        overshot = np.vecdot(change, last) < 0
        limit = np.where(overshot, np.abs(last).max(axis=1) / 3, limit)
        reach = np.where(ratio > _SLOW, ratio / (1 - ratio), 0.0)
        reach = np.minimum(reach, limit / np.maximum(np.abs(change).max(axis=1), 1e-300))
        self.state[name] = change * reach[:, None]
        self.state[f"{name}_limit"] = np.minimum(np.where(overshot, 1, 1.5) * limit, most)
        return self.state[name]
