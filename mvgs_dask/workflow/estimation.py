"""From the names of methods, covariances and routes to estimators and solvers.

No package below this one knows those names, or asks whether a fit has a pedigree.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mvgs_dask.design.design import Design
from mvgs_dask.design.link_strength import warn_of_weak_links
from mvgs_dask.design.replication import lines_per_column
from mvgs_dask.design.selection_signs import selection_in
from mvgs_dask.estimators.large_genes import with_large_genes
from mvgs_dask.estimators.loop import solve_known
from mvgs_dask.estimators.mlgs.scoring import estimate_by_mlgs
from mvgs_dask.estimators.moments import estimate_by_moments
from mvgs_dask.estimators.one_covariance import with_one_covariance
from mvgs_dask.estimators.problem import Estimator, Problem, Solution
from mvgs_dask.estimators.reml import reml_fit
from mvgs_dask.estimators.selective_genotyping import allowing_for_selection
from mvgs_dask.estimators.thresholds import with_thresholds
from mvgs_dask.model.confounding import absorbed_shares, warn_of_absorption
from mvgs_dask.relationships.crosses import CrossTerm
from mvgs_dask.relationships.pedigree_based import SingleStep, pedigree_of
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.solvers.interface import LIKELIHOOD_ROUTES, SWEEP_ROUTES
from mvgs_dask.solvers.sweep import suits_sweeps
from mvgs_storage.common.errors import InputError, Notes

ESTIMATORS: dict[str, Estimator] = {
    "mlgs": estimate_by_mlgs,
    "reml": reml_fit.estimate_by_reml,
    "pegs": estimate_by_moments,
    "thgs": partial(estimate_by_moments, by_marker=True),
}
_BY_MOMENTS = ("pegs", "thgs")
_MOST_UNSTRUCTURED = 15  # columns
_LINES_PER_COLUMN, _LINES_FOR_FACTORS = 30, 150  # in the smallest column
_MOST_NAMED = 150  # columns; MLGS takes a named covariance whole, in a time that is cubic in them
_MOST_FREE_COLUMNS = 3  # in which the parents of hybrids support a covariance for each ability
_LEAST_GAP = 0.5  # genetic standard deviations
_FEW_MEANS = 1e7  # lines x columns cubed
_FEW_COLUMNS, _QUICK_REML = 4, 2e11  # and operations: a pedigree's usual evaluation


def decided(problem: Problem) -> Problem:
    """The problem with its method, covariance and solvers chosen; or a refusal."""
    options, n_columns = problem.options, problem.design.n_columns
    method, reason = (options.method, "") if options.method != "auto" else _default_method(problem)
    if method in _BY_MOMENTS and problem.known is None:
        _check_moments(problem, method)
    covariance, n_terms = options.covariance, len(problem.relationships)
    if isinstance(problem.relationships[0], CrossTerm):
        # A diallel's four terms overlap so much that moments cannot tell their covariances apart.
        is_many = n_columns > _MOST_FREE_COLUMNS or (n_terms > 3 and method in _BY_MOMENTS)
        is_one = covariance not in ("us", "diag") and is_many
    else:
        is_one = method in _BY_MOMENTS and (covariance == "auto" or "auto" in options.kernels)
    estimator = ESTIMATORS[method]
    if is_one and n_terms > 1 and (method, covariance) != ("mlgs", "auto"):
        estimator = partial(with_one_covariance, estimator)
    if covariance == "auto" and problem.model.has_components:
        covariance = "us"
    elif covariance == "auto" and method != "mlgs":
        covariance = _named_covariance(problem.design, method)
    whole: Estimator = partial(_estimate, estimator)
    if problem.design.categories:
        whole = partial(with_thresholds, whole)
    elif (
        options.finds_genes and problem.relationships[0].panel and not problem.model.has_components
    ):
        whole = partial(with_large_genes, whole)
    return replace(
        problem,
        options=replace(options, method=method, covariance=covariance),
        estimator=whole,
        routes=_routes(problem, method),
        reason=reason,
    )


def _named_covariance(design: Design, method: str) -> str:
    """What `auto` means without priors. Moments need far more lines than REML does."""
    if method not in _BY_MOMENTS:
        return "us" if design.n_columns <= _MOST_UNSTRUCTURED else "fa2"
    least = lines_per_column(design).min()
    if least >= _LINES_PER_COLUMN * design.n_columns:
        return "us"
    return "fa2" if least >= _LINES_FOR_FACTORS else "cs"


def _default_method(problem: Problem) -> tuple[str, str]:
    options, n_columns = problem.options, problem.design.n_columns
    if problem.known is not None:
        return "mlgs", "the variances are known, so it only solves the equations"
    if options.covariance == "main" and problem.relationships[0].independent:
        # With more records the priors count for nothing, and MLGS is the faster.
        if len(problem.design.lines) * n_columns**3 <= _FEW_MEANS:
            return "reml", "unrelated lines with one effect each have exact equations"
    elif pedigree_of(problem.relationships):
        # Without priors, weakly linked environments could be ranked upside down.
        is_unlinked = options.covariance == "diag" or not problem.design.env_codes.any()
        if is_unlinked and n_columns <= _FEW_COLUMNS and _is_reml_quick(problem):
            return "reml", "there is a pedigree with few traits, and exact equations are affordable"
    elif options.covariance not in ("auto", "diag") and n_columns > _MOST_NAMED:
        return "pegs", f"MLGS would take long over {options.covariance} in {n_columns:,} columns"
    return "mlgs", ""


def _is_reml_quick(problem: Problem) -> bool:
    try:
        task, plan = reml_fit.planned(replace(problem, routes=_routes(problem, "reml")))
    except InputError:
        return False
    return plan.exact and plan.work(task) <= _QUICK_REML


def _check_moments(problem: Problem, method: str) -> None:
    if pedigree_of(problem.relationships):
        raise InputError(
            f"--method {method} does not fit a pedigree: its estimates hold only for unselected "
            "records. Leave --method out, or give reml or mlgs."
        )
    if selection := selection_in(problem.design):
        problem.notes.warn(
            f"The records look selected: {selection}. {method.upper()} then understates "
            "correlations, heritabilities and gains; --method mlgs allows for selection."
        )


def _routes(problem: Problem, method: str) -> tuple[str, ...]:
    """Those that the method can take, or the one that the user names."""
    route, design, sizes = problem.options.route, problem.design, problem.model.sizes
    allowed = SWEEP_ROUTES + LIKELIHOOD_ROUTES
    if method == "reml":
        allowed = LIKELIHOOD_ROUTES
    elif method in _BY_MOMENTS and not pedigree_of(problem.relationships):
        allowed = SWEEP_ROUTES
    if route == "evd" and allowed == SWEEP_ROUTES:  # the paper's name for the balanced case
        is_complete = sizes.observations == sizes.cells == sizes.tested * sizes.columns
        if not is_complete or design.fixed or design.random or np.ptp(design.weight) > 0:
            raise InputError(
                "--route evd needs one unweighted record of each tested line in every column, and "
                "no --fixed or --random. --route spectral takes any data."
            )
        return ("spectral",)
    if route not in ("auto", *allowed):
        raise InputError(
            f"{method.upper()} has no route {route!r}; choose from auto, {', '.join(allowed)}."
        )
    return allowed if route == "auto" else (route,)


def _estimate(estimator: Estimator, problem: Problem) -> Solution:
    """The variances, and the best linear predictions under them."""
    first, solution = problem.relationships[0], None
    with problem.within_threads():
        if problem.known is None:
            solution = estimator(_started(problem))
        if isinstance(first, SingleStep) and first.allows_for_selection:
            solution = allowing_for_selection(problem, first, solution)
        solution = solution or _solved(problem)
        if isinstance(first, SingleStep) and not problem.notes.silent:
            _check_genotyped_mean(problem, first, solution)
        details = solution.details | _of_design(problem)
    route = "evd" if problem.options.route == "evd" else solution.route
    return replace(solution, route=route, details=details)


def _solved(problem: Problem) -> Solution:
    """With known variances. Where sweeps would creep, any solver may take their place."""
    assert problem.known is not None
    if problem.options.route == "auto" and not suits_sweeps(problem.model, problem.known):
        problem = replace(problem, routes=LIKELIHOOD_ROUTES)
    return solve_known(problem)


def _started(problem: Problem) -> Problem:
    """Unless it has a warm start, REML starts from a few sweeps of PEGS."""
    is_resumed = problem.checkpoints and problem.checkpoints.load(reml_fit.STAGE)
    if (
        problem.options.method != "reml"
        or problem.start
        or is_resumed
        or problem.model.has_components
        or problem.options.covariance == "main"
        or pedigree_of(problem.relationships)
    ):
        return problem
    reml_fit.planned(problem)  # which may refuse
    run = replace(problem.run, tolerance=0.05, max_sweeps=15, client=None)
    quick = replace(
        problem, run=run, routes=SWEEP_ROUTES, notes=Notes(silent=True), checkpoints=None
    )
    try:
        return replace(problem, start=estimate_by_moments(quick, only_variances=True).variances)
    except InputError as error:
        problem.say(f"REML starts from equal variances, as PEGS cannot run: {error}")
        return problem


def _of_design(problem: Problem) -> dict[str, object]:
    """What the summary says of the base, or of what the fixed effects absorb; with warnings."""
    design, first = problem.design, problem.relationships[0]
    if problem.known is None and not (
        problem.notes.silent or design.curve or problem.options.covariance == "main"
    ):
        warn_of_weak_links(
            design, None if first.independent else partial(_kinship, first), problem.notes
        )
    if pedigree := pedigree_of(problem.relationships):
        details: dict[str, object] = {
            "base": pedigree.origin.words,
            "n_genotyped": len(pedigree.genotyped),
        }
        if isinstance(pedigree, SingleStep):
            mean = "founders" if pedigree.anchored else "fitted"
            details |= {"polygenic": pedigree.polygenic, "genotyped_mean": mean}
        return details
    if (
        not design.has_own_effects
        or not first.markers
        or design.curve
        or problem.known
        or problem.notes.silent
    ):
        return {}
    shares = absorbed_shares(problem.model)
    warn_of_absorption(shares, design, problem.notes)
    return {"absorbed_by_fixed_effects": shares.round(3).tolist()}


def _check_genotyped_mean(problem: Problem, related_by: SingleStep, solution: Solution) -> None:
    """The genotyped individuals' values, traced back, should put the founders at zero."""
    design, (to_founders, doubt) = problem.design, related_by.founder_weights
    mean = design.named_effects(related_by.effect_names, solution.effects.fixed)[-1] / design.scale
    if not mean.any() or problem.model.has_components:
        return
    values = related_by.values(solution.effects.related[0])[related_by.genotyped]
    deviations = np.sqrt(solution.variances.genetic[0].diagonal())
    gaps = np.abs(to_founders @ values + mean) * (mean != 0)
    gaps /= np.where(deviations > 0, deviations, np.inf)
    if gaps.max() > _LEAST_GAP + 3 * doubt**0.5:
        problem.notes.warn(
            f"In {design.labels[gaps.argmax()]!r}, the records put the genotyped "
            f"individuals {gaps.max():.1f} genetic standard deviations from where their markers "
            "and pedigree put them. That distorts the trend and comparisons with the ungenotyped. "
            "It happens if animals were genotyped because of their own records, or if few "
            "ungenotyped have records. --genotyped-mean founders is proof against both."
        )


def _kinship(relationship: Relationship, lines: np.ndarray) -> np.ndarray:
    return relationship.matrix(lines, np.float32) / relationship.mean_diagonal
