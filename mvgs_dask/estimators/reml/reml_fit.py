"""A REML fit from start to finish: plan, start, iterate and report."""

from contextlib import AbstractContextManager, closing
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mvgs_dask.estimators.loop import announce, broke_down
from mvgs_dask.estimators.parametrised import ParametrisedModel
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.estimators.reml import boundaries, optimiser, uncertainty
from mvgs_dask.estimators.reml.loadings import factor_results
from mvgs_dask.estimators.reml.optimiser import Evaluate, ParameterVector, State
from mvgs_dask.model.sharing import Shared
from mvgs_dask.model.variances import Variances
from mvgs_dask.solvers.choosing import choose
from mvgs_dask.solvers.interface import Effects, Likelihood, Plan, Task
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import TooLittleMemory, blas_threads, format_size

STAGE = "reml"
MOST_PARAMETERS = 2500
_MOST_WORK = 2e15  # operations: several hours on two cores
_EXACT_WORK = 1.5e13  # up to which an exact solver is always taken
_ITERATIONS = 12
_REDUCTION = 1e-2  # of the residuals, in an iteration of an iterative solver
_THREADED_FROM = 2e10  # operations; below them, idle BLAS threads cost more than they save
_OBSERVED_WORK = 3e10  # operations that the observed information may take
_OBSERVED_PARAMETERS = 60
_INSTEAD = "Use --method mlgs, which has no such limit"


def planned(problem: Problem) -> tuple[Task, Plan]:
    """How REML would fit the problem; or a refusal."""
    design, sizes = problem.design, problem.model.sizes
    count = sum(term.structure.n_parameters() for term in problem.model.terms)
    if count > MOST_PARAMETERS:
        raise InputError(
            f"This model has {count:,} variance parameters for {design.n_columns:,} columns, and "
            f"REML fits at most {MOST_PARAMETERS:,}. {_INSTEAD}, or a covariance with fewer "
            "parameters, such as fa2."
        )
    samples = problem.options.samples or int(np.clip(1e6 / sizes.observations, 25, 200))
    needs = {"n_solves": _ITERATIONS, "patience": _EXACT_WORK, "n_variates": count}
    task = problem.task(samples=samples, **needs)
    job = f"REML on {sizes.observations:,} records of {sizes.tested:,} lines"
    try:
        plan = choose(task, job)
    except TooLittleMemory as error:
        raise error.advising("Use --method mlgs, which needs less.") from None
    if plan.work(task) > _MOST_WORK and len(task.routes) > 1:
        raise InputError(
            f"{job} would take about {plan.work(task):.0e} operations, that is many hours, and "
            f"{format_size(plan.memory)} of memory. {_INSTEAD}, or insist with "
            f"--route {plan.route}."
        )
    return task, plan


def estimate_by_reml(problem: Problem) -> Solution:
    """REML estimates of the variances, with the best linear predictions under them."""
    task, plan = planned(problem)
    model = ParametrisedModel(task.layout)
    announce(problem, plan)
    saved = problem.checkpoints.load(STAGE) if problem.checkpoints else None
    state = State.from_arrays(saved) if saved else State(model.near(problem.start or Variances()))
    if saved:
        problem.say(f"Resuming REML after iteration {len(state.errors)}.")
    try:
        with _threads(problem, plan.setup):
            solver = plan.build()

        def at(parameters: list[np.ndarray]) -> Likelihood:
            assert isinstance(
                point := solver.at(model.variances(parameters), _REDUCTION), Likelihood
            )
            return point

        with closing(solver), _threads(problem, plan.iteration):
            state, point = _maximise(problem, model, at, state)
            solution = _solution(problem, task, plan, model, at, state, point)
            solved = solver.at(point.variances) if point.error else point
            while solved.error > problem.run.tolerance:
                solved = solver.at(point.variances)
            return replace(solution, effects=solved.effects())
    except np.linalg.LinAlgError as error:
        raise broke_down(str(error)) from None


def _threads(problem: Problem, work: float) -> AbstractContextManager[None]:
    return blas_threads(problem.run.threads if work >= _THREADED_FROM else 1)


def _maximise(
    problem: Problem, model: ParametrisedModel, at: Evaluate, start: State
) -> tuple[State, Likelihood]:
    checkpoints, run = problem.checkpoints, problem.run
    for state, point in optimiser.iterate(model, at, start, run.tolerance):
        message = f"REML iteration {len(state.errors)}: error {state.errors[-1]:.1e}"
        if point.value is not None:
            message += f", log-likelihood {model.in_units(point.value):.4f}"
        problem.say(message)
        last = len(state.errors) >= run.max_sweeps
        if checkpoints and not state.converged and (last or checkpoints.due()):
            checkpoints.save(STAGE, state.arrays())
        if last:
            break
    return state, point


def _solution(
    problem: Problem,
    task: Task,
    plan: Plan,
    model: ParametrisedModel,
    at: Evaluate,
    state: State,
    point: Likelihood,
) -> Solution:
    """All but the effects."""
    structure = model.terms[0].structure
    details: dict[str, Any] = {"route_description": plan.words, "n_parameters": model.n_parameters}
    if point.value is not None:
        value = model.in_units(point.value)
        details |= {"log_likelihood": value, "aic": 2 * (model.n_parameters - value)}
    matrices = boundaries.settle(model, point.matrices, problem.notes)
    extras = _standard_errors(problem, task, plan, model, at, state, point, matrices, details)
    if structure.n_factors and not isinstance(structure, Shared):
        extras.update(factor_results(model, problem, state.parameters[0], point))
        details["variance_explained"] = float(extras["factor_variance_explained"].sum())
    return Solution(
        variances=Variances(zip(point.variances, matrices, strict=True)),
        effects=Effects((), point.weighted_residuals),
        converged=state.converged,
        errors=state.errors,
        route=plan.route,
        structure=structure.name,
        extras=extras,
        details=details,
    )


def _standard_errors(
    problem: Problem,
    task: Task,
    plan: Plan,
    model: ParametrisedModel,
    at: Evaluate,
    state: State,
    point: Likelihood,
    matrices: list[np.ndarray],
    details: dict[str, Any],
) -> xr.Dataset:
    """The standard errors; how they were found goes into `details`."""
    vector = ParameterVector(model, state.parameters)
    cheap = vector.size <= _OBSERVED_PARAMETERS and vector.size * plan.iteration <= _OBSERVED_WORK
    if point.value is not None and state.converged and cheap:
        kind, information = "observed", uncertainty.observed_information(vector, point, at)
    else:
        kind, information = "average", uncertainty.average_information(vector, point)
    errors = uncertainty.standard_errors(model, vector, matrices, information, problem.notes)
    details["information"] = kind
    if not plan.exact:
        samples = task.samples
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
