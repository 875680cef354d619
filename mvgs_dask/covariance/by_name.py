"""The covariance structures, by the names that users give them."""

import re

import numpy as np

from mvgs_dask.covariance.compound import CompoundSymmetry
from mvgs_dask.covariance.factor import FactorAnalytic
from mvgs_dask.covariance.separable import SeparableFactorAnalytic
from mvgs_dask.covariance.simple import Diagonal, Unstructured
from mvgs_dask.covariance.structure import Structure, codes_of
from mvgs_storage.common.errors import InputError


def structure_for(
    name: str, traits: np.ndarray, envs: np.ndarray, scale: np.ndarray | None = None
) -> Structure:
    """The genetic covariance `name` over columns with these traits and environments.

    `scale` is what the columns were divided by; only the separable structure depends on it.
    An order above the number of columns, traits or environments is lowered: see `.name`.
    """
    size = len(traits)
    trait, env = codes_of(traits)[1], codes_of(envs)[1]
    if name == "us":
        return Unstructured(size)
    if name == "diag":
        return Diagonal(size)
    if name == "cs":
        if size == 1:
            return Diagonal(size)
        return CompoundSymmetry.over(trait, env)
    if match := re.fullmatch(r"fa([1-9]\d*)", name):
        return FactorAnalytic(size, min(int(match[1]), size))
    if match := re.fullmatch(r"sfa([1-9]\d*),([1-9]\d*)", name):
        ranks = min(int(match[1]), int(trait.max()) + 1), min(int(match[2]), int(env.max()) + 1)
        if trait.max() == 0 or env.max() == 0:
            return FactorAnalytic(size, max(ranks))
        return SeparableFactorAnalytic(trait, env, ranks, np.ones(size) if scale is None else scale)
    raise InputError(f"Unknown covariance {name!r}; use us, diag, cs, faN or sfaT,E.")


def residual_structure(
    name: str, traits: np.ndarray, envs: np.ndarray, scale: np.ndarray
) -> Structure:
    """The residual covariance: diag, us (within environments) or common (in the traits' units)."""
    if name == "us":
        return Unstructured(len(traits), groups=codes_of(envs)[1])
    if name == "common":
        return Diagonal(len(traits), groups=codes_of(traits)[1], scale=scale)
    return Diagonal(len(traits))
