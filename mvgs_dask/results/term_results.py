"""What a fit keeps of its terms beside the lines' values: their effects, curves and thresholds."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.design import Columns, Design
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.components import Readings
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL

MOST_EFFECTS = 2_000_000
_QUANTILES, _GRID = 16, 25


def parts_of(model: MixedModel) -> pd.MultiIndex:
    """Traits and environments of the design's columns, and then of any further components."""
    return _keys(model.design).append(_keys(model.terms[0].components or model.design)).unique()


def random_effects(problem: Problem, solution: Solution) -> dict[str, np.ndarray]:
    """Of each level of the terms beside the genetic ones, wherever it has records."""
    model, design, variances = problem.model, problem.design, solution.variances.summed()
    factors, names = {factor.name: factor.levels for factor in design.random}, [np.empty(0, object)]
    terms = {term.key._replace(part=""): term for term in model.terms[:-1]}
    found, n_effects = [], 0
    for number, (key, term) in enumerate(terms.items()):
        if term.is_related or not (term.by_line or key.name in factors):
            continue
        size = term.incidence.n_levels * term.structure.size
        if n_effects + min(size, design.n_observations) > MOST_EFFECTS:
            problem.notes.inform(f"The {key.name} effects are too many for random_effects.csv.")
            continue
        level, axis, effect = _effects(model, term, solution, variances[key])
        if not term.by_line:  # their levels come after the lines
            level = level + len(design.lines) + sum(map(len, names))
            names.append(np.asarray(factors[key.name], object))
        axes, n_effects = term.components or design, n_effects + len(level)
        part = parts_of(model).get_indexer(_keys(axes))[axis]
        found.append((np.full(len(level), number), level, part, effect * axes.scale[axis]))
    if not found:
        return {}
    kinds = {"term": np.int16, "level": np.int32, "part": np.int16, "effect": np.float32}
    arrays = zip(kinds.items(), zip(*found, strict=True), strict=True)
    return {"level_name": np.concatenate(names)} | {
        f"solution_{name}": np.concatenate(own).astype(kind) for (name, kind), own in arrays
    }


def curve_values(model: MixedModel, solution: Solution, gebv: np.ndarray) -> dict[str, Any]:
    """From each line's coefficients, in the traits' units."""
    design, parts = model.design, parts_of(model)
    if (curve := design.curve) is None:
        return {}
    grid = np.linspace(curve.values.min(), curve.values.max(), _GRID)
    readings = {str(number): grid[[number]] for number in range(_GRID)}
    along = MixedModel(replace(design, curve=replace(curve, readings=readings)), model.terms)
    covariances = np.full((len(model.terms), len(parts), len(parts)), np.nan)
    for covariance, term in zip(covariances, model.terms, strict=True):
        axes = term.components or design
        scale = axes.scale * (design.weight_units**0.5 if term.key == RESIDUAL else 1)
        at = parts.get_indexer(_keys(axes))
        covariance[np.ix_(at, at)] = solution.variances[term.key] * np.outer(scale, scale)
    return {
        "curve_trait": pd.unique(along.reported.traits),
        "curve_point": grid,
        "curve_summed": np.resize([*map(len, curve.readings.values())], model.reported.n_columns),
        "curve_basis": curve.basis(grid),
        "curve_heritability": along.heritability(solution.variances).reshape(-1, _GRID),
        "curve_coefficient": gebv.reshape(len(gebv), -1, curve.order + 1),
        "part_covariance": covariances,
    }


def record_summaries(model: MixedModel, solution: Solution, values: np.ndarray) -> dict[str, Any]:
    """`n_records` and `mean` of each reported column, and what gives a threshold trait's chances.

    `values` are the lines' whole genetic values there.
    """
    design, reported = model.design, model.reported
    counts = np.zeros(values.shape, np.int32)
    means, offsets = np.zeros(reported.n_columns), np.full((reported.n_columns, _QUANTILES), np.nan)
    for column, trait in enumerate(reported.traits):
        direct = reported.direct[column] if isinstance(reported, Readings) else column
        rows, points = _behind(design, reported, direct)
        lines = design.line[rows]
        if direct != column:
            assert design.dams
            dams = design.dams.of_lines[lines]
            counts[:, column] = np.bincount(dams[dams >= 0], minlength=len(counts))
            continue
        counts[:, column] = np.bincount(lines, minlength=len(counts))
        if design.curve is None and trait not in design.categories:
            means[column] = design.mean[column]
            continue
        fitted = solution.liabilities[0] if solution.liabilities else np.zeros(0)
        if trait in design.categories and len(points) <= 1 and len(lines):
            shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
            offsets[column] = np.quantile(fitted[rows] - values[lines, column], shares)
        means[column] = (
            _mean_at(design, trait, points, fitted) if len(points) else fitted[rows].mean()
        )
    found: dict[str, Any] = {"n_records": counts, "mean": means}
    if solution.liabilities is None:
        return found
    names, thresholds = design.categories, solution.liabilities[1]
    return found | {
        "category": np.array([name for own in names.values() for name in own], object),
        "category_trait": np.array([trait for trait in names for _ in names[trait]], object),
        "category_threshold": np.concatenate([[*thresholds[trait], np.inf] for trait in names]),
        "liability_offset": offsets,
    }


def _behind(design: Design, reported: Columns, column: int) -> tuple[Any, np.ndarray]:
    """A reported column's observations, and its points: those in a sum, or nearest to a point."""
    if design.curve is None:
        return design.span(column), np.zeros(0)
    assert isinstance(reported, Readings)
    rows = design.rows_of(np.flatnonzero(design.traits == reported.traits[column]))
    along, points = design.curve.values[design.record[rows]], reported.points[column]
    if len(points) > 1:
        return rows[(along >= points[0]) & (along <= points[-1])], points
    single = np.unique([own[0] for own in reported.points if len(own) == 1])
    return rows[single[np.searchsorted((single[1:] + single[:-1]) / 2, along)] == points[0]], points


def _mean_at(design: Design, trait: str, points: np.ndarray, liabilities: np.ndarray) -> float:
    """The sum at these points of the least-squares curve through a trait's records."""
    assert design.curve
    rows = design.rows_of(np.flatnonzero(design.traits == trait))
    column, basis = (
        design.column[rows],
        design.curve.basis(design.curve.values[design.record[rows]]),
    )
    values = design.mean[column] + design.scale[column] * design.value[rows]
    values = liabilities[rows] if trait in design.categories else values
    coefficients = np.linalg.lstsq(basis.T @ basis, basis.T @ values)[0]
    return float(design.curve.basis(points).sum(axis=0) @ coefficients)


def _effects(
    model: MixedModel, term: Term, solution: Solution, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The levels and columns that have observations, and Z'(P y) Sigma there."""
    sums, found = model.sums(term, solution.effects.weighted_residuals).tocsr(), []
    sums.sum_duplicates()
    for tile in row_tiles(*sums.shape):
        own = sums[tile].tocoo()
        kept = covariance.diagonal()[own.col] > 0
        level, axis = own.row[kept], own.col[kept]
        found.append((tile.start + level, axis, (own.toarray() @ covariance)[level, axis]))
    level, axis, effect = map(np.concatenate, zip(*found, strict=True))
    return level, axis, effect


def _keys(columns: Columns) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([columns.traits, columns.envs])
