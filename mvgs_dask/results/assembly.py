"""A solution becomes the Dataset of a fit, in the traits' units."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from mvgs_dask.design.design import Design
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.model.mixed_model import in_units
from mvgs_dask.model.variances import RESIDUAL
from mvgs_dask.results.registry import VARIABLES
from mvgs_storage.common.resources import require


class LineValues(NamedTuple):
    """Lines x K in the traits' units. Related terms are deviations from the mean of all lines."""

    gebv: np.ndarray
    whole: np.ndarray  # with the non-additive terms and the line effect; `gebv` itself without any
    line_effects: np.ndarray | None
    centre: np.ndarray  # the means that were taken off


def line_values(problem: Problem, solution: Solution) -> LineValues:
    model, design = problem.model, problem.design
    scale, centre = design.scale.astype(np.float32), np.zeros(design.n_columns)
    sums: dict[str, np.ndarray] = {}
    for term, effects in zip(model.terms, solution.effects.related, strict=False):
        values = term.relationship.values(effects).astype(np.float32, copy=False)
        values *= scale
        origin = design.named_effects(term.relationship.effect_names, solution.effects.fixed)
        means = term.relationship.with_origin(values, origin)
        values -= means.astype(np.float32)
        centre += means
        kind = term.key.kind
        sums[kind] = np.add(values, sums[kind], out=values) if kind in sums else values
    if (covariance := solution.variances.line) is not None:
        by_line = model.sums(
            model.terms[0], solution.effects.weighted_residuals, np.float32
        ).toarray()
        sums["line"] = by_line @ (covariance * design.scale).astype(np.float32)
    gebv = sums.pop("genetic")
    return LineValues(gebv, sum(sums.values(), gebv), sums.get("line"), centre)


def assemble(problem: Problem, solution: Solution) -> xr.Dataset:
    """All but the reliabilities, the residuals and the summary."""
    design, sizes = problem.design, problem.model.sizes
    # Values and counts of each line, a product, marker effects, covariances, and their writers.
    needed = sizes.lines * (sizes.columns * (16 + 8 * sizes.has_totals) + 400) + 300 * sizes.fixed
    needed += sizes.columns * (12 * sizes.markers + 200 * sizes.columns) + 12 * sizes.observations
    require(needed + 20e6, problem.run.memory, "Writing the results")
    labels, of_lines = np.array(design.labels, object), line_values(problem, solution)
    first = problem.relationships[0]
    origin = design.named_effects(first.effect_names, solution.effects.fixed)
    values = {
        "line": np.asarray(design.lines, object),
        "column": labels,
        "column_2": labels,
        "trait": design.traits,
        "env": design.envs,
        "gebv": of_lines.gebv,
        "n_records": _record_counts(design),
        "mean": design.mean,
        "scale": design.scale,
        "sweep_error": np.array(solution.errors, float),
        **_variances(problem, solution),
        **_fixed_effects(design, solution, of_lines.centre),
        **first.origin_variables(origin, of_lines.centre),
    }
    if of_lines.whole is not of_lines.gebv:
        values["genetic_value"] = of_lines.whole
    if of_lines.line_effects is not None:
        values["line_effects"] = of_lines.line_effects
    dataset = xr.Dataset({name: (VARIABLES[name].dims, value) for name, value in values.items()})
    tested = np.flatnonzero(values["n_records"].any(axis=1))
    for relationship, effects in zip(problem.relationships, solution.effects.related, strict=True):
        dataset = relationship.keep(dataset, effects, design.scale, tested)
    return dataset.assign(solution.extras.data_vars)


def _record_counts(design: Design) -> np.ndarray:
    counts = np.zeros((len(design.lines), design.n_columns), np.int32)
    for column in range(design.n_columns):
        counts[:, column] = np.bincount(design.line[design.span(column)], minlength=len(counts))
    return counts


def _variances(problem: Problem, solution: Solution) -> dict[str, np.ndarray]:
    variances = in_units(solution.variances, problem.design).summed()
    terms = [key for key in variances if key != RESIDUAL]
    return {
        "genetic_covariance": np.sum(variances.genetic, axis=0),
        "residual_covariance": variances.residual,
        "heritability": problem.model.heritability(solution.variances),
        "broad_heritability": problem.model.heritability(solution.variances, broad=True),
        "term": np.array([key.name for key in terms], object),
        "term_kind": np.array([key.kind for key in terms], object),
        "term_covariance": np.array([variances[key] for key in terms]),
    }


def _fixed_effects(design: Design, solution: Solution, centre: np.ndarray) -> dict[str, np.ndarray]:
    names: list[str] = []
    estimates, columns = [], []
    for column, label in enumerate(design.labels):
        effects = solution.effects.fixed[column] * design.scale[column]
        effects[0] += design.mean[column] + centre[column]
        estimates.append(effects)
        names += design.fixed_names(column)
        columns += [label] * len(effects)
    return {
        "fixed_effect": np.concatenate(estimates),
        "effect_name": np.array(names, object),
        "effect_column": np.array(columns, object),
    }
