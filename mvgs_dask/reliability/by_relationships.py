"""Reliabilities of lines with markers, kernels or a kinship: exact if that is quick."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from mvgs_dask.design.replication import opens_cell
from mvgs_dask.estimators.mlgs.approximation import approximation_bytes, cavity_at
from mvgs_dask.estimators.mlgs.spectrum import probing_bytes
from mvgs_dask.estimators.problem import Cavity, Problem
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.mixed_model import ModelSizes
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.nonadditive import NonAdditive
from mvgs_dask.relationships.relationship import genotypes_of
from mvgs_dask.relationships.stored_markers import training_variables
from mvgs_dask.reliability.approximate import (
    approximate_bytes,
    approximate_variables,
)
from mvgs_dask.reliability.balanced import balanced_cost
from mvgs_dask.reliability.cell_means import Cells, linked_groups, reduce_to_cells
from mvgs_dask.reliability.dense import dense_cost
from mvgs_dask.reliability.exact import Cost, ExactReliability, centring, total_cost
from mvgs_dask.reliability.ways import Way
from mvgs_dask.reliability.weighted_sums import TOTAL, LineCovariances
from mvgs_storage.common.resources import (
    machine_memory,
)
from mvgs_storage.stores.spill import IN_MEMORY

# Operations; one core does about 3e10 a second. Any fit may take this long over exact ones.
A_MOMENT = 3e10
_LEAST_SWEEPS = 10
_RELATED_AT_ONCE = 4_000_000  # elements of a relationship matrix


def related_ways(
    problem: Problem, variances: Variances, cavity: Cavity | None, any_work: bool
) -> list[Way]:
    """The exact way if it is affordable or may take `any_work`; and the approximate one."""
    budget = np.inf if any_work else max(A_MOMENT, _fit_operations(problem))
    # The cap sets the choice; the memory in use, which varies a little, can only veto it.
    allowed = (problem.run.memory or machine_memory()) / (1 if any_work else 2)
    cost = _exact_cost(problem, variances, budget, allowed)
    exact = Way("exact", *cost, partial(_exact_variables, problem, variances))
    sizes = problem.model.sizes
    settling = sum(approximation_bytes(sizes, len(variances))) + probing_bytes(sizes.tested)
    approximate = Way(
        "approximate",
        0,
        max(approximate_bytes(problem), settling * (cavity is None)),
        partial(_approximate_variables, problem, variances, cavity),
    )
    is_affordable = any_work or (cost.operations <= budget and cost.memory <= allowed)
    return [exact, approximate] if is_affordable else [approximate]


def _approximate_variables(
    problem: Problem, variances: Variances, cavity: Cavity | None
) -> xr.Dataset:
    cavity = cavity or cavity_at(problem.task(), variances)
    variables = approximate_variables(problem, variances, cavity)
    return _with_calls(variables, problem, variables["sample_line"].to_numpy())


def _with_calls(variables: xr.Dataset, problem: Problem, rows: np.ndarray) -> xr.Dataset:
    """New lines are related to these. A model with kernels keeps the calls of all lines anyway."""
    store = genotypes_of(problem.relationships)
    if store is None or any(isinstance(term, NonAdditive) for term in problem.relationships):
        return variables
    return variables.assign(training_variables(store, rows).data_vars)


def _fit_operations(problem: Problem) -> float:
    """A low estimate, by the cheaper of the routes. float32 operations count half."""
    design, sizes = problem.design, problem.model.sizes
    n_training = float(sizes.tested)
    n_markers = sizes.markers or n_training
    rank = min(n_training, n_markers)
    per_feature = _LEAST_SWEEPS * 2 * design.n_observations * len(problem.relationships)
    return min(per_feature * n_markers, per_feature * rank + n_training * n_markers * rank / 2)


def exact_base(sizes: ModelSizes) -> Cost:
    """What exact reliabilities cost beside their equations."""
    n_lines, n_training = sizes.lines, float(sizes.tested)
    related = n_training**2 + 2 * min(_RELATED_AT_ONCE, n_training * n_lines)
    return Cost(
        n_training * (n_lines - n_training / 2) * sizes.markers,
        8 * max(sizes.related, 1) * related
        + 8 * n_lines * sizes.columns * (1 + sizes.has_totals)
        + LineCovariances.bytes_for(sizes)
        + 400 * sizes.observations
        + IN_MEMORY,
    )


def _exact_cost(problem: Problem, variances: Variances, operations: float, memory: float) -> Cost:
    """The cost, or a lower bound from counts alone if that is already past the limits."""
    design, n_terms = problem.design, len(problem.relationships)
    sizes = problem.model.sizes
    n_training, shared = float(sizes.tested), exact_base(sizes)
    # A whole value takes another pass over each line, and its line effect a third.
    n_lines = sizes.lines + sizes.has_totals * (sizes.lines + sizes.tested)
    counts = np.add.reduceat(opens_cell(design), design.starts[:-1], dtype=np.int64)
    bounds, effects = [tuple(shared)], _effect_counts(problem)
    for columns in linked_groups(np.any(variances.related, axis=0) | (variances.residual != 0)):
        size, n_cells = len(columns), float(counts[columns].sum())
        lines = n_training if size == design.n_columns else float(counts[columns].max())
        n_effects = float(effects[columns].sum())
        ways = [dense_cost(n_cells, n_effects, size, n_terms, n_lines)]
        if n_terms == 1:
            ways.append(balanced_cost(lines, n_effects + lines * size - n_cells, size, n_lines))
        bounds.append(min(ways))
    bound = total_cost(bounds)  # type: ignore[arg-type]
    if bound.operations > operations or bound.memory > memory:
        return bound
    cells = _cells(problem, variances, design.tested)
    return total_cost([shared, ExactReliability(cells, n_lines).cost])


def _effect_counts(problem: Problem) -> np.ndarray:
    """Each column's fixed effects, and the levels of random terms that its records meet."""
    design = problem.design
    counts = np.array([len(design.fixed_names(column)) for column in range(design.n_columns)])
    for term in problem.model.of_kind("random"):
        for column in range(design.n_columns):
            counts[column] += len(term.incidence.take(design.span(column)).compact()[0])
    return counts


def _cells(problem: Problem, variances: Variances, training: np.ndarray) -> Cells:
    """With the terms outside the breeding value too, since the records carry them."""
    cells = reduce_to_cells(problem.model, variances, training)
    return replace(cells, genetic=np.array(variances.related))


def _exact_variables(problem: Problem, variances: Variances) -> xr.Dataset:
    design, relationships = problem.design, problem.relationships
    training, n_lines = design.tested, len(design.lines)
    cells = _cells(problem, variances, training)
    exact = ExactReliability(cells, n_lines)
    among = [relationship.matrix(training) for relationship in relationships]
    exact.factorise(among)
    n_genetic, has_totals = len(variances.genetic), problem.model.sizes.has_totals
    means, diagonals = centring(relationships)
    prefixes = ["", TOTAL] if has_totals else [""]
    reliability = np.empty((len(prefixes), n_lines, design.n_columns), np.float32)
    covariances = [LineCovariances(problem.model) for _ in prefixes]
    sums = covariances[0].sums

    def solve(rows: np.ndarray, related: list[np.ndarray], places: np.ndarray | None) -> None:
        for tile in row_tiles(len(rows), sums.shape[1] ** 2):
            centred = [matrix[:, tile] - means[training, None] for matrix in related]
            own = list(diagonals[:, rows[tile]])
            found = [exact.of(centred[:n_genetic], own[:n_genetic], sums)]
            if has_totals:
                at = None if places is None else places[tile]
                found.append(exact.of_totals(centred, own, sums, at))
            for number, (of_columns, *of_sums) in enumerate(found):
                reliability[number, rows[tile]] = of_columns
                covariances[number].put(rows[tile], *of_sums)

    for tile in row_tiles(len(training), len(training), _RELATED_AT_ONCE):
        places = np.arange(tile.start, tile.stop)
        solve(training[tile], [matrix[:, tile] for matrix in among], places)
    others = np.setdiff1d(np.arange(n_lines), training)
    for tile in row_tiles(len(others), max(len(training), 500), _RELATED_AT_ONCE):
        solve(others[tile], [term.between(training, others[tile]) for term in relationships], None)
    # Stored cells name their lines by row, whichever lines the model keeps for its kernels.
    variables = replace(cells, line=training[cells.line]).to_dataset()
    for prefix, values, kept in zip(prefixes, reliability, covariances, strict=True):
        variables[f"{prefix}reliability"] = (("line", "column"), values, {"method": "exact"})
        variables = variables.assign(kept.to_dataset(prefix).data_vars)
    return _with_calls(variables, problem, training)
