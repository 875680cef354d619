"""Where REML starts: the caller's variances or those of a short PEGS fit."""

from dataclasses import replace

import numpy as np

from mvgs_dask.design.weights import tempered_weights
from mvgs_dask.estimators import driver
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.estimators.reml.parametrised import ParametrisedModel
from mvgs_dask.model.confounding import warn_of_absorption
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.pedigree_based import pedigree_of
from mvgs_storage.common.errors import InputError, Notes

_PEGS_TOLERANCE, _PEGS_SWEEPS = 0.05, 15
# A square root that starts at zero has no score, so the start is pulled off every boundary.
_PULL = 0.1


def starting_parameters(
    model: ParametrisedModel, problem: Problem, covariance: str
) -> list[np.ndarray]:
    if not model.n_parameters:
        return [np.zeros(0) for _ in model.terms]
    variances = problem.start or _pegs_variances(problem, covariance)
    estimates = variances or Variances()
    parameters = []
    for index, term in enumerate(model.terms):
        matrix = np.diag(1 / (len(model.terms) * model.unit_variances[index]))  # an even share
        if term.key in estimates and np.isfinite(estimates[term.key]).all():
            matrix += (1 - _PULL) * (estimates[term.key] - matrix)
        elif term.on_lines:
            matrix = 0.7 * matrix + 0.3 * np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        parameters.append(term.structure.parameters(matrix / model.scales[index]))
    return parameters


def _pegs_variances(problem: Problem, covariance: str) -> Variances | None:
    if pedigree_of(problem.relationships):
        return None
    design, weights = problem.design, tempered_weights(problem.design)
    quick = replace(
        problem,
        design=design if weights is None else replace(design, weight=weights),
        model=replace(problem.model, method="pegs", route="auto", covariance=covariance),
        run=replace(problem.run, tolerance=_PEGS_TOLERANCE, max_sweeps=_PEGS_SWEEPS, client=None),
        notes=Notes(silent=True),
        checkpoints=None,
    )
    try:
        solution = driver.solve(quick)
    except InputError as error:
        problem.say(f"REML starts from equal variances, as PEGS cannot run: {error}")
        return None
    absorbed = np.array(solution.details.get("absorbed_by_fixed_effects", []))
    warn_of_absorption(absorbed, design, problem.notes)
    return solution.variances
