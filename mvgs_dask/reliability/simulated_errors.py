"""Standard errors for PEGS and THGS: the spread of their estimates over simulated trials."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mvgs_dask.design.design import Design
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.estimators.standard_errors import error_variables, reported
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.reliability.simulated_trials import DEFAULT_SAMPLES, Simulator, run_trials

# Far below the spread between trials, which is what is measured.
_TOLERANCE = 3e-3


def simulated_errors(problem: Problem, solution: Solution) -> xr.Dataset:
    samples = problem.options.samples or DEFAULT_SAMPLES
    simulator = Simulator(problem, solution.variances)
    what = "" if problem.notes.silent else "Standard errors"
    trials = run_trials(_estimate, simulator, samples, problem.run.client, what)
    fitted = reported(problem.model, solution.variances)
    sums = {name: np.zeros((2, *values.shape)) for name, values in fitted.items()}
    unconverged = 0
    for statistics, converged in trials:
        unconverged += not converged
        for name, values in statistics.items():
            sums[name] += [values - fitted[name], (values - fitted[name]) ** 2]
    if unconverged:
        problem.notes.warn(
            f"{unconverged} of the {samples} simulated trials behind the standard errors did not "
            "converge; their last estimates were used."
        )
    errors = {
        name: np.sqrt(np.maximum(squares - total**2 / samples, 0) / (samples - 1))
        for name, (total, squares) in sums.items()
    }
    return error_variables(errors, method="simulated", samples=samples)


def _estimate(simulator: Simulator, index: int) -> tuple[dict[str, np.ndarray], bool]:
    problem = simulator.trial(index).problem
    design = problem.design
    # Structures such as compound symmetry act on standardised columns, so each trial is
    # standardised by its own spread, as the real one was.
    value, spread = _beyond_fixed_effects(design)
    factor = spread / _beyond_fixed_effects(simulator.problem.design)[1]
    solution = (
        replace(
            problem,
            design=replace(
                design, value=value / factor[design.column], scale=design.scale * factor
            ),
            run=replace(problem.run, tolerance=max(problem.run.tolerance, _TOLERANCE)),
        )
    ).estimate()
    return reported(problem.model, solution.variances.rescaled(factor)), solution.converged


def _beyond_fixed_effects(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The values less their least-squares fixed effects, and each column's spread of them."""
    residuals = Adjustment(design).values
    return residuals, np.sqrt(design.by_column(design.weight * residuals**2))
