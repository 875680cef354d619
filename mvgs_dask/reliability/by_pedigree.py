"""Reliabilities with a pedigree: Var(estimate) / Var(true value), measured from the fit's base.

They are those of the random effects: the errors of parent groups and of the mean of the genotyped
are allowed for as those of other fixed effects are, but are not added to an individual's own.
"""

from functools import partial
from itertools import product

import numpy as np
import xarray as xr
from scipy import optimize

from mvgs_dask.covariance.structure import symmetric_root
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.mixed_model import MixedModel, ModelSizes
from mvgs_dask.model.variances import Variances
from mvgs_dask.pedigree import information_flow
from mvgs_dask.pedigree.information_flow import error_shares, inverses, weakened
from mvgs_dask.relationships.pedigree_based import Pedigree
from mvgs_dask.reliability.approximate import record_precision
from mvgs_dask.reliability.sampled import solve_trial
from mvgs_dask.reliability.share import share
from mvgs_dask.reliability.simulated_trials import Simulator, run_trials
from mvgs_dask.reliability.ways import Way
from mvgs_dask.reliability.weighted_sums import LineCovariances
from mvgs_dask.solvers.dense import Dense
from mvgs_dask.solvers.henderson import Henderson
from mvgs_dask.solvers.interface import Likelihood, Plan
from mvgs_dask.solvers.products import RecordBlocks, add_effects
from mvgs_storage.common.resources import blas_threads

_AFFORDABLE = 1e12  # operations of exact reliabilities
# Simulated trials that measure what the markers add hold about this many genotyped values.
_CALIBRATING_VALUES, _MOST_CALIBRATING = 100_000, 20
_CALIBRATING_SAMPLE = 20_000  # individuals
_DIMS = ("line", "column")


def pedigree_ways(
    problem: Problem, variances: Variances, pedigree: Pedigree, any_work: bool
) -> list[Way]:
    """The exact ways that are affordable, or with `any_work` all; and the approximate one."""
    sizes, task = problem.model.sizes, problem.given(variances).task()
    genotyped, length = float(len(pedigree.genotyped)), float(sizes.observations)
    most, ways = np.inf if any_work else _AFFORDABLE, []
    shared = genotyped * (1000.0 * sizes.lines + genotyped * sizes.markers)
    memory = _result_bytes(sizes, 3) + 24 * genotyped**2 + 100e6
    for solver, more in (
        (Henderson, (0.0, 0.0)),
        (Dense, (2 * length**2 * sizes.columns, 8 * length)),
    ):
        for plan in solver.plans(task, most):
            if (work := shared + plan.work(task) + more[0] * sizes.lines) <= most:
                exact = partial(_exact, problem, variances, pedigree, plan)
                ways.append(Way("exact", work, memory + plan.memory + more[1] * sizes.lines, exact))
    passing = _result_bytes(sizes, information_flow.ARRAYS / 2) + 60e6
    return [
        *ways,
        Way("approximate", 0, passing, partial(_approximate, problem, variances, pedigree)),
    ]


def _variables(
    problem: Problem, variances: Variances, explained: np.ndarray, own: np.ndarray, method: str
) -> xr.Dataset:
    """From each one's covariance between its estimates, and its relationship with itself."""
    read = partial(problem.model.read_covariance, problem.model.terms[0])
    genetic, covariances = read(variances.genetic[0]), LineCovariances(problem.model)
    sums, reliability = covariances.sums, np.empty((len(own), len(genetic)), np.float32)
    for tile in row_tiles(len(own), genetic.size):
        part, whole = read(explained[tile]), own[tile, None, None] * genetic
        reliability[tile] = share(*(np.einsum("ikk->ik", stack) for stack in (part, whole)))
        rows = np.arange(tile.start, tile.stop)
        covariances.put(rows, sums.T @ part @ sums, sums.T @ whole @ sums)
    variables = covariances.to_dataset().assign(
        reliability=(_DIMS, reliability, {"method": method})
    )
    if variances.line is not None and not problem.model.has_components:
        variables["record_precision"] = (
            ("line", "fitted_column"),
            record_precision(problem.model, variances),
        )
    return variables


def _result_bytes(sizes: ModelSizes, n_arrays: float) -> float:
    """With this many float64 arrays of individuals x K x K."""
    per_individual = 8 * n_arrays * sizes.components**2 + 4 * sizes.columns + 80
    return sizes.lines * per_individual + LineCovariances.bytes_for(sizes)


def _exact(problem: Problem, variances: Variances, pedigree: Pedigree, plan: Plan) -> xr.Dataset:
    design, own = problem.design, pedigree.exact_diagonal()
    with blas_threads(problem.run.threads):
        assert isinstance(solved := plan.build().at(variances), Likelihood)
        explained = solved.explained_covariances(own)
    if (base := pedigree.origin.base) is not None:
        weights = np.zeros((len(own), 1))
        weights[base] = 1 / len(base)
        with_base = pedigree.product(weights)
        # The records' covariance with the base's mean, taken as a response, is predicted as the
        # covariance of each individual's estimate with the estimate of that mean.
        for column, covariances in enumerate(variances.genetic[0]):
            response = np.zeros((design.n_observations, 1))
            add_effects(
                problem.model.terms[0].incidence,
                design,
                (with_base * covariances)[:, None],
                response,
            )
            crossed = pedigree.values(solved.predict(response[:, 0], 0).related[0])
            explained[:, :, column] += crossed[base].mean(axis=0) - crossed
            explained[:, column] -= crossed
        own = own - 2 * with_base[:, 0] + with_base[base].mean()
    return _variables(problem, variances, explained, own, "exact")


@blas_threads(1)
def _approximate(problem: Problem, variances: Variances, pedigree: Pedigree) -> xr.Dataset:
    """From the flow of information along the pedigree; what markers add to it is simulated."""
    model = problem.model
    classes = []
    if len(pedigree.genotyped):
        classes = [
            pedigree.genotyped,
            np.setdiff1d(np.arange(pedigree.n_levels), pedigree.genotyped),
        ]
        classes = [rows for rows in classes if len(rows) > 1]
    measured = list(_within_classes(problem, variances, classes)) if classes else []
    root = symmetric_root(variances.genetic[0]).astype(np.float32)
    information = _of_components if model.has_components else _own_information
    errors = error_shares(pedigree.ancestry, information(model, variances, root))
    for rows, reliability in zip(classes, measured, strict=True):
        _calibrate(errors, rows, root, reliability)
    own, unit = 1 + pedigree.ancestry.inbreeding, np.eye(len(root), dtype=np.float32)
    for tile in row_tiles(len(own), root.size):
        errors[tile] = root @ (unit - errors[tile]) @ root * own[tile, None, None]
    return _variables(problem, variances, errors, own, "approximate")


def _own_information(model: MixedModel, variances: Variances, root: np.ndarray) -> np.ndarray:
    """L' (Z'R^-1 Z) L of each individual, less what effects that it shares take of it."""
    design, size = model.design, model.design.n_columns
    noise, lasting = variances.residual + 1e-8 * np.eye(size), np.zeros((size, size), np.float32)
    kept = np.ones(design.n_observations, np.float32)
    for column in range(size):
        kept[design.span(column)] = 1 - design.leverages(column)
    for term in model.terms[1:-1]:
        codes, covariance = term.incidence.codes, variances[term.key]
        if np.array_equal(codes, design.line):
            lasting += covariance
        elif codes.ndim == 1 and term.relationship.independent:
            for column in np.flatnonzero(covariance.diagonal() > 0).tolist():
                span, ratio = (
                    design.span(column),
                    noise[column, column] / covariance[column, column],
                )
                totals = np.bincount(codes[span], design.weight[span])[codes[span]]
                kept[span] *= 1 - design.weight[span] / (totals + ratio)
    roots = np.append(np.sqrt(kept * design.weight, dtype=np.float32), np.float32(0))
    records = RecordBlocks(design)
    precisions = np.linalg.inv(records.blocks(noise)).astype(np.float32)
    information = np.zeros((len(design.lines), size, size), np.float32)
    for tile in row_tiles(len(records.slots), precisions[0].size):
        slots, pattern = records.slots[tile], records.pattern[tile]
        line, columns, scale = (
            design.line[slots.max(axis=1)],
            records.columns[pattern],
            roots[slots],
        )
        cells = (line[:, None, None] * np.int64(size) + columns[:, :, None]) * size + columns[
            :, None
        ]
        values = precisions[pattern] * scale[:, :, None] * scale[:, None]
        np.add.at(information.reshape(-1), cells.ravel(), values.ravel())
    for tile in row_tiles(len(information), size**2):
        part = weakened(information[tile], lasting) if lasting.any() else information[tile]
        information[tile] = root @ part @ root
    return information


def _of_components(model: MixedModel, variances: Variances, root: np.ndarray) -> np.ndarray:
    """The same with components, taking a record's traits and its two animals one at a time."""
    design, (genetic, *others), size = model.design, model.terms, len(root)
    parts, sigma, column = genetic.incidence, variances.genetic[0], design.column
    assert parts.component is not None and parts.values is not None
    noise = variances.residual.diagonal()[column] / design.weight
    lasting = np.zeros((size, size), np.float32)
    for term in others[:-1]:
        if term.by_line:
            lasting[: term.structure.size, : term.structure.size] += variances[term.key]
        elif term.incidence.codes.ndim == 1:  # what a level's other records leave of its effect
            cells = term.incidence.in_columns(column, design.n_columns).compact()[1].codes
            variance, told = variances[term.key].diagonal()[column], np.bincount(cells, 1 / noise)
            noise = noise + variance / (1 + variance * (told[cells] - 1 / noise))
    kept = 1 - np.concatenate([design.leverages(own) for own in range(design.n_columns)])
    sides = np.split(np.arange(parts.codes.shape[1]), 1 + bool(design.dams))
    information = np.zeros((parts.n_levels, size, size), np.float32)
    for side, other in zip(sides, sides[::-1], strict=True):
        # Half of the other animal's effect is taken to be unknown.
        unknown = (parts.values[:, other] ** 2 * sigma.diagonal()[parts.component[:, other]]).sum(1)
        weight = kept / (noise + unknown / 2 * (side is not other))
        for one, two in product(side, repeat=2):
            place = parts.codes[:, one], parts.component[:, one], parts.component[:, two]
            np.add.at(information, place, weight * parts.values[:, one] * parts.values[:, two])
    for tile in row_tiles(len(information), size**2):
        information[tile] = root @ weakened(information[tile], lasting) @ root
    return information


def _calibrate(errors: np.ndarray, rows: np.ndarray, root: np.ndarray, target: np.ndarray) -> None:
    """Give these individuals the same further information, so that their mean is the target's.

    It is that of an independent record of each column, and never less than none.
    """
    deviations = np.linalg.norm(root, axis=1)
    loadings = root / np.where(deviations > 0, deviations, 1)[:, None]
    sample = inverses(errors[rows[:: -(-len(rows) // _CALIBRATING_SAMPLE)]])

    def excess(amounts: np.ndarray) -> np.ndarray:
        left = inverses(sample + (loadings.T * amounts) @ loadings).mean(axis=0)
        return (1 - np.diag(loadings @ left @ loadings.T) - target) * (deviations > 0)

    amounts = optimize.least_squares(excess, np.full(len(root), 0.1), bounds=(0, 1e3), xtol=1e-3).x
    added = ((loadings.T * amounts) @ loadings).astype(np.float32)
    for tile in row_tiles(len(rows), root.size):
        errors[rows[tile]] = weakened(errors[rows[tile]], added)


def _within_classes(
    problem: Problem, variances: Variances, classes: list[np.ndarray]
) -> np.ndarray:
    """Classes x K: the mean reliability of deviations from the class's mean, by simulation."""
    count = min(-(-_CALIBRATING_VALUES // len(classes[0])), _MOST_CALIBRATING)
    squares = np.zeros((2, len(classes), problem.model.sizes.components))
    for trial in run_trials(
        partial(solve_trial, as_reported=False), Simulator(problem, variances), count, None, ""
    ):
        squares += [[values[rows].var(axis=0) for rows in classes] for values in trial.values[0]]
    return share(squares[0], squares.sum(axis=0))
