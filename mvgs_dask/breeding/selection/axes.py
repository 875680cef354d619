"""Factor analytic selection tools (after Smith & Cullis 2018), for any genetic covariance.

A trait's covariance between environments is rotated to principal axes, with loadings L. A line's
common effects are c = L f, and f are its scores. Everything here is linear in the breeding
values, but for stability, which is the norm of something linear.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

_NEGLIGIBLE = 1e-6
# An axis is common to the environments if it explains this much of their plain average.
GENERAL_SHARE = 0.5


@dataclass(frozen=True)
class Axes:
    """One trait's leading factors."""

    directions: np.ndarray  # environments x factors, orthonormal
    spreads: np.ndarray  # genetic standard deviation along each direction
    first_is_average: bool = False  # no principal axis is common to the environments

    @property
    def loadings(self) -> np.ndarray:
        return self.directions * self.spreads

    @property
    def classes(self) -> np.ndarray:
        """The signs of each environment's loadings, such as 'pn'."""
        signs = np.where(self.directions < -_NEGLIGIBLE, "n", "p")
        return np.array(["".join(row) for row in signs])

    def first_axis(self, effects: np.ndarray) -> np.ndarray:
        """mean_j(l_j1) f_1."""
        first = self.directions[:, 0]
        return first.mean() * (effects @ first)

    def stability(self, effects: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """sqrt mean_j (c_j - l_j1 f_1)^2, with `observed` in the place of c."""
        first = self.directions[:, 0]
        deviations = observed - np.outer(effects @ first, first)
        return np.sqrt(np.einsum("ij,ij->i", deviations, deviations) / len(first))

    def responsiveness(self, effects: np.ndarray, factor: int) -> np.ndarray:
        """(mean of the positive l_r - mean of the negative l_r) f_r."""
        direction = self.directions[:, factor]
        sides = direction[direction > _NEGLIGIBLE], direction[direction < -_NEGLIGIBLE]
        positive, negative = (side.mean() if len(side) else 0.0 for side in sides)
        return (positive - negative) * (effects @ direction)

    def class_performance(self, effects: np.ndarray, name: str) -> np.ndarray:
        """sum_r mean_{j in class}(l_jr) f_r."""
        return effects @ (self.directions @ self.directions[self.classes == name].mean(axis=0))


def principal_axes(covariance: np.ndarray, n_factors: int) -> Axes:
    """At most `n_factors` axes; those without variance or direction are left out.

    Where environments are independent, or fall into opposed groups, no principal axis is
    common to them, and the plain average takes the first place.
    """
    size = len(covariance)
    average = np.full(size, size**-0.5)
    average_variance = max(float(average @ covariance @ average), 0.0)
    if not np.any(covariance - np.diag(np.diag(covariance))):
        return Axes(average[:, None], np.sqrt([average_variance]), first_is_average=size > 1)
    variances, directions = _leading_eigen(covariance, n_factors + 1)
    negligible = _NEGLIGIBLE * variances[0]
    explained = variances[0] * (directions[:, 0] @ average) ** 2
    first_is_average = bool(explained <= max(GENERAL_SHARE * average_variance, negligible))
    if first_is_average:
        centring = np.eye(size) - np.outer(average, average)
        variances, directions = _leading_eigen(centring @ covariance @ centring, n_factors + 1)
        variances = np.concatenate([[average_variance], variances])
        directions = np.column_stack([average, directions])
    # An axis with the variance of the next one has no direction of its own.
    distinct = variances[1:] - np.append(variances[2:], 0) > negligible
    kept = 1 + int(np.cumprod(distinct[: n_factors - 1]).sum())
    directions = directions[:, :kept]
    # Signs are free: the first factor is mostly positive, the others at their largest loading.
    largest = np.abs(directions).round(10).argmax(axis=0)
    signs = np.sign(directions[largest, np.arange(kept)])
    signs[0] = np.sign(directions[:, 0].sum())
    return Axes(directions * signs, np.sqrt(variances[:kept]), first_is_average)


def _leading_eigen(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    size = len(matrix)
    values, vectors = linalg.eigh(matrix, subset_by_index=(max(size - count, 0), size - 1))
    return values[::-1], vectors[:, ::-1]
