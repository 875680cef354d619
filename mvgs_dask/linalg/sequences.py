"""Converging sequences: the error that is left in one, and a longer step along it.

If changes shrink by a factor r, then d r / (1 - r) is still to come after a change d. A slow
drift hides under fast noise from one sweep to the next, so several lags are tried.
"""

from collections.abc import Callable, Iterable

import numpy as np

_LAGS = (1, 2, 4)
_SLOWEST = 0.99
_UNALIGNED = 0.75  # the most rate of changes at right angles: noise does not pile up as drift does
_ROUNDING = 5e-7  # relative changes below this are float32's, not the iteration's
_LEAST_SIZE = 0.01  # errors are relative to at least this root mean square


class Trail:
    """The last values of an array that converges."""

    def __init__(self, values: Iterable[np.ndarray] = ()) -> None:
        self.values = list(values)

    def error_after(self, value: np.ndarray, count: int) -> float:
        """The error left in this next value, relative to it; it has `count` independent parts."""
        self.values = [*self.values[-2 * _LAGS[-1] :], value.astype(np.float32)]
        norm = max(float(np.linalg.norm(value)), _LEAST_SIZE * count**0.5)
        errors = []
        for lag in _LAGS:
            if len(self.values) > 2 * lag:
                middle, first = self.values[-1 - lag], self.values[-1 - 2 * lag]
                last, before = (value - middle).ravel() / norm, (middle - first).ravel() / norm
                change, earlier = float(np.linalg.norm(last)), float(np.linalg.norm(before))
                alignment = float(last @ before) / max(change * earlier, 1e-30)
                slowest = min(_SLOWEST**lag, _UNALIGNED + (1 - _UNALIGNED) * alignment)
                rate = min(change / max(earlier, 1e-30), slowest)
                errors.append(change if change < _ROUNDING else change * rate / (1 - rate))
        return min(max(errors, default=1.0), 1.0)


def anderson_step(
    points: np.ndarray, steps: np.ndarray, metric: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> np.ndarray:
    """From the last of these points (any x parameters), given an iteration's step at each.

    It goes on from the blend of the points whose step is least. Where that would turn back, it is
    the plain step.
    """
    moves, changes = np.diff(points, axis=0).T, np.diff(steps, axis=0).T
    weighed = metric(np.column_stack([changes, steps[-1]]))
    gram = changes.T @ weighed[:, :-1]
    gram += np.diag(1e-3 * np.abs(gram.diagonal()) + 1e-20)
    mixed = steps[-1] - (moves + changes) @ np.linalg.solve(gram, changes.T @ weighed[:, -1])
    return np.asarray(mixed if mixed @ weighed[:, -1] > 0 else steps[-1])
