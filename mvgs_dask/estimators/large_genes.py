"""Large genes: found among the markers, and given a variance of their own.

The marker effects of a fit show which markers may be such. For those few, R holds their dosages in
a trait's records, times each column's slope on the trait's mean breeding value. Then Q = R'P R and
s = R'P y give exact tests. A gene that passes has the variance b^2 - 1 / Q_jj, which is the
likeliest, or less if it barely passes; and so the effect (Q + 1 / variances)^-1 s. The model is
then fitted again to y - R b, whose smaller genetic variance may uncover further genes.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import special

from mvgs_dask.estimators.problem import Estimator, Genes, Problem, Solution
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.relationships.stored_markers import reference_rows
from mvgs_dask.solvers.choosing import choose
from mvgs_dask.solvers.interface import LIKELIHOOD_ROUTES, SWEEP_ROUTES, Likelihood
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import listed

_FALSE_ALARMS = 0.05  # in a fit, over all markers and traits
_SCREEN = 0.85  # of the least z, by the rough test
_LEAST_SHARE = 0.03  # of the genetic variance; the other markers do as well for a smaller gene
_MOST_REFITS, _MOST_REGIONS, _IN_A_REGION, _MOST_SCREENED = 3, 6, 3, 200
_SAME_REGION, _SAME_MARKER = 0.5, 0.99  # correlations
_STEEPNESS = 8  # a quarter past the least z, a gene keeps 83% of its effect
_LITTLE_LESS = 0.85  # of the genetic variance: with so much left, the last tests still hold
_MEDIAN_DEVIATION, _ACCURACY, _SETTLED = 0.6745, 0.01, 0.05

Pairs = list[tuple[int, int]]  # a marker's stored row, and a trait's code


def with_large_genes(estimate: Estimator, problem: Problem) -> Solution:
    """The estimator's solution; and if the records show large genes, that of a model with them."""
    problem = replace(problem, kept={})
    solution, design, panel = estimate(problem), problem.design, problem.relationships[0].panel
    assert panel is not None
    n_tests = np.count_nonzero(panel.source.variances) * problem.model.sizes.traits
    least_z = -special.ndtri(_FALSE_ALARMS / n_tests / 2)
    pairs, effects, slopes = Pairs(), np.zeros(0), _slopes(problem, solution)
    again = replace(problem, notes=Notes(silent=True), checkpoints=None, start_effects=None)
    for round_ in range(_MOST_REFITS + 1):
        is_open = solution.converged and round_ < _MOST_REFITS
        regions = _screened(problem, solution, least_z) * is_open
        if regions:
            problem.say("Testing for large genes")
        if not (tested := _tested(again, solution, pairs, regions, slopes, least_z)):
            return solution
        tried, projected = list(tested), np.column_stack(list(tested.values()))
        dosages = _dosages(problem, tried, slopes)
        information = dosages.T @ projected
        scores = (
            dosages.T @ solution.effects.weighted_residuals + information[:, : len(pairs)] @ effects
        )
        chosen, margins = _passing(information, scores, len(pairs), least_z)
        if not chosen:
            return solution
        better = _shrunk(information[np.ix_(chosen, chosen)], scores[chosen], np.array(margins))
        if len(chosen) == len(pairs) and (not is_open or np.allclose(better, effects, _SETTLED)):
            weighted = projected[:, chosen] @ effects
            break
        pairs, effects = [tried[at] for at in chosen], better
        of_genes = dosages[:, chosen] @ effects
        left = replace(design, value=design.value - of_genes)
        refit = estimate(replace(again, design=left, start=solution.variances))
        before, after = (
            slopes**2 @ own.variances.genetic[0].diagonal() for own in (solution, refit)
        )
        solution = replace(refit, details=solution.details | refit.details)
        if (after >= _LITTLE_LESS * before).all():
            with _projection(again, solution) as project:
                weighted = project(of_genes[:, None])[:, 0]
            break
    rows, traits = np.transpose(pairs)
    names = panel.store.markers["id"].to_numpy()[rows]
    found = [
        f"{name} ({design.traits[design.trait_codes == code][0]})"
        for name, code in zip(names, traits, strict=True)
    ]
    problem.notes.inform(f"Large genes, with variances of their own: {listed(found, 8)}.")
    by_column = effects[:, None] * slopes[traits]
    genes = Genes(rows, by_column, weighted)
    return replace(solution, genes=genes, details=solution.details | {"large_genes": found})


def _slopes(problem: Problem, solution: Solution) -> np.ndarray:
    """Traits x columns: how a gene shows in each, for a mean effect of 1 over its trait's."""
    own = problem.design.trait_codes == np.arange(problem.model.sizes.traits)[:, None]
    slopes = own @ solution.variances.genetic[0] * own + 1e-12 * own
    return slopes * (own.sum(axis=1) / slopes.sum(axis=1))[:, None]


def _screened(problem: Problem, solution: Solution, least_z: float) -> list[Pairs]:
    """The best few markers of each region that stands out among a trait's marker effects."""
    first, design = problem.relationships[0], problem.design
    assert (panel := first.panel) is not None
    effects, variances = first.marker_effects(solution.effects.related[0]), panel.source.variances
    means = design.trait_codes[:, None] == np.arange(problem.model.sizes.traits)
    means, varying, found = means / means.sum(axis=0), np.flatnonzero(variances > 0), []
    for trait, weights in enumerate(means.T):
        rough = (effects @ weights.astype(effects.dtype))[varying] / np.sqrt(variances[varying])
        spread = max(float(np.median(np.abs(rough))) / _MEDIAN_DEVIATION, 1e-30)
        # A marker's prior variance over that of its estimate undoes the shrinkage.
        prior = weights @ solution.variances.genetic[0] @ weights / panel.total_variance
        z, least = np.abs(rough) / spread, spread * np.sqrt(_LEAST_SHARE * panel.total_variance)
        least = max(_SCREEN * least_z, least / max(prior, 1e-30) ** 0.5)
        found += [(z[at], varying[at], trait) for at in np.flatnonzero(z > least)]
    found = sorted(found, reverse=True)[:_MOST_SCREENED]
    return _by_region(panel, [(int(row), trait) for _, row, trait in found]) if found else []


def _by_region(panel: MarkerMatrix, pairs: Pairs) -> list[Pairs]:
    rows, traits = np.transpose(pairs)
    calls = panel.dosages(rows, reference_rows(panel.n_lines, 2000))
    calls /= np.maximum(np.linalg.norm(calls, axis=0), 1e-30)
    linked, regions = np.abs(calls.T @ calls) * (traits[:, None] == traits), list[list[int]]()
    for at in range(len(pairs)):
        region = next((own for own in regions if linked[at, own[0]] > _SAME_REGION), None)
        if region is None:
            regions.append([at])
        elif len(region) < _IN_A_REGION and linked[at, region].max() < _SAME_MARKER:
            region.append(at)
    return [[pairs[at] for at in region] for region in regions[:_MOST_REGIONS]]


def _dosages(problem: Problem, pairs: Pairs, slopes: np.ndarray) -> np.ndarray:
    """R: observations x pairs."""
    design, (rows, traits) = problem.design, np.transpose(pairs)
    own = slopes[traits].T[design.column]
    return problem.relationships[0].gene_dosages(rows)[design.line] * own


def _tested(
    problem: Problem,
    solution: Solution,
    pairs: Pairs,
    regions: list[Pairs],
    slopes: np.ndarray,
    least_z: float,
) -> dict[tuple[int, int], np.ndarray]:
    """P R of the pairs, and of the regions up to the first whose best marker falls short."""
    found: dict[tuple[int, int], np.ndarray] = {}
    if not (pairs or regions):
        return found
    with _projection(problem, solution) as project:

        def add(some: Pairs) -> None:
            if new := [pair for pair in some if pair not in found]:
                found.update(zip(new, project(_dosages(problem, new, slopes)).T, strict=True))

        add(pairs)
        for best, *others in regions:
            add([best])
            dosages = _dosages(problem, [best, *others], slopes).T
            scores, shared = dosages @ solution.effects.weighted_residuals, dosages @ found[best]
            if best not in pairs and scores[0] ** 2 < (_SCREEN * least_z) ** 2 * shared[0]:
                break
            # As Q_jj >= Q_jb^2 / Q_bb, another can beat the best only with more than its echo.
            add(list(compress(others, abs(scores[1:] * shared[0]) > abs(scores[0] * shared[1:]))))
    return found


@contextmanager
def _projection(
    problem: Problem, solution: Solution
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """P @ (observations x any). The model has records of zero, which need no solving."""
    blank = replace(problem.design, value=np.zeros(problem.design.n_observations))
    task = replace(problem.given(solution.variances), design=blank).task()
    if solution.route not in SWEEP_ROUTES:
        task = replace(task, routes=LIKELIHOOD_ROUTES, n_variates=_IN_A_REGION)
    with closing(choose(task, "Testing for large genes").build()) as solver:
        solver.restore(None)
        solved = solver.at(solution.variances, _ACCURACY)

        def by_sweeps(vectors: np.ndarray) -> np.ndarray:
            """The markers explain most of a dosage, so what is left needs the full tolerance."""
            found = (solved.predict(own, problem.run.tolerance) for own in vectors.T)
            return np.column_stack([own.weighted_residuals for own in found])

        yield solved.project if isinstance(solved, Likelihood) else by_sweeps


def _passing(
    information: np.ndarray, scores: np.ndarray, n_kept: int, least_z: float
) -> tuple[list[int], list[float]]:
    """The first `n_kept`; and then, best first, each that passes given those before it.

    With each comes its z over the least.
    """
    information, scores, chosen = (information + information.T) / 2, scores.copy(), list[int]()
    margins: list[float] = []
    least = 0.05 * information.diagonal() + 1e-9  # what is less, the others have explained
    while True:
        squares = scores**2 / np.maximum(information.diagonal(), least)
        best = len(chosen) if len(chosen) < n_kept else int(squares.argmax())
        if len(chosen) >= n_kept and squares[best] < least_z**2:
            return chosen, margins
        chosen.append(best)
        margins.append(squares[best] ** 0.5 / least_z)
        slopes = information[best] / max(information[best, best], 1e-30)
        scores, information = (
            scores - slopes * scores[best],
            information - np.outer(slopes, information[best]),
        )


def _shrunk(information: np.ndarray, scores: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """A gene that barely passes has done so partly by luck, so its variance starts from zero."""
    errors = np.linalg.inv(information)
    likeliest = (errors @ scores) ** 2 - errors.diagonal()
    variances = np.minimum(likeliest, (margins**_STEEPNESS - 1) * errors.diagonal())
    return np.linalg.solve(information + np.diag(1 / np.maximum(variances, 1e-12)), scores)
