"""A REML fit from start to finish: plan, start, iterate and report."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mvgs_dask.covariance.factor import FactorAnalytic
from mvgs_dask.covariance.separable import SeparableFactorAnalytic
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.estimators.reml import boundaries, optimiser, routes, uncertainty
from mvgs_dask.estimators.reml.likelihood import Likelihood, Route
from mvgs_dask.estimators.reml.loadings import factor_results
from mvgs_dask.estimators.reml.optimiser import ParameterVector, State
from mvgs_dask.estimators.reml.parametrised import ParametrisedModel
from mvgs_dask.estimators.reml.pcg import PcgRoute
from mvgs_dask.estimators.reml.starting import starting_parameters
from mvgs_dask.model.standard_terms import covariance_name
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import blas_threads, machine_cores

STAGE = "reml"
_THREADED_FROM = 2e10  # operations; below them, idle BLAS threads cost more than they save
_OBSERVED_WORK = 2e11  # operations that the observed information may take
_OBSERVED_PARAMETERS = 60


def planned(problem: Problem) -> tuple[str, ParametrisedModel, routes.Plan]:
    covariance = covariance_name(problem.model, problem.design.n_columns)
    model = ParametrisedModel(problem.mixed_model)
    return covariance, model, routes.choose(model, problem)


def solve(problem: Problem) -> Solution:
    """REML estimates of the variances, with the BLUPs at those estimates."""
    covariance, model, plan = planned(problem)
    problem.say(
        f"REML, route {plan.route}: {plan.words}; {model.n_parameters} variance parameters.",
    )
    if problem.run.client is not None and not plan.on_workers:
        problem.notes.warn(
            f"The workers stay idle: REML's route {plan.route} runs in this process, where "
            "--threads speeds it up. Only route pcg, streaming a store, uses workers."
        )
    state = _first_state(problem, model, covariance)
    try:
        with _threads(problem, plan.setup):
            route = plan.build()
        with _threads(problem, plan.iteration):
            state, point = _maximise(route, state, problem)
            return _solution(problem, plan, route, state, point)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"REML cannot solve the equations of this model ({error}). Look for traits or terms "
            "that repeat each other, or use --method pegs."
        ) from None


def _threads(problem: Problem, work: float) -> AbstractContextManager[None]:
    threads = problem.run.threads or machine_cores()
    return blas_threads(threads if work >= _THREADED_FROM else 1)


def _maximise(route: Route, start: State, problem: Problem) -> tuple[State, Likelihood]:
    if not route.model.n_parameters:
        return replace(start, errors=(0.0,), converged=True), route.at(start.parameters)
    checkpoints, run = problem.checkpoints, problem.run
    for state, point in optimiser.iterate(route, start, run.tolerance):
        message = f"REML iteration {len(state.errors)}: error {state.errors[-1]:.1e}"
        if point.value is not None:
            message += f", log-likelihood {route.model.in_units(point.value):.4f}"
        problem.say(message)
        last = len(state.errors) >= run.max_sweeps
        if checkpoints and not state.converged and (last or checkpoints.due()):
            checkpoints.save(STAGE, state.arrays())
        if last:
            break
    return state, point


def _first_state(problem: Problem, model: ParametrisedModel, covariance: str) -> State:
    saved = problem.checkpoints.load(STAGE) if problem.checkpoints else None
    if saved is None:
        return State(starting_parameters(model, problem, covariance))
    state = State.from_arrays(saved)
    problem.say(f"Resuming REML after iteration {len(state.errors)}.")
    return state


def _solution(
    problem: Problem, plan: routes.Plan, route: Route, state: State, point: Likelihood
) -> Solution:
    model, matrices, structure = route.model, point.matrices, route.model.terms[0].structure
    extras = xr.Dataset()
    details: dict[str, Any] = {"route_description": plan.words, "n_parameters": model.n_parameters}
    if point.value is not None:
        value = model.in_units(point.value)
        details |= {"log_likelihood": value, "aic": 2 * (model.n_parameters - value)}
    if model.n_parameters:
        matrices = boundaries.settle(model, matrices, problem.notes)
        extras = _standard_errors(problem, plan, route, state, point, matrices, details)
    projected, fixed = point.solution()
    sums = np.zeros((len(model.design.lines), model.design.n_columns))
    sums[model.rows] = model.lines.gather(projected)
    if isinstance(structure, FactorAnalytic | SeparableFactorAnalytic):
        extras.update(factor_results(model, problem, state.parameters[0], point, sums))
        details["variance_explained"] = float(extras["factor_variance_explained"].sum())
    variances = problem.known or model.variances(matrices)
    pairs = zip(problem.relationships, variances.related, strict=True)
    return Solution(
        variances=variances,
        effects=tuple(term.effects(sums @ matrix) for term, matrix in pairs),
        fixed=model.fixed_by_column(fixed),
        weighted_residuals=projected.astype(np.float32),
        converged=state.converged,
        errors=state.errors,
        route=plan.route,
        structure=structure.name,
        extras=extras,
        details=details,
    )


def _standard_errors(
    problem: Problem,
    plan: routes.Plan,
    route: Route,
    state: State,
    point: Likelihood,
    matrices: list[np.ndarray],
    details: dict[str, Any],
) -> xr.Dataset:
    """The standard errors; how they were found goes into `details`."""
    vector = ParameterVector(route.model, state.parameters)
    cheap = vector.size <= _OBSERVED_PARAMETERS and vector.size * plan.iteration <= _OBSERVED_WORK
    if point.value is not None and state.converged and cheap:
        kind, information = "observed", uncertainty.observed_information(vector, point, route)
    else:
        kind, information = "average", uncertainty.average_information(vector, point)
    errors = uncertainty.standard_errors(route.model, vector, matrices, information, problem.notes)
    details["information"] = kind
    if isinstance(route, PcgRoute):
        samples = route.settings.samples
        share = samples**-0.5
        details["monte_carlo"] = {
            "samples": samples,
            "error_in_standard_errors": share / np.sqrt(1 + 1 / samples),
            "largest_h2_error": share * float(np.nan_to_num(errors["heritability_se"]).max()),
            "largest_correlation_error": share
            * float(np.nan_to_num(errors["correlation_se"]).max()),
        }
        problem.notes.warn(
            f"REML used {samples} Monte Carlo samples. Each estimate has a Monte Carlo error of "
            f"{details['monte_carlo']['error_in_standard_errors']:.0%} of its standard error, "
            "which includes it; more --samples lower that."
        )
        errors *= np.sqrt(1 + 1 / samples)
    for variable in errors.values():
        variable.attrs["method"] = f"{kind} information"
    return errors
