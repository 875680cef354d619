"""A solution becomes the Dataset of a fit, in the traits' units."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.model.components import from_columns
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL
from mvgs_dask.results.line_results import gene_effects, line_covariates, line_scores, with_genes
from mvgs_dask.results.registry import VARIABLES
from mvgs_dask.results.term_results import curve_values, parts_of, random_effects, record_summaries
from mvgs_storage.common.resources import require


class LineValues(NamedTuple):
    """Lines x K in the traits' units. Related terms are deviations from the mean of all lines."""

    gebv: np.ndarray
    whole: np.ndarray  # with the non-additive terms and the line effect; `gebv` itself without any
    line_effects: np.ndarray | None
    centre: np.ndarray  # the means that were taken off


def line_values(problem: Problem, solution: Solution) -> LineValues:
    """In the genetic term's components, which are the columns unless the model has others."""
    model, design = problem.model, problem.design
    axes = model.terms[0].components or design
    scale, centre = axes.scale.astype(np.float32), np.zeros(axes.n_columns)
    sums: dict[str, np.ndarray] = {}
    for term, effects in zip(model.terms, solution.effects.related, strict=False):
        values = term.relationship.values(effects).astype(np.float32, copy=False)
        values *= scale
        if term is model.terms[0] and len((genes := gene_effects(problem, solution))[0]):
            values += term.relationship.gene_dosages(genes[0]) @ genes[1]
        means = term.relationship.with_origin(values, _origin(problem, solution, term))
        values -= means.astype(np.float32)
        centre += means
        kind = term.key.kind
        sums[kind] = np.add(values, sums[kind], out=values) if kind in sums else values
    if (covariance := solution.variances.line) is not None:
        term, size = model.of_kind("line")[0], len(covariance)
        by_line = model.sums(term, solution.effects.weighted_residuals, np.float32).toarray()
        covariance = np.pad(covariance * scale[:size], [(0, 0), (0, len(scale) - size)])
        sums["line"] = by_line @ covariance.astype(np.float32)
    gebv = sums.pop("genetic")
    return LineValues(gebv, sum(sums.values(), gebv), sums.get("line"), centre)


def as_reported(model: MixedModel, values: np.ndarray) -> np.ndarray:
    """Any x components in the traits' units, read in the columns of the results."""
    if (axes := (term := model.terms[0]).components) is None:
        return values
    return (model.read(term, values / axes.scale) * model.reported.scale).astype(values.dtype)


def assemble(problem: Problem, solution: Solution) -> xr.Dataset:
    """All but the reliabilities, the residuals and the summary."""
    model, design, sizes = problem.model, problem.design, problem.model.sizes
    # Values and counts of each line, a product, marker effects, covariances, and their writers.
    needed = sizes.lines * (sizes.columns * (20 + 8 * sizes.has_totals) + 400) + 300 * sizes.fixed
    needed += sizes.columns * (12 * sizes.markers + 200 * sizes.columns) + 12 * sizes.observations
    require(needed + 20e6, problem.run.memory, "Writing the results")
    reported, parts, found = model.reported, parts_of(model), line_values(problem, solution)
    labels, read = np.array(reported.labels, object), partial(as_reported, model)
    first, whole = model.terms[0], read(found.whole)
    origin = read(_origin(problem, solution, first)), read(found.centre)
    values = {
        "line": np.asarray(design.lines, object),
        "column": labels,
        "column_2": labels,
        "trait": reported.traits,
        "env": reported.envs,
        "gebv": read(found.gebv),
        "scale": reported.scale,
        "sweep_error": np.array(solution.errors, float),
        "part_trait": parts.get_level_values(0).to_numpy(object),
        "part_env": parts.get_level_values(1).to_numpy(object),
        **record_summaries(model, solution, whole),
        **_variances(problem, solution),
        **_fixed_effects(problem, solution, found.centre),
        **first.relationship.origin_variables(*origin),
        **random_effects(problem, solution),
        **line_scores(problem, solution),
        **line_covariates(problem, solution),
        **curve_values(model, solution, found.gebv),
    }
    if found.whole is not found.gebv:
        values["genetic_value"] = whole
    if found.line_effects is not None:
        values["line_effects"] = read(found.line_effects)
    dataset = xr.Dataset({name: (VARIABLES[name].dims, value) for name, value in values.items()})
    for term, effects in zip(model.terms, solution.effects.related, strict=False):
        given = {name: own for name, own in vars(effects).items() if own is not None}
        effects = replace(effects, **{name: model.read(term, own) for name, own in given.items()})
        dataset = term.relationship.keep(dataset, effects, reported.scale, design.tested)
    markers, of_genes = gene_effects(problem, solution)
    if len(markers):
        dataset = with_genes(dataset, first.relationship, markers, read(of_genes))
    return dataset.assign(solution.extras.data_vars)


def _origin(problem: Problem, solution: Solution, term: Term) -> np.ndarray:
    """The fixed effects that count in the term's values: names x components."""
    design = problem.design
    effects = design.named_effects(term.relationship.effect_names, solution.effects.fixed)
    return effects @ from_columns(design, term.structure.size) if term.components else effects


def _variances(problem: Problem, solution: Solution) -> dict[str, np.ndarray]:
    variances = problem.model.in_units(solution.variances).summed()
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


def _fixed_effects(
    problem: Problem, solution: Solution, centre: np.ndarray
) -> dict[str, np.ndarray]:
    """A threshold trait has its thresholds in the place of an intercept."""
    design, names = problem.design, list[str]()
    estimates, columns = [], []
    if problem.model.has_components:
        centre = np.sign(from_columns(design, len(centre))) @ centre
        centre /= 2**0.5 if design.curve else 1
    for column, label in enumerate(design.labels):
        effects, own = (
            solution.effects.fixed[column] * design.scale[column],
            design.fixed_names(column),
        )
        effects[0] += design.mean[column] + centre[column]
        if solution.liabilities and (categories := design.categories.get(design.traits[column])):
            effects = np.r_[
                solution.liabilities[1][design.traits[column]] - effects[0], effects[1:]
            ]
            own = (*(f"Threshold[{low}|{high}]" for low, high in pairwise(categories)), *own[1:])
        estimates.append(effects)
        names += own
        columns += [label] * len(effects)
    return {
        "fixed_effect": np.concatenate(estimates),
        "effect_name": np.array(names, object),
        "effect_column": np.array(columns, object),
    }
