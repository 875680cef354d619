"""The factors that many traits share, such as the wavelengths of a spectrum.

They are the centre of the prior on the traits' covariances, so the hundreds of correlations that
they leave are shrunk, and the factors are not.
"""

import numpy as np

from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.solvers.layout import Layout

_ROUNDS = 25
_LEADING, _TRAITS_PER_COMPONENT = 0.1, 2  # a component's variance, where a trait's is 1
_LEAST_SPECIFIC = 1e-5


def trait_axes(layout: Layout) -> tuple[np.ndarray, int]:
    """A root of the traits' correlations, and the number of its columns that lead.

    Its columns stand for the traits themselves or, if those are far more than their principal
    components of any size, for the components. These then differ in heritability as traits would.
    """
    values, axes = (own[..., ::-1] for own in np.linalg.eigh(_factor_correlation(layout)))
    root, n_leading = axes * np.sqrt(values), int((values > _LEADING).sum())
    if len(root) > _TRAITS_PER_COMPONENT * n_leading:
        return root, n_leading
    return root @ axes.T, len(root)


def _factor_correlation(layout: Layout) -> np.ndarray:
    """The traits' correlations within records, as far as factors explain them beyond chance.

    Chance is the largest eigenvalue of as many independent traits (Marchenko and Pastur).
    """
    slots = layout.records.slots
    values, size = np.append(Adjustment(layout.design).values, 0), slots.shape[1]
    products, squares, counts = np.zeros((3, size, size))
    for tile in row_tiles(*slots.shape):
        own, present = values[slots[tile]], (slots[tile] >= 0).astype(float)
        products += own.T @ own
        squares += np.square(own).T @ present
        counts += present.T @ present
    correlation = products / np.sqrt(np.maximum(squares * squares.T, 1e-30))
    chance = (1 + np.sqrt(size / np.median(counts[counts > 0]))) ** 2
    specific = np.ones(size)
    for _ in range(_ROUNDS):
        root = np.sqrt(specific)
        strengths, axes = np.linalg.eigh(correlation / np.outer(root, root))
        beyond = np.clip(strengths / chance - 1, 0, 1)  # a factor comes in gradually
        loadings = root[:, None] * axes * np.sqrt(np.maximum(strengths - 1, 0) * beyond**0.25)
        specific = np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_SPECIFIC)
    return loadings @ loadings.T + np.diag(specific)
