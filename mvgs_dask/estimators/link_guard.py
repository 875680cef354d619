"""Keeps `--covariance auto` from ranking a weakly linked trial upside down, under any method."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mvgs_dask.covariance.reversals import columns_at_risk, without_reversals
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.estimators.updates.genetic_structure import kinship_of, weak_links
from mvgs_dask.model.standard_terms import covariance_name, related_keys
from mvgs_dask.model.variances import Variances
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import listed


def guarded(problem: Problem, solve: Callable[[Problem], Solution], falls_back: bool) -> Solution:
    """What `solve` gives, unless it rests on low correlations that the links cannot support.

    Then those are raised, and the effects are solved again. `falls_back` says whether `solve`
    itself draws the correlations across weak links toward a common one.
    """
    solution = solve(problem)
    if problem.model.covariance != "auto" or problem.known is not None:
        return solution
    moved = Variances() if falls_back else _across_weak_links(problem, solution.variances)
    moved |= _against_reversals(problem, Variances(solution.variances | moved))
    if not moved:
        return solution
    known = Variances(solution.variances | moved)
    solution = replace(solution, effects=())  # the second solve has the whole memory cap
    again = solve(replace(problem, known=known, checkpoints=None, notes=Notes(silent=True)))
    structure, details = solution.structure, solution.details
    if not falls_back:
        structure = f"auto: {structure}, with a common correlation across weak links"
    if problem.model.method == "reml":
        details = {key: text for key, text in details.items() if key == "route_description"}
        unguarded = covariance_name(problem.model, problem.design.n_columns)
        problem.notes.warn(
            "Some genetic correlations are not REML's, so there is no likelihood and no standard "
            f"error; --covariance {unguarded} gives REML's own."
        )
    return replace(
        again,
        converged=solution.converged and again.converged,
        errors=solution.errors,
        structure=structure,
        bent=solution.bent,
        details=details,
    )


def _across_weak_links(problem: Problem, variances: Variances) -> Variances:
    """The covariances that are negative without a strong link, after falling back."""
    moved, relationships = Variances(), problem.relationships
    for key, relationship in zip(related_keys(relationships), relationships, strict=True):
        links = weak_links(problem.design, relationship)
        if links.doubts(variances[key]):
            moved[key] = links.settled(variances[key])
        for warning in links.warnings(moved=key in moved):
            problem.notes.warn(warning)
    if moved:
        problem.notes.warn(
            "A genetic correlation came out negative between environments with few lines or "
            "relatives in common. Their correlations were moved toward a positive common one."
        )
    return moved


def _against_reversals(problem: Problem, variances: Variances) -> Variances:
    """The covariances that put a trial at risk, in breeding values or whole values, raised."""
    design, units = problem.design, problem.mixed_model.unit_variances
    terms = dict(zip(related_keys(problem.relationships), problem.relationships, strict=True))
    moved, named = Variances(), np.zeros(design.n_columns, bool)
    for key, relationship in terms.items():
        # A small term has wild correlations, which matter only as part of their sum.
        parts = (own for own in terms if own.kind in ("genetic", key.kind))
        risk = columns_at_risk(design, np.sum([units[own][0] * variances[own] for own in parts], 0))
        if not risk.any():
            continue
        matrix, raised = without_reversals(design, variances[key], risk, kinship_of(relationship))
        if raised.any():
            moved[key], named = matrix, named | raised
    if moved:
        problem.notes.warn(
            f"Weakly linked environments: {listed(np.array(design.labels, object)[named])}. Their "
            "estimated genetic correlations with others were so low that their lines' own records "
            "would count for little, or against them, but the links cannot rule out a positive "
            "one. A small positive correlation is assumed, and comparisons between their lines "
            "and others are uncertain."
        )
    return moved
