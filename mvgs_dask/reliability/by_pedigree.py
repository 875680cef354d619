"""Reliabilities with a pedigree: Var(estimate) / Var(true value), measured from the fit's base.

They are those of the random effects: the errors of parent groups and of the mean of the genotyped
are allowed for as those of other fixed effects are, but are not added to an individual's own.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, optimize, sparse

from mvgs_dask.covariance.structure import symmetric_root
from mvgs_dask.estimators.animal_model.by_size import holding_calls
from mvgs_dask.estimators.animal_model.record_operators import RecordBlocks, add_effects
from mvgs_dask.estimators.animal_model.record_solver import RecordSolver, solver_bytes
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.estimators.reml import routes
from mvgs_dask.estimators.reml.likelihood import Route
from mvgs_dask.estimators.reml.parametrised import ParametrisedModel
from mvgs_dask.estimators.reml.sparse_route import MOST_EQUATIONS, SparseLikelihood, SparseRoute
from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.model.drawing import TermDrawing
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.sizes import ModelSizes
from mvgs_dask.model.variances import Variances
from mvgs_dask.pedigree import information_flow
from mvgs_dask.pedigree.information_flow import error_shares, inverses, weakened
from mvgs_dask.relationships.pedigree_based import Pedigree
from mvgs_dask.reliability.share import share
from mvgs_dask.reliability.simulated_trials import DEFAULT_SAMPLES
from mvgs_dask.reliability.weighted_sums import LineCovariances
from mvgs_storage.common.errors import logger
from mvgs_storage.common.resources import (
    TooLittleMemory,
    blas_threads,
    format_size,
    headroom,
    require,
)

_AFFORDABLE = 1e12  # operations of exact reliabilities
_TRIAL_ACCURACY, _BASE_ACCURACY = 3e-3, 1e-6
# Simulated trials that measure what the markers add hold about this many genotyped values.
_CALIBRATING_VALUES, _MOST_CALIBRATING = 100_000, 20
_CALIBRATING_SAMPLE = 20_000  # individuals
_STREAM = 14
_RIDGE = 1e-10
_DIMS = ("line", "column")

# Each individual's covariance between its estimates (K x K), and its relationship with itself.
Explained = tuple[np.ndarray, np.ndarray]


def check_pedigree_reliability(problem: Problem) -> None:
    """Refuse before the fit a request that cannot be met after it."""
    method, memory = problem.model.reliability, problem.run.memory
    if method == "exact":
        least = min(way.memory for way in _exact_ways(problem))
        try:
            require(least, memory, "Computing exact reliabilities")
        except TooLittleMemory as error:
            raise error.advising("--reliability approximate needs less.") from None
    elif method in ("approximate", "sampled"):
        require(least_bytes(problem.mixed_model.sizes, method), memory, "Computing reliabilities")


def pedigree_reliabilities(problem: Problem, solution: Solution) -> xr.Dataset:
    """`reliability`, with what sums of columns need for theirs; empty if none were computed."""
    method, model, variances = problem.model.reliability, problem.mixed_model, solution.variances
    if method == "none":
        return xr.Dataset()
    exact = _exact_way(problem) if method in ("auto", "exact") else None
    method = "exact" if exact else "sampled" if method == "sampled" else "approximate"
    if (
        not exact
        and (lacking := least_bytes(model.sizes, method) - headroom(problem.run.memory)) > 0
    ):
        problem.notes.warn(
            f"Reliabilities were left out: they need {format_size(lacking)} more of memory. "
            "Raise --memory."
        )
        return xr.Dataset()
    if not problem.notes.silent:
        logger.info(f"Computing {method} reliabilities")
    if method == "sampled":
        return _sampled(problem, variances, problem.model.samples or DEFAULT_SAMPLES)
    with blas_threads(problem.run.threads if exact else 1):
        if exact:
            explained, own = _from_base(model, variances, *exact(variances))
        else:
            explained, own = _approximate(problem, variances)
    genetic, covariances = variances.genetic[0], LineCovariances(model.design)
    sums, reliability = covariances.sums, np.empty(explained.shape[:2], np.float32)
    for tile in row_tiles(len(own), genetic.size):
        whole = own[tile, None, None] * genetic
        reliability[tile] = share(
            *(np.einsum("ikk->ik", part) for part in (explained[tile], whole))
        )
        rows = np.arange(tile.start, tile.stop)
        covariances.put(rows, sums.T @ explained[tile] @ sums, sums.T @ whole @ sums)
    return covariances.to_dataset().assign(reliability=(_DIMS, reliability, {"method": method}))


def _pedigree(model: MixedModel) -> Pedigree:
    assert isinstance(relationship := model.terms[0].relationship, Pedigree)
    return relationship


def least_bytes(sizes: ModelSizes, method: str) -> float:
    """For exact ones, by the records' covariance: the sparse equations may need less."""
    if method == "exact":
        length = float(sizes.observations)
        return _result_bytes(sizes, 3) + 100e6 + 8 * length * (4 * length + sizes.lines)
    solving = solver_bytes(sizes, 1) + 32 * sizes.lines
    if method == "sampled":
        return solving + _result_bytes(sizes, 0) + 8 * sizes.observations
    passing = _result_bytes(sizes, information_flow.ARRAYS / 2) + 60e6
    return max(passing, solving) if sizes.markers else passing


def _result_bytes(sizes: ModelSizes, n_arrays: float) -> float:
    """With this many float64 arrays of individuals x K x K."""
    per_individual = 8 * n_arrays * sizes.columns**2 + 4 * sizes.columns + 80
    return sizes.lines * per_individual + LineCovariances.bytes_for(sizes)


class _Way(NamedTuple):
    operations: float
    memory: float  # bytes
    compute: Callable[[Variances], Explained]


def _exact_ways(problem: Problem) -> list[_Way]:
    """By the inverse of the records' covariance, and by the sparse equations if there are such."""
    model, size = problem.mixed_model, problem.design.n_columns
    pedigree, length = _pedigree(model), float(model.design.n_observations)
    genotyped, n_markers = float(len(pedigree.genotyped)), getattr(pedigree.store, "n_markers", 0)
    shared = genotyped * (1000.0 * pedigree.n_levels + genotyped * n_markers)
    results = _result_bytes(model.sizes, 3) + 24 * genotyped**2 + 100e6
    work = length * (3 * length**2 + pedigree.product_work + 2 * length * pedigree.n_levels * size)
    memory = least_bytes(model.sizes, "exact") + 24 * genotyped**2
    ways = [_Way(shared + work, memory, partial(_by_records, model))]
    if pedigree.n_levels * size <= MOST_EQUATIONS and (
        plan := routes.sparse_plan(ParametrisedModel(model), headroom(problem.run.memory))
    ):
        compute = partial(_by_equations, plan.build())
        ways.append(_Way(shared + plan.iteration, results + plan.memory, compute))
    return ways


def _exact_way(problem: Problem) -> Callable[[Variances], Explained] | None:
    asked, free = problem.model.reliability == "exact", headroom(problem.run.memory)
    ways = [way for way in _exact_ways(problem) if way.memory <= free]
    if asked and not ways:
        problem.notes.warn("Exact reliabilities did not fit in memory.")
    ways = [way for way in ways if asked or way.operations <= _AFFORDABLE]
    return min(ways, key=lambda way: way.operations).compute if ways else None


def _by_equations(route: Route, variances: Variances) -> Explained:
    assert isinstance(route, SparseRoute)
    matrices = [variances[term.key] for term in route.model.terms]
    matrices[-1] = matrices[-1] + _RIDGE * np.eye(len(matrices[0]))
    errors, own = (
        SparseLikelihood(route, matrices).prediction_errors(),
        route.pedigree.exact_diagonal(),
    )
    return np.subtract(own[:, None, None] * matrices[0], errors, out=errors), own


def _by_records(model: MixedModel, variances: Variances) -> Explained:
    """c' P c, with c the covariances of an individual's values with the records."""
    design, pedigree, everyone = model.design, _pedigree(model), slice(None)
    column, (tested, of_tested) = design.column, model.terms[0].incidence.compact()
    related = pedigree.between(np.arange(pedigree.n_levels), tested)
    covariance = _RIDGE * np.eye(design.n_observations)
    for term in model.terms:
        levels, incidence = term.incidence.compact()
        among = related[tested] if term is model.terms[0] else None
        if among is None and not term.relationship.independent:
            among = term.relationship.matrix(levels)
        part = incidence.between(everyone, everyone, among)
        part *= variances[term.key][np.ix_(column, column)]
        covariance += part
    root = linalg.cholesky(covariance, lower=True, overwrite_a=True)
    fixed = sparse.block_diag(ParametrisedModel(model).fixed).toarray()
    basis = linalg.orth(linalg.solve_triangular(root, fixed, lower=True))
    size, genetic = design.n_columns, variances.genetic[0]
    explained = np.empty((pedigree.n_levels, size, size))
    for tile in row_tiles(pedigree.n_levels, design.n_observations * size, 4 * TILE):
        crossed = of_tested.times(related[tile].T)[:, :, None] * genetic[column, None]
        whitened = linalg.solve_triangular(root, crossed.reshape(len(root), -1), lower=True)
        whitened = (whitened - basis @ (basis.T @ whitened)).reshape(crossed.shape)
        explained[tile] = np.einsum("nik,nil->ikl", whitened, whitened)
    return explained, pedigree.exact_diagonal()


def _from_base(
    model: MixedModel, variances: Variances, explained: np.ndarray, own: np.ndarray
) -> Explained:
    """The same for deviations from the mean of the base, if that is a group of individuals."""
    pedigree, genetic = _pedigree(model), variances.genetic[0]
    if (base := pedigree.origin.base) is None:
        return explained, own
    weights = np.zeros((len(own), 1))
    weights[base] = 1 / len(base)
    with_base, solver = pedigree.product(weights), RecordSolver(model)
    # The records' covariance with the base's mean, taken as a response, is predicted as the
    # covariance of each individual's estimate with the estimate of that mean.
    for column, covariances in enumerate(genetic):
        response = np.zeros(model.design.n_observations)
        add_effects(model.terms[0].incidence, model.design, with_base * covariances, response)
        crossed = solver.predicted(response, variances, _BASE_ACCURACY)
        explained[:, :, column] += crossed[base].mean(axis=0) - crossed
        explained[:, column] -= crossed
    return explained, own - 2 * with_base[:, 0] + with_base[base].mean()


def _approximate(problem: Problem, variances: Variances) -> Explained:
    """From the flow of information along the pedigree; what markers add to it is simulated."""
    model, pedigree = problem.mixed_model, _pedigree(problem.mixed_model)
    classes = []
    if len(pedigree.genotyped):
        classes = [
            pedigree.genotyped,
            np.setdiff1d(np.arange(pedigree.n_levels), pedigree.genotyped),
        ]
        classes = [rows for rows in classes if len(rows) > 1]
    measured = list(_within_classes(problem, variances, classes)) if classes else []
    root = symmetric_root(variances.genetic[0]).astype(np.float32)
    errors = error_shares(pedigree.ancestry, _own_information(model, variances, root))
    for rows, reliability in zip(classes, measured, strict=True):
        _calibrate(errors, rows, root, reliability)
    own, unit = 1 + pedigree.ancestry.inbreeding, np.eye(len(root), dtype=np.float32)
    for tile in row_tiles(len(own), root.size):
        errors[tile] = root @ (unit - errors[tile]) @ root * own[tile, None, None]
    return errors, own


def _own_information(model: MixedModel, variances: Variances, root: np.ndarray) -> np.ndarray:
    """L' (Z'R^-1 Z) L of each individual, less what effects that it shares take of it."""
    design, size = model.design, model.design.n_columns
    noise, lasting = variances.residual + 1e-8 * np.eye(size), np.zeros((size, size), np.float32)
    kept = np.ones(design.n_observations, np.float32)
    for column in range(size):
        kept[design.span(column)] = 1 - _leverages(model, column)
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


def _leverages(model: MixedModel, column: int) -> np.ndarray:
    """Each observation's largest share of one fixed effect, such as its contemporary group."""
    design = model.design
    squares = design.fixed_matrix(column).power(2)
    squares.data *= np.repeat(design.weight[design.span(column)], np.diff(squares.indptr))
    squares.data /= squares.sum(axis=0)[squares.indices]
    return np.minimum(np.maximum.reduceat(squares.data, squares.indptr[:-1]), 1)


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
    squares = np.zeros((2, len(classes), problem.design.n_columns))
    for trial in _trials(problem, variances, count):
        squares += [[values[rows].var(axis=0) for rows in classes] for values in trial]
    return share(squares[0], squares.sum(axis=0))


def _sampled(problem: Problem, variances: Variances, count: int) -> xr.Dataset:
    design, base = problem.design, _pedigree(problem.mixed_model).origin.base
    squares = np.zeros((2, len(design.lines), design.n_columns), np.float32)
    covariances = LineCovariances(design)
    for trial in _trials(problem, variances, count):
        for values, total in zip(trial, squares, strict=True):
            values -= 0 if base is None else values[base].mean(axis=0)
            total += values**2
        covariances.add_trial(*trial, 1 / count)
    reliability = share(squares[0], squares.sum(axis=0))
    return covariances.to_dataset().assign(
        reliability=(_DIMS, reliability, {"method": "sampled", "samples": count}),
        reliability_se=(_DIMS, 2 * reliability * (1 - reliability) / count**0.5),
    )


def _trials(
    problem: Problem, variances: Variances, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Everyone's estimates and errors in records that are simulated from the model."""
    model, design = problem.mixed_model, problem.design
    with blas_threads(1), holding_calls(problem, least_bytes(problem.mixed_model.sizes, "sampled")):
        solver = RecordSolver(model)
        for index in range(count):
            random = np.random.default_rng([problem.run.seed, _STREAM, index])
            records = np.zeros(design.n_observations, np.float32)
            for term in model.terms[::-1]:  # the genetic one last
                drawing = TermDrawing(term, design, every_level=term.is_related)
                unit = drawing.related(drawing.standard(random))
                drawing.add_to(records, effects := drawing.effects(unit, variances[term.key]))
            del drawing, unit
            estimates = solver.predicted(records, variances, _TRIAL_ACCURACY)
            yield estimates, effects[0] - estimates
