"""With a pedigree: exact REML while that is affordable, and conjugate gradients beyond."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from mvgs_dask.estimators import driver
from mvgs_dask.estimators.animal_model.record_solver import RecordSolver, solver_bytes
from mvgs_dask.estimators.animal_model.selective_genotyping import PenalisedSolver, penalised_solver
from mvgs_dask.estimators.monitor import Monitor
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.estimators.reml import reml_fit, routes
from mvgs_dask.estimators.updates.constraints import Constraints
from mvgs_dask.estimators.updates.damping import paced
from mvgs_dask.estimators.updates.monte_carlo import MonteCarloReml, trial_count
from mvgs_dask.estimators.updates.update import VarianceUpdate
from mvgs_dask.model.sizes import ModelSizes
from mvgs_dask.model.variances import Variances
from mvgs_dask.options import ModelOptions
from mvgs_dask.relationships.pedigree_based import SingleStep, pedigree_of
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import blas_threads, require

# Operations that exact equations may take: to estimate the variances, and for a single solve.
_ESTIMATING, _SOLVING = 1e13, 1e11


def with_pedigree_method(problem: Problem) -> Problem:
    """The problem with REML for its method, or MLGS where the exact equations are too large."""
    options = problem.model
    if options.method in ("pegs", "thgs") and problem.known is None:
        raise InputError(
            f"--method {options.method} does not fit a pedigree: its estimates hold only for "
            "unselected records. Leave --method out, or give reml or mlgs."
        )
    exact = replace(problem, model=replace(options, method="reml"))
    if problem.known is not None:
        return replace(exact, reason="the variances are known, so it only solves the equations")
    if options.method != "auto":
        return problem
    if options.standard_errors:
        return replace(exact, reason="with a pedigree, it alone gives standard errors")
    if options.route != "auto" or routes.has_exact(exact, _ESTIMATING):
        return replace(exact, reason="there is a pedigree, and exact equations are affordable")
    reason = "there is a pedigree, and exact equations would take too much time or memory"
    return replace(problem, model=replace(options, method="mlgs"), reason=reason)


def solve(problem: Problem) -> Solution:
    """The solution, whose details say what the base is."""
    if not _iterates(problem):
        solution = _allowing_for_selection(problem, reml_fit.solve(problem))
    elif problem.known is None:
        solution = _allowing_for_selection(problem, _iterated(problem))
    else:  # which allows for it from the start
        solution = _iterated(problem)
    pedigree = pedigree_of(problem.relationships)
    assert pedigree is not None
    details = {"base": pedigree.origin.words, "n_genotyped": len(pedigree.genotyped)}
    if isinstance(pedigree, SingleStep):
        mean = "founders" if pedigree.anchored else "fitted"
        details |= {"polygenic": pedigree.polygenic, "genotyped_mean": mean}
    return replace(solution, details=solution.details | details)


def check_memory(problem: Problem) -> None:
    if _iterates(problem):
        require(_bytes(problem), problem.run.memory, "This fit")
    else:
        reml_fit.planned(problem)


def holding_calls(problem: Problem, reserved: float) -> AbstractContextManager[None]:
    """Keeps genotypes in memory between products, as far as the cap allows beside `reserved`."""
    relationship = problem.relationships[0]
    if not isinstance(relationship, SingleStep):
        return nullcontext()
    relationship.block.prepare()
    return relationship.genotypes.holding(reserved)


def _iterates(problem: Problem) -> bool:
    method, route = problem.model.method, problem.model.route
    if method == "mlgs" and route not in ("auto", "pcg"):
        raise InputError(f"With a pedigree, --method mlgs has no route {route!r}; leave it out.")
    if problem.known is None:
        return method == "mlgs"
    if problem.checkpoints and problem.checkpoints.load(driver.STAGE):
        return True
    return route == "pcg" or (route == "auto" and not routes.has_exact(problem, _SOLVING))


def iterating_bytes(sizes: ModelSizes, options: ModelOptions, known: bool) -> float:
    n_trials = 0 if known else trial_count(options, sizes.observations)
    draws = 4.0 * sizes.columns * (sum(sizes.levels) + sizes.records)
    return solver_bytes(sizes, 1 + n_trials) + (n_trials + 2 * bool(n_trials)) * draws


def _bytes(problem: Problem) -> float:
    return iterating_bytes(problem.mixed_model.sizes, problem.model, problem.known is not None)


def _iterated(problem: Problem) -> Solution:
    model, checkpoints, needed = problem.mixed_model, problem.checkpoints, _bytes(problem)
    require(needed, problem.run.memory, "This fit")
    if problem.run.client is not None and problem.relationships[0].store is None:
        problem.notes.warn("The workers stay idle: they share out products with genotypes only.")
    with blas_threads(1), holding_calls(problem, needed):
        penalised = problem.known and penalised_solver(problem, problem.known)
        solver, monitor = penalised or RecordSolver(model), Monitor(problem)
        state = checkpoints.load(driver.STAGE) if checkpoints else None
        solver.restore(state)
        update = _update_for(problem, solver)
        variances = update.restore(state)
        monitor.restore(state, update)
        del state
        variances = driver.iterate(solver, update, monitor, variances, checkpoints)
        if update.estimates and monitor.converged:
            solver.settle(variances, problem.run.tolerance / 10)
        fixed, weighted = solver.finish(variances)
    outcome = update.conclude(variances)
    details = {"conjugate_gradient_steps": solver.steps} | outcome.details
    if penalised:
        details |= _of_selection(problem, penalised)
    if monitor.seconds:
        details["seconds_per_sweep"] = float(np.median(monitor.seconds))
    return Solution(
        variances=variances,
        effects=(solver.genetic_effects(variances),),
        fixed=tuple(fixed),
        weighted_residuals=weighted.astype(np.float32),
        converged=monitor.converged,
        errors=tuple(monitor.errors),
        route="pcg",
        structure=outcome.structures[0].describe() if outcome.structures else "known",
        bent=outcome.bent,
        details=details,
    )


def _allowing_for_selection(problem: Problem, solution: Solution) -> Solution:
    """The solution again, at the same variances, if the genotyped are selected."""
    variances, needed = solution.variances, solver_bytes(problem.mixed_model.sizes, 2)
    with blas_threads(1):
        if (solver := penalised_solver(problem, variances)) is None:
            return solution
        with holding_calls(problem, needed):
            solver.restore({"weighted_0": solution.weighted_residuals})
            settled = solver.settle(variances, problem.run.tolerance / 10)
            fixed, weighted = solver.finish(variances)
    return replace(
        solution,
        effects=(solver.genetic_effects(variances),),
        fixed=tuple(fixed),
        weighted_residuals=weighted.astype(np.float32),
        converged=solution.converged and settled,
        details=solution.details | _of_selection(problem, solver),
    )


def _of_selection(problem: Problem, solver: PenalisedSolver) -> dict[str, float]:
    excess = float(solver.excess.max())
    problem.say(
        f"Through selection, the genotyped vary {excess:.0%} more than the pedigree expects. "
        "That is allowed for, so that it does not inflate the marker effects."
    )
    return {"selection_excess": excess}


def _update_for(problem: Problem, solver: RecordSolver) -> VarianceUpdate:
    model = problem.mixed_model
    if problem.known is not None:
        return VarianceUpdate(
            Variances({term.key: problem.known[term.key] for term in model.terms})
        )
    update = MonteCarloReml(problem, solver, Constraints(model, {}, {}))
    return paced(update, model)
