"""Several kernels with one covariance between columns, of which each has a share.

Free covariances on nearly the same relationship are barely identified, and their effects trade
places from sweep to sweep. So the shares are found first, and the mixture is fitted as one term.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import linalg, special

from mvgs_dask.design.design import Design
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.model.standard_terms import related_keys
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.mixture import Mixture
from mvgs_dask.relationships.relationship import GeneticEffects, Relationship

_MOST_LINES = 600  # of one response
_MOST_COLUMNS = 4  # that are responses of their own, beside the traits' means
_SHARES = np.array([0.0, 0.2, 0.4, 0.6, 0.8])
_HERITABILITIES = np.linspace(0.02, 0.98, 25)
_LEAST_SHARE = 0.05
_ALIKE = 0.7  # correlation between the elements of two kernels


def applies(problem: Problem) -> bool:
    """Under `--kernel auto`; and under `--covariance auto`, for kernels that are much alike."""
    options, relationships = problem.model, problem.relationships
    if len(relationships) < 2 or problem.known is not None or not relationships[0].store:
        return False
    if "auto" in options.kernels:
        return True
    if options.covariance != "auto" or len(options.kernels) < 2:
        return False
    lines = _sample(problem.design.tested)
    elements = [own.matrix(lines)[np.triu_indices(len(lines), 1)] for own in relationships]
    return any(np.corrcoef(pair)[0, 1] > _ALIKE for pair in combinations(elements, 2))


def solve(
    problem: Problem, solve_one: Callable[[Problem], Solution], shares: list[float] | None = None
) -> Solution:
    """The solution for the mixture, with each kernel's part of it."""
    relationships = problem.relationships
    shares = shares or find_shares(problem.design, relationships)
    named = {own.name: round(share, 3) for own, share in zip(relationships, shares, strict=True)}
    problem.say(
        "One covariance serves the genetic terms, in the shares that the records support: "
        + ", ".join(f"{name} {share:.0%}" for name, share in named.items())
        + "."
    )
    parts = [(own, share) for own, share in zip(relationships, shares, strict=True) if share]
    mixture = parts[0][0] if len(parts) == 1 else Mixture(parts)
    start = problem.start
    if start is not None:
        start = Variances({related_keys((mixture,))[0]: np.sum(start.related, axis=0)} | start)
    single = solve_one(replace(problem, relationships=(mixture,), start=start))
    (_, covariance), *others = single.variances.items()
    variances = zip(related_keys(relationships), (s * covariance for s in shares), strict=True)
    effects = [
        single.effects[0]
        if own is mixture
        else _part(own, share, single.effects[0], len(covariance))
        for own, share in zip(relationships, shares, strict=True)
    ]
    return replace(
        single,
        variances=Variances([*variances, *others]),
        effects=tuple(effects),
        extras=single.extras.drop_vars("loadings", errors="ignore"),
        details=single.details | {"kernel_shares": named},
    )


def find_shares(design: Design, relationships: tuple[Relationship, ...]) -> list[float]:
    """Each further kernel in turn gets its posterior mean share beside those before it.

    The likelihood is the product of the restricted ones of a few responses, each with a variance
    and a heritability of its own.
    """
    groups = [
        ([own.matrix(lines) / own.mean_diagonal for own in relationships], responses)
        for lines, responses in _responses(design)
    ]
    shares = np.eye(len(relationships))[0]
    for added in np.eye(len(relationships))[1:]:
        options = [(1 - share) * shares + share * added for share in _SHARES]
        likelihoods = [
            sum(_log_likelihood(np.tensordot(option, kernels, 1), own) for kernels, own in groups)
            for option in options
        ]
        share = special.softmax(likelihoods) @ _SHARES
        if share >= _LEAST_SHARE:
            shares = (1 - share) * shares + share * added
    return shares.round(3).tolist()


def _part(own: Relationship, share: float, whole: GeneticEffects, size: int) -> GeneticEffects:
    if not share:
        return own.effects(np.zeros((own.n_levels, size)))
    assert whole.coefficients is not None
    return own.effects(share * whole.coefficients)


def _responses(design: Design) -> list[tuple[np.ndarray, np.ndarray]]:
    """Sets of lines, each with lines x responses: means by trait, and of the largest columns."""
    values, trait = Adjustment(design).values, design.trait_codes
    sets = [np.flatnonzero(trait == code) for code in range(min(trait.max() + 1, _MOST_COLUMNS))]
    largest = np.argsort(-design.counts, kind="stable")[:_MOST_COLUMNS]
    sets += [np.array([column]) for column in largest if (trait == trait[column]).sum() > 1]
    groups: dict[bytes, tuple[np.ndarray, list[np.ndarray]]] = {}
    for columns in sets:
        rows = design.rows_of(columns)
        line, weight = design.line[rows], design.weight[rows]
        lines = _sample(np.unique(line))
        means = np.bincount(line, weight * values[rows])[lines] / np.bincount(line, weight)[lines]
        groups.setdefault(lines.tobytes(), (lines, []))[1].append(means)
    return [(lines, np.transpose(responses)) for lines, responses in groups.values()]


def _sample(lines: np.ndarray) -> np.ndarray:
    """It depends on no option, so neither do the shares."""
    return np.sort(np.random.default_rng(0).permutation(lines)[:_MOST_LINES])


def _log_likelihood(kernel: np.ndarray, responses: np.ndarray) -> float:
    """Summed over responses with Var(y) = s (h K + (1 - h) I), and averaged over each one's h."""
    means = kernel.mean(axis=0)
    kernel = kernel - means - means[:, None] + means.mean()
    # The mean goes to the lowest eigenvalue, -1, and is dropped.
    values, vectors = linalg.eigh(kernel - 1 / len(kernel), driver="evd", check_finite=False)
    values, squares = np.maximum(values[1:], 0), np.square(vectors[:, 1:].T @ responses)
    variances = np.outer(_HERITABILITIES, values / (values.mean() or 1) - 1) + 1
    sums = np.maximum(1 / variances @ squares, 1e-30)
    deviances = len(values) * np.log(sums) + np.log(variances).sum(axis=1, keepdims=True)
    return float(special.logsumexp(-deviances / 2, axis=0).sum())
