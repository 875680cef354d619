"""The estimator that a problem's options name."""

from mvgs_dask.estimators import pegs
from mvgs_dask.estimators.problem import Problem, Solution


def estimate(problem: Problem) -> Solution:
    if problem.model.method != "reml":
        return pegs.solve(problem)
    from mvgs_dask.estimators import reml

    return reml.solve(problem)
