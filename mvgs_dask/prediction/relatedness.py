"""A few numbers for each line that tell how closely any set of lines is related.

They are random genetic values F (lines x PROJECTIONS) with E[F F'] = G, so the mean relationship
within a set is the squared length of its mean row. A model then needs no genotypes to tell it.
"""

import numpy as np
import xarray as xr

from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.linalg.lanczos import function_times
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.relationships.crosses import CrossTerm
from mvgs_dask.relationships.mixture import Mixture
from mvgs_dask.relationships.nonadditive import NonAdditive
from mvgs_dask.relationships.pedigree_based import Pedigree
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.reliability.exact import centring
from mvgs_storage.common.resources import headroom

PROJECTIONS = 32
_LANCZOS_STEPS = 8
_STREAM = 8  # keeps these draws apart from all else that comes from the same seed


def random_effects(count: int, seed: int = 0) -> np.ndarray:
    """count x PROJECTIONS; each row has a squared length of 1 on average."""
    random = np.random.default_rng([seed, _STREAM])
    return random.standard_normal((count, PROJECTIONS), np.float32) / PROJECTIONS**0.5


def relatedness_variables(problem: Problem, solution: Solution) -> xr.Dataset:
    """`relatedness`, unless the lines are unrelated or the memory has no room for it."""
    first, seed = problem.relationships[0], problem.run.seed
    if isinstance(first, Pedigree):
        return _by_descent(first, problem)
    if isinstance(first, CrossTerm):  # hybrids are related through both parents
        first = Mixture([(term, 1.0) for term in problem.relationships if term.kind == "genetic"])
    markers = first.genotypes if isinstance(first, NonAdditive) else first.markers
    kept = 2 * PROJECTIONS * first.n_levels
    drawn = 4 * PROJECTIONS * (markers.n_markers if markers else first.n_levels)
    per_projection = 8 * first.n_levels * (2 if markers else _LANCZOS_STEPS + 3)
    at_once = int((headroom(problem.run.memory) - kept - drawn) // per_projection)
    if first.independent or at_once < 1:
        return xr.Dataset()
    effects = random_effects(markers.n_markers if markers else first.n_levels, seed)
    unit = markers.total_variance if markers else centring((first,))[1].mean()
    values = np.empty((first.n_levels, PROJECTIONS), np.float16)
    for start in range(0, PROJECTIONS, at_once):
        some = effects[:, start : start + at_once]
        part = markers.rough().multiply(some) if markers else _root_times(first, some)
        part -= part.mean(axis=0)
        part /= unit**0.5
        values[:, start : start + at_once] = part
    return xr.Dataset({"relatedness": (("line", "projection"), values)})


def _by_descent(pedigree: Pedigree, problem: Problem) -> xr.Dataset:
    free = headroom(problem.run.memory) - 2 * PROJECTIONS * pedigree.n_levels
    if (at_once := min(int(free // (40 * pedigree.n_standard)), PROJECTIONS)) < 1:
        return xr.Dataset()
    random = np.random.default_rng([problem.run.seed, _STREAM])
    values = np.empty((pedigree.n_levels, PROJECTIONS), np.float16)
    for some in row_tiles(PROJECTIONS, 1, at_once):
        shape = some.stop - some.start, pedigree.n_standard
        part = pedigree.drawn(random.standard_normal(shape, np.float32).T)
        part -= part.mean(axis=0)
        values[:, some] = part / PROJECTIONS**0.5
    return xr.Dataset({"relatedness": (("line", "projection"), values)})


def _root_times(relationship: Relationship, vectors: np.ndarray) -> np.ndarray:
    """G^(1/2) v for each column v."""
    return function_times(
        lambda values: np.sqrt(np.maximum(values, 0)), relationship.product, vectors, _LANCZOS_STEPS
    )
