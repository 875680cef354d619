"""Preconditioned conjugate gradients for many right-hand sides at once."""

from collections.abc import Callable, Iterator

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]
_MOST_STEPS = 5000


def conjugate_steps(
    apply: Operator, precondition: Operator, solution: np.ndarray, residual: np.ndarray
) -> Iterator[np.ndarray]:
    """Improve the columns of `solution`, and their `residual`, in place.

    It gives the squared norms of the residuals, in the preconditioner's metric, at the start and
    after each step. The caller stops when they are small enough.
    """
    direction = precondition(residual)
    norms = column_products(residual, direction)
    for _ in range(_MOST_STEPS):
        yield norms
        image = apply(direction)
        curvatures = column_products(direction, image)
        if (curvatures < 0).any() or not np.isfinite(curvatures).all():
            break
        lengths = _ratio(norms, curvatures)
        solution += direction * lengths
        image *= lengths
        residual -= image
        del image
        step = precondition(residual)
        previous, norms = norms, column_products(residual, step)
        direction *= _ratio(norms, previous)
        direction += step
        del step
    raise np.linalg.LinAlgError("conjugate gradients did not converge")


def reduce_residuals(
    steps: Iterator[np.ndarray], reduction: float, least: np.ndarray
) -> np.ndarray:
    """Take steps until each residual has shrunk by this factor, or its square is below `least`."""
    norms = next(steps)
    goal = np.maximum(reduction**2 * norms, least)
    while (norms > goal).any():
        norms = next(steps)
    return norms


def column_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", left, right)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
