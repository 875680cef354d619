"""What follows the estimates: reliabilities and simulated standard errors, as the options ask."""

import numpy as np
import xarray as xr

from mvgs_dask.estimators.problem import Cavity, Problem, Solution
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.pedigree_based import pedigree_of
from mvgs_dask.reliability.by_pedigree import pedigree_ways
from mvgs_dask.reliability.by_relationships import related_ways
from mvgs_dask.reliability.sampled import sampled_variables
from mvgs_dask.reliability.simulated_errors import simulated_errors
from mvgs_dask.reliability.simulated_trials import DEFAULT_SAMPLES, simulation_bytes
from mvgs_dask.reliability.ways import Way, by_best_way, check_memory
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import require

_MUCH_ABSORBED = 0.2  # of the marker variance


def check_reliability(problem: Problem) -> None:
    """Refuse before the fit a request that the memory cannot meet after it."""
    method, memory = problem.options.reliability, problem.run.memory
    if method in ("exact", "approximate"):
        check_memory(
            _ways(problem, problem.known or problem.model.typical_variances()), method, memory
        )
    if method == "sampled" or _simulates_errors(problem):
        require(simulation_bytes(problem.model.sizes), memory, "Simulating trials")


def reliability_variables(problem: Problem, solution: Solution) -> xr.Dataset:
    """`reliability`, with what sums and new lines need for theirs; empty if none were computed."""
    method, variances = problem.options.reliability, solution.variances
    if method == "none":
        return xr.Dataset()
    ways = [] if method == "sampled" else _ways(problem, variances, solution.cavity)
    absorbed = max(solution.details.get("absorbed_by_fixed_effects", [0]))
    # The approximation cannot see what fixed effects take from whole families.
    if not ways or (method == "auto" and len(ways) == 1 and absorbed > _MUCH_ABSORBED):
        problem.say("Computing sampled reliabilities")
        samples = problem.options.samples or DEFAULT_SAMPLES
        variables = sampled_variables(problem, variances, samples)
    elif not (variables := by_best_way(problem, ways, method)):
        return variables
    if variables["reliability"].attrs["method"] == "approximate" and absorbed > _MUCH_ABSORBED:
        problem.notes.warn(
            "The approximate reliabilities are too high, since they leave out what the fixed "
            "effects absorb. --reliability sampled allows for that."
        )
    model = problem.model
    covariances = np.array([model.read_covariance(t, variances[t.key]) for t in model.related])
    dims = ("genetic_term", "fitted_column", "fitted_column_2")
    names = [relationship.name for relationship in problem.relationships]
    attributes = {"terms": names, "in_breeding_value": len(variances.genetic)}
    return variables.assign(standardised_covariance=(dims, covariances, attributes))


def error_variables(problem: Problem, solution: Solution) -> xr.Dataset:
    """Those of `--standard-errors` for PEGS and THGS. The other methods have their own."""
    if problem.options.standard_errors and problem.known is not None:
        problem.notes.warn("There are no standard errors, because the variances were given.")
    return simulated_errors(problem, solution) if _simulates_errors(problem) else xr.Dataset()


def _simulates_errors(problem: Problem) -> bool:
    options = problem.options
    return options.standard_errors and options.method in ("pegs", "thgs") and problem.known is None


def _ways(problem: Problem, variances: Variances, cavity: Cavity | None = None) -> list[Way]:
    any_work = problem.options.reliability == "exact"
    if pedigree := pedigree_of(problem.relationships):
        return pedigree_ways(problem, variances, pedigree, any_work)
    if not problem.model.has_components:
        return related_ways(problem, variances, cavity, any_work)
    if problem.options.reliability != "auto":
        raise InputError(
            "Without a pedigree, a curve's reliabilities are sampled. Leave --reliability out."
        )
    return []
