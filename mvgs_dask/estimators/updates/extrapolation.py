"""A leap to where a slow iteration is heading, from a linear model of its last steps.

Each mode of the steps has a rate r, and has r / (1 - r) of its last step still to go. That
follows a drift along a ridge, halves a swing from side to side, and finds the centre of a spiral.
"""

import numpy as np

_LEAST_MODE = 0.03  # of the largest; the rest is noise, or dies out by itself
_MOST_STEPS = 150  # that a leap may stand for
_LONGEST = 0.5  # in any coordinate


def leap(points: np.ndarray) -> np.ndarray:
    """What to add to the last of these iterates, which are rows."""
    steps = np.diff(points, axis=0)
    left, sizes, axes = np.linalg.svd(steps[:-1], full_matrices=False)
    kept = sizes > _LEAST_MODE * sizes[0]
    successors = steps[1:].T @ (left[:, kept] / sizes[kept])  # the step that follows each axis
    rates, modes = np.linalg.eig(axes[kept] @ successors)
    # A drift that speeds up is followed, and not traced back to the point that it flees.
    slack = np.maximum(1 - rates.real, 1 / _MOST_STEPS) - 1j * rates.imag
    amounts = np.linalg.lstsq(modes, axes[kept] @ steps[-1])[0]
    ahead = successors @ (modes @ (amounts / slack)).real
    return np.asarray(ahead / max(np.abs(ahead).max() / _LONGEST, 1))
