"""What lines carry beside their random effects: genes, covariates, or nothing but their records."""

import numpy as np
import xarray as xr

from mvgs_dask.design.ungenotyped import effect_name
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.model.components import from_columns
from mvgs_dask.model.variances import GENES
from mvgs_dask.relationships.relationship import Relationship, marker_effect_name
from mvgs_dask.reliability.weighted_sums import beside_genes


def gene_effects(problem: Problem, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The stored rows of the fixed markers and the large genes; and their effects, in units."""
    design, first = problem.design, problem.model.terms[0]
    markers, store = first.relationship.fixed_markers, first.relationship.store
    names = store.markers["id"].to_numpy()[markers] if store and len(markers) else []
    effects = design.named_effects(list(map(marker_effect_name, names)), solution.effects.fixed)
    # Where a gene does not vary, it has its mean effect.
    for columns in members(design.trait_codes):
        own, counts = effects[:, columns], design.counts[columns]
        means = own @ counts / np.maximum((own != 0) @ counts, 1)
        effects[:, columns] = np.where(own != 0, own, means[:, None])
    if first.components:
        effects = effects @ from_columns(design, first.structure.size)
    if solution.genes is None:
        return markers, effects
    found = solution.genes
    return np.r_[markers, found.markers], np.vstack([effects, found.effects * design.scale])


def with_genes(
    model: xr.Dataset, first: Relationship, markers: np.ndarray, effects: np.ndarray
) -> xr.Dataset:
    """The model with these effects among its markers', and their variance as one more term."""
    first.keep_genes(model, markers, effects)
    covariance = effects.T @ np.atleast_2d(np.cov(first.gene_dosages(markers).T)) @ effects
    genetic, own = model["genetic_covariance"].to_numpy().diagonal(), covariance.diagonal()
    narrow = model["heritability"].to_numpy()
    others = (
        model["term_covariance"].to_numpy().sum(axis=0) + model["residual_covariance"].to_numpy()
    )
    total = np.divide(
        genetic * first.mean_diagonal, narrow, out=others.diagonal().copy(), where=narrow > 0
    )
    for name in ("heritability", "broad_heritability"):
        model[name].data = (model[name].data * total + own) / (total + own)
    model["genetic_covariance"].data = model["genetic_covariance"].data + covariance
    names = ("term", "term_kind", "term_covariance")
    added = zip(
        names, (np.array([GENES], object), np.array(["genes"], object), [covariance]), strict=True
    )
    joined = {
        name: (model[name].dims, np.concatenate([model[name].data, more])) for name, more in added
    }
    return model.drop_dims("term").assign(joined)


def with_gene_reliability(model: xr.Dataset) -> xr.Dataset:
    """The model whose `reliability` is that of breeding values with their genes."""
    if "reliability" in model:
        own = model["reliability"]
        own.data = beside_genes(model, own.to_numpy(), np.eye(own.shape[1]), total=False)
    return model


def line_scores(problem: Problem, solution: Solution) -> dict[str, np.ndarray]:
    """What a scan needs of the records: P y, summed by line, with the large genes left in y."""
    design, first = problem.design, problem.relationships[0]
    if design.curve or not first.has_marker_scores:
        return {}
    weighted = solution.effects.weighted_residuals + (
        solution.genes.weighted if solution.genes else 0
    )
    sums = np.zeros((len(design.lines), design.n_columns), np.float32)
    for column, span in enumerate(map(design.span, range(design.n_columns))):
        sums[:, column] = np.bincount(design.line[span], weighted[span], len(sums))
    sums[len(sums) - design.n_ungenotyped :] = 0
    return {"line_scores": first.through_markers(sums).astype(np.float32, copy=False)}


def line_covariates(problem: Problem, solution: Solution) -> dict[str, np.ndarray]:
    """What the fixed terms that describe the lines add to each, over the records' mean.

    In a column without its records, a line has the mean of its trait's other columns.
    """
    design = problem.design
    if not design.line_terms or problem.model.has_components:
        return {}
    values = np.full((len(design.lines), design.n_columns), np.nan, np.float32)
    own = {form.format(label) for label in design.line_terms for form in ("{}", "center({})")}
    levels = tuple(f"{label}[" for label in design.line_terms)
    for column, effects in enumerate(solution.effects.fixed):
        counts = [name in own or name.startswith(levels) for name in design.fixed_names(column)]
        added = design.fixed_matrix(column) @ (effects * counts) * design.scale[column]
        values[design.line[design.span(column)], column] = added - added.mean()
    for columns in members(design.trait_codes):
        known = ~np.isnan(part := values[:, columns])
        means = part.sum(axis=1, where=known) / np.maximum(known.sum(axis=1), 1)
        values[:, columns] = np.where(known, part, means[:, None])
    return {"line_covariates": values}


def with_own_records(model: xr.Dataset, problem: Problem, solution: Solution) -> xr.Dataset:
    """The model with the values of the ungenotyped lines, each predicted as if unrelated to all."""
    design, kinds = problem.design, model["term_kind"].to_numpy()
    rows = np.arange(len(design.lines) - design.n_ungenotyped, len(design.lines))
    if not len(rows):
        return model
    effects = design.named_effects(
        list(map(effect_name, design.lines[rows])), solution.effects.fixed
    )
    genetic, residual = (model[f"{name}_covariance"].to_numpy() for name in ("genetic", "residual"))
    whole = model["term_covariance"].to_numpy()[kinds != "random"].sum(axis=0)
    names = {
        name: own for name, own in (("gebv", genetic), ("genetic_value", whole)) if name in model
    }
    for row, own in zip(rows, effects, strict=True):
        seen = np.flatnonzero(own)
        counts, pairs = model["n_records"].to_numpy()[row, seen], np.ix_(seen, seen)
        inverse = np.linalg.inv(whole[pairs] + residual[pairs] / np.maximum.outer(counts, counts))
        weighted = inverse @ (own + model[list(names)[-1]].to_numpy()[row])[seen]
        for name, covariance in names.items():
            model[name].data[row] = covariance[:, seen] @ weighted
        if "reliability" in model:
            explained = np.vecdot(genetic[:, seen] @ inverse, genetic[:, seen])
            model["reliability"].data[row] = explained / np.maximum(genetic.diagonal(), 1e-300)
    return model
