"""Loadings, specific variances and scores of a factor analytic fit.

Scores have the covariance I (x) G, so loadings carry the units. With Z_r the design of factor r,
its scores are G Z_r' P y, and their prediction error variance is G - G Z_r' P Z_r G.
"""

import numpy as np
import xarray as xr

from mvgs_dask.covariance.separable import SeparableFactorAnalytic
from mvgs_dask.covariance.structure import codes_of
from mvgs_dask.estimators.parametrised import ParametrisedModel
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.estimators.reml.boundaries import ZERO
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.solvers.interface import Likelihood
from mvgs_storage.common.resources import headroom
from mvgs_storage.tables.cell_text import listed

_MOST_WORK = 2e13
_TILE = 2_000_000


def factor_results(
    model: ParametrisedModel,
    problem: Problem,
    parameters: np.ndarray,
    point: Likelihood,
) -> xr.Dataset:
    """For the first kernel."""
    sums = model.model.sums(model.terms[0], point.weighted_residuals)
    structure, design, relationship = (
        model.terms[0].structure,
        model.design,
        problem.relationships[0],
    )
    parameters = structure.principal(parameters)
    root = model.scales[0] ** 0.5
    loadings, total = root * structure.loadings(parameters), point.matrices[0].diagonal()
    specific = total - (loadings**2).sum(axis=1)
    zero = specific * model.unit_variances[0] < ZERO
    specific[zero] = 0
    if zero.any():
        where = "all columns" if zero.all() else listed(list(np.array(design.labels)[zero]))
        problem.notes.warn(f"The specific genetic variance is estimated at zero in {where}.")
    explained = np.where(
        total * model.unit_variances[0] < ZERO, np.nan, 1 - specific / np.maximum(total, 1e-300)
    )
    results = xr.Dataset(
        {
            "loadings": (("column", "factor"), loadings * design.scale[:, None]),
            "specific_variance": ("column", specific * design.scale**2),
            "variance_explained": ("column", explained),
            "factor_variance_explained": (
                "factor",
                (loadings**2).sum(axis=0) / max(total.sum(), 1e-300),
            ),
            "scores": (("line", "factor"), relationship.product(sums @ loadings)),
        }
    )
    if cause := _obstacle(problem, point, loadings.shape[1]):
        problem.notes.warn(f"The factor scores have no prediction error variances: {cause}.")
    else:
        errors = _error_variances(relationship, point, loadings)
        results["scores_pev"] = ("line", "factor"), errors
    if isinstance(structure, SeparableFactorAnalytic):
        parts, unit = structure.split(parameters), structure.trait_scale * root
        results.update(
            {
                "trait_loadings": (
                    ("sfa_trait", "trait_factor"),
                    parts.trait_loadings * unit[:, None],
                ),
                "env_loadings": (("sfa_env", "env_factor"), parts.env_loadings),
                "trait_specific": ("sfa_trait", (parts.trait_specific * unit) ** 2),
                "env_specific": ("sfa_env", parts.env_specific**2),
                "sfa_trait": codes_of(design.traits)[0],
                "sfa_env": codes_of(design.envs)[0],
            }
        )
    return results


def _obstacle(problem: Problem, point: Likelihood, n_factors: int) -> str | None:
    if point.value is None:
        return "they need an exact route"
    relationship, n_lines = problem.relationships[0], problem.model.sizes.tested
    n_markers = relationship.markers.n_markers if relationship.markers else 0
    if relationship.n_levels * n_lines * (n_markers + 4 * n_factors * n_lines) > _MOST_WORK:
        return "there are too many lines"
    tiles = 32 * min(_TILE, relationship.n_levels * n_lines)
    if 8 * (n_factors + 4) * n_lines**2 + tiles > headroom(problem.run.memory):
        return "they need more memory"
    return None


def _error_variances(
    relationship: Relationship, point: Likelihood, loadings: np.ndarray
) -> np.ndarray:
    rows, precisions = point.layout.rows, [_precision(point, own) for own in loadings.T]
    result = np.repeat(relationship.diagonal()[:, None], len(precisions), axis=1)
    for tile in row_tiles(relationship.n_levels, len(rows), _TILE):
        related = relationship.between(np.arange(tile.start, tile.stop), rows)
        for factor, precision in enumerate(precisions):
            result[tile, factor] -= np.einsum("ij,ij->i", related @ precision, related)
    return np.maximum(result, 0)


def _precision(point: Likelihood, loading: np.ndarray) -> np.ndarray:
    """Z' P Z over the lines with records, where Z holds loading[k] for a line in column k."""
    layout = point.layout
    design = incidence(layout.line, len(layout.rows), loading[layout.column]).tocsc()
    tiles = row_tiles(design.shape[1], design.shape[0], 2 * _TILE)
    return np.hstack([design.T @ point.project(design[:, tile].toarray()) for tile in tiles])
