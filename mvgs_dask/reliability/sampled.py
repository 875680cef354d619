"""Reliabilities by simulating trials from the fitted model and solving each one.

A best linear prediction is independent of its error, so with A and B the sums of squared
predictions and errors over S trials, r = A / (A + B), with standard error 2 r (1 - r) / sqrt(S).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from mvgs_dask.estimators.problem import Problem
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.relationship import kernel_terms
from mvgs_dask.relationships.stored_markers import model_markers
from mvgs_dask.reliability.share import share
from mvgs_dask.reliability.simulated_trials import Simulator, run_trials
from mvgs_dask.reliability.weighted_sums import TOTAL, LineCovariances
from mvgs_storage.common.resources import require
from mvgs_storage.stores.spill import Spill

# The error that this leaves in a reliability is far below the sampling error.
_TOLERANCE = 5e-3
# For new lines a model keeps the solutions of as many trials as fit in this many bytes.
KEPT_BYTES = 2_000_000_000
_BY_MARKER = ("draw", "marker", "fitted_column")
_DIMS = {
    "draw_effects": _BY_MARKER,
    "draw_errors": _BY_MARKER,
    "draw_coefficients": ("draw", "kernel", "line", "fitted_column"),
}


@dataclass(frozen=True)
class SolvedTrial:
    values: list[tuple[np.ndarray, np.ndarray]]  # estimates and errors; then those of the totals
    kept: dict[str, np.ndarray]
    converged: bool


def sampled_variables(problem: Problem, variances: Variances, samples: int) -> xr.Dataset:
    prefixes = ["", TOTAL] if problem.model.sizes.has_totals else [""]
    require(LineCovariances.bytes_for(problem.model.sizes), problem.run.memory, "Simulating trials")
    shape = (len(prefixes), 2, len(problem.design.lines), problem.model.reported.n_columns)
    squares, spills = np.zeros(shape, np.float32), dict[str, Spill]()
    covariances, unconverged = [LineCovariances(problem.model) for _ in prefixes], 0
    what = "" if problem.notes.silent else "Reliabilities"
    trials = run_trials(
        solve_trial, Simulator(problem, variances), samples, problem.run.client, what
    )
    for index, solved in enumerate(trials):
        for number, pair in enumerate(solved.values):
            squares[number] += np.square(pair)
            covariances[number].add_trial(pair[0], pair[1], 1 / samples)
        unconverged += not solved.converged
        size = sum(values.nbytes for values in solved.kept.values())
        n_kept = min(samples, max(KEPT_BYTES // max(size, 1), 2))
        for name, values in solved.kept.items() if index < n_kept else ():
            if name not in spills:
                spills[name] = Spill((n_kept, *values.shape), values.dtype)
            spills[name].put(index, values)
    if unconverged:
        problem.notes.warn(
            f"{unconverged} of the {samples} simulated trials behind the reliabilities did not "
            "converge, so these may be too low. Raise --max-sweeps."
        )
    dims, attributes = ("line", "column"), {"method": "sampled", "samples": samples}
    variables = xr.Dataset({name: (_DIMS[name], spill.data()) for name, spill in spills.items()})
    for prefix, own, kept in zip(prefixes, squares, covariances, strict=True):
        variables[f"{prefix}reliability"] = (dims, share(own[0], own.sum(axis=0)), attributes)
        variables = variables.assign(kept.to_dataset(prefix).data_vars)
    reliability = variables["reliability"].to_numpy()
    variables["reliability_se"] = (dims, 2 * reliability * (1 - reliability) / samples**0.5)
    return variables


def solve_trial(simulator: Simulator, index: int, as_reported: bool = True) -> SolvedTrial:
    trial = simulator.trial(index)
    problem, solution = trial.problem, simulator.solve(trial, _TOLERANCE)
    estimates = np.zeros(trial.genetic.shape)
    kernels = kernel_terms(problem.relationships)
    in_value = [term.kind == "genetic" for term in problem.relationships]
    if not any(in_value[term] for term in kernels):
        kernels = []
    kept = {}
    for relationship, effects in zip(problem.relationships, solution.related, strict=True):
        if relationship.kind != "genetic":
            continue
        if (markers := relationship.markers) is None:
            estimates += relationship.values(effects)
            continue
        assert (estimated := effects.marker_effects) is not None
        estimates += markers.multiply(estimated)
        # In these units half precision neither overflows nor runs out of digits.
        unit, rows = np.sqrt(markers.total_variance), model_markers(markers.store)
        kept["draw_effects"] = (estimated * unit).astype(np.float16)[rows]
        if not kernels:
            errors = trial.marker_effects - estimated
            kept["draw_errors"] = (errors * unit).astype(np.float16)[rows]
    if kernels:
        coefficients = [solution.related[term].coefficients for term in kernels]
        kept["draw_coefficients"] = np.array(coefficients, np.float32)
        kept["draw_coefficients"][[not in_value[term] for term in kernels]] = 0
    estimates, errors = map(
        problem.relationships[0].from_base, (estimates, trial.genetic - estimates)
    )
    values, model = [(estimates.astype("f4"), errors.astype("f4"))], problem.model
    if terms := model.of_kind("nonadditive", "line"):
        weighted, variances = solution.weighted_residuals, simulator.variances
        beyond = np.sum([model.effects(term, weighted, variances) for term in terms], axis=0)
        beyond = np.pad(beyond, [(0, 0), (0, errors.shape[1] - beyond.shape[1])])
        errors += trial.beyond - beyond
        values.append(((estimates + beyond).astype("f4"), errors.astype("f4")))
    if as_reported and model.has_components:
        read = partial(model.read, model.terms[0])
        values = [(read(estimates), read(errors)) for estimates, errors in values]
        kept = {name: read(own).astype(own.dtype) for name, own in kept.items()}
    return SolvedTrial(values, kept, solution.converged)
