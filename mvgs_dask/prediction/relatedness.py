"""A few numbers for each line that tell how closely any set of lines is related.

They are random genetic values F (lines x PROJECTIONS) with E[F F'] = G, so the mean relationship
within a set is the squared length of its mean row. A model then needs no genotypes to tell it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.linalg.lanczos import function_times
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.relationships.crosses import CrossTerm
from mvgs_dask.relationships.explicit import Mixture
from mvgs_dask.relationships.nonadditive import NonAdditive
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
    if isinstance(first, CrossTerm):  # hybrids are related through both parents
        first = Mixture([(term, 1.0) for term in problem.relationships if term.kind == "genetic"])
    if first.independent:
        return xr.Dataset()
    times: Callable[[np.ndarray], np.ndarray]
    size, unit, working = first.n_levels, 1.0, 2
    if markers := first.genotypes if isinstance(first, NonAdditive) else first.markers:
        size, unit, times = markers.n_markers, markers.total_variance, markers.rough().multiply
    elif first.held:  # its own sampler would factorise it
        unit, working = centring((first,))[1].mean(), _LANCZOS_STEPS + 3
        times = partial(_root_times, first)
    else:
        sampler = first.sampler(np.arange(size))
        size, times, working = sampler.size, sampler, 5
    free = headroom(problem.run.memory) - PROJECTIONS * (2 * first.n_levels + 4 * size)
    if (at_once := int(free // (8 * working * first.n_levels))) < 1:
        return xr.Dataset()
    effects = random_effects(size, seed)
    values = np.empty((first.n_levels, PROJECTIONS), np.float16)
    for some in row_tiles(PROJECTIONS, 1, at_once):
        part = times(effects[:, some])
        part -= part.mean(axis=0)
        values[:, some] = part / unit**0.5
    return xr.Dataset({"relatedness": (("line", "projection"), values)})


def _root_times(relationship: Relationship, vectors: np.ndarray) -> np.ndarray:
    """G^(1/2) v for each column v."""
    return function_times(
        lambda values: np.sqrt(np.maximum(values, 0)), relationship.product, vectors, _LANCZOS_STEPS
    )
