"""The estimator that a problem's options name."""

from dataclasses import replace

from mvgs_dask.estimators import independent, pegs
from mvgs_dask.estimators.planning import set_up
from mvgs_dask.estimators.problem import Problem, Solution


def estimate(problem: Problem) -> Solution:
    if problem.model.method != "reml":
        return independent.solve(problem) if independent.applies(problem) else pegs.solve(problem)
    from mvgs_dask.estimators import reml

    return reml.solve(problem)


def check_memory(problem: Problem) -> None:
    """Refuse a cap as `estimate` would, and solve nothing."""
    if problem.model.method == "reml":
        from mvgs_dask.estimators.reml.fitting import planned

        planned(problem)
        problem = replace(problem, model=replace(problem.model, method="pegs", route="auto"))
    set_up(problem).solver.close()
