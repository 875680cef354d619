"""The estimator that a problem's options name."""

from mvgs_dask.estimators import independent, pegs
from mvgs_dask.estimators.problem import Problem, Solution


def estimate(problem: Problem) -> Solution:
    if problem.model.method != "reml":
        return independent.solve(problem) if independent.applies(problem) else pegs.solve(problem)
    from mvgs_dask.estimators import reml

    return reml.solve(problem)
