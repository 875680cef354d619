"""Factors between environments are born where the gradient asks for one, and die by shrinking."""

from collections.abc import Hashable

import numpy as np
from scipy import linalg

from mvgs_dask.estimators.mlgs.approximation import Approximation
from mvgs_dask.estimators.mlgs.hierarchy import Hierarchy
from mvgs_dask.solvers.interface import Solved

_MOST_BORN = 7  # at a time
_SMALLEST, _LARGEST_BORN = 1e-3, 0.15  # mean squared loadings


def new_factors(
    parameters: Hierarchy, approximation: Approximation, gradients: list[np.ndarray]
) -> np.ndarray:
    """Leading directions of the gradient (K x any) whose gain outweighs the cost of K loadings."""
    (counts, values), shares = approximation.spectrum, parameters.factor_shares
    mixing, size = parameters.mixing, len(parameters.block)
    gradient = mixing.T @ np.tensordot(shares, gradients[: len(shares)], 1) @ mixing
    diagonals = np.array([(mixing.T @ own @ mixing).diagonal() for own in approximation.precisions])
    strengths = counts * (values @ shares) ** 2
    root, most = (strengths @ diagonals**2) ** 0.25, min(parameters.room_for_factors, _MOST_BORN)
    axes = linalg.eigh(gradient / np.outer(root, root), subset_by_index=(size - most, size - 1))[1]
    axes = axes[:, ::-1] / root[:, None]
    # An eigenvector's sign would go with the order of the columns, and random probes feel it.
    axes /= np.linalg.norm(axes, axis=0) * np.where((axes**3).sum(axis=0) < 0, -1, 1)
    along = _along(approximation, mixing @ axes)
    cost = np.sqrt(np.maximum(strengths @ ((diagonals.sum(axis=1)[:, None] - along) * along), 0))
    gain = (axes * (gradient @ axes)).sum(axis=0) - cost
    sizes = np.minimum(gain / (strengths @ along**2 / 2), _LARGEST_BORN * size)
    return (axes * np.sqrt(np.maximum(sizes, 0)))[:, sizes > 2 * _SMALLEST * size]


def dead_factors(parameters: Hierarchy) -> list[Hashable]:
    return [
        name
        for name in parameters.factors
        if np.mean(parameters.groups[name].values ** 2) < _SMALLEST
    ]


def factor_costs(
    parameters: Hierarchy, approximation: Approximation, solved: Solved
) -> tuple[np.ndarray, np.ndarray]:
    """For each factor, what multiplies its loadings' information, and their prior's precision.

    Both keep noise from passing for a factor. One that rests on a few families has larger scores
    than expected, so its loadings cost more. And the determinant in Laplace's approximation adds
    1 - the reliability of the scores to the prior.
    """
    counts, values = approximation.spectrum
    loadings = parameters.mixing @ np.transpose(
        [parameters.groups[name].values for name in parameters.factors]
    )
    along, common = _along(approximation, loadings), values @ parameters.factor_shares
    scores = solved.images(solved.layout.terms[0]) @ loadings
    excess = scores.var(axis=0) * counts.sum() / (counts * values[:, 0] ** 2 @ along)
    reliabilities = common[:, None] * along
    weights = counts * common * np.einsum("jkk->j", approximation.precisions)
    return np.maximum(excess, 1), 2 - np.minimum(
        weights @ reliabilities**2 / (weights @ reliabilities), 1
    )


def _along(approximation: Approximation, directions: np.ndarray) -> np.ndarray:
    """x'W x: bins x directions."""
    return np.einsum("kf,jkf->jf", directions, approximation.precisions @ directions)
